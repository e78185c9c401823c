"""Operators that are diagonal in Fourier or cosine modes."""
