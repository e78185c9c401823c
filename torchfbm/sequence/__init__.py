"""Whole recordings: every pair once, resumably, with statistics."""
