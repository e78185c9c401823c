"""Optimisers. They know no particular problem."""

from .proximal import fista
from .quasi_newton import lbfgs, lbfgs_by_scales
from .solution import Solution

__all__ = ["Solution", "fista", "lbfgs", "lbfgs_by_scales"]
