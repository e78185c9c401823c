"""Priors: how probable a flow is before the frames are seen."""
