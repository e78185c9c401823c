"""Stateless operators on grids. They are internal; `torchfbm.nn` is their public face."""
