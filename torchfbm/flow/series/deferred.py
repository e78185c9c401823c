"""A data term that is built anew whenever it is asked, so that a window of pairs stays small."""

from dataclasses import dataclass

from torch import Tensor

from ...images.frames import Frames
from ...ops.grids.flow_grid import FlowGrid
from ...terms.base import DataModel, LevelTerm
from ..pair import bind
from ..presets import Preset


@dataclass
class Deferred(LevelTerm):
    """The term's oversampled frames would take more memory than all the rest of a solved pair."""

    frames: Frames
    preset: Preset
    cells: FlowGrid

    @property
    def grid(self) -> FlowGrid:
        return self.cells

    def value(self, point: Tensor) -> Tensor:
        return bind(self.frames, self.preset, self.grid).value(point)

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> DataModel:
        return bind(self.frames, self.preset, self.grid).linearise(point, mean_curvature)
