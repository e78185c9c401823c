"""Whole recordings: every pair once, resumably, with running statistics."""
