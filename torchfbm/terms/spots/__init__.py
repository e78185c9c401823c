"""Particles as rigid spots, which the flow carries by their centres."""
