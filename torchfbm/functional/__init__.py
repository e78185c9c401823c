"""Stateless maths. The modules here are internal; `torchfbm.nn` is their public face."""
