"""Priors: how probable a flow is before the frames are seen."""

from .fbm import FractionalBrownian
from .stationary import StationaryPrior

__all__ = ["FractionalBrownian", "StationaryPrior"]
