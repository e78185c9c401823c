"""Data terms: how well a flow explains the frames."""

from .frame_difference import FrameDifference
from .particles import Particles
from .spots.term import RigidSpots

__all__ = ["FrameDifference", "Particles", "RigidSpots"]
