"""Data terms: how well a flow explains the frames."""

from .frame_difference import FrameDifference

__all__ = ["FrameDifference"]
