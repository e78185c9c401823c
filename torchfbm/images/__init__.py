"""Pairs of frames: their contrast, pyramid, static background and local correlation."""
