"""Ensemble estimation: one flow from many pairs."""
