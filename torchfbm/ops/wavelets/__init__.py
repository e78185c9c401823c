"""Wavelet transforms, and the operators that act on their coefficients."""
