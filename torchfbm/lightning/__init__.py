"""Lightning modules, data modules and the programs behind training/."""

from .data import FlowData
from .module import FlowModule

__all__ = ["FlowData", "FlowModule"]
