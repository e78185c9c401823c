"""Data terms: how well a flow explains the frames, or other measurements."""

from ..solvers.term import Term
from .frame_difference import FrameDifference
from .linear import Linear
from .particles import Particles
from .spots.term import RigidSpots
from .vectors import Vectors

__all__ = ["FrameDifference", "Linear", "Particles", "RigidSpots", "Term", "Vectors"]
