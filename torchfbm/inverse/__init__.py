"""The priors on other inverse problems."""

from .elliptic import EllipticSolver, observe
from .linear import DualWaveletBases, linear_estimate
from .permeability import estimate_permeability

__all__ = [
    "DualWaveletBases",
    "EllipticSolver",
    "estimate_permeability",
    "linear_estimate",
    "observe",
]
