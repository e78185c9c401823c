"""Errors, spectra and other statistics of flows."""

from .directionality import Directionality, is_unidirectional
from .errors import end_point_error, mbae, rmse, sae
from .statistics import divergence, radial_spectrum, structure_function, vorticity

__all__ = [
    "Directionality",
    "divergence",
    "end_point_error",
    "is_unidirectional",
    "mbae",
    "radial_spectrum",
    "rmse",
    "sae",
    "structure_function",
    "vorticity",
]
