"""Gaussian conditioning on measurements, in time and memory that grow with their number."""
