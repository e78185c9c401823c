"""A quadratic model as a term, in place of one that is too costly to linearise again."""

import math

from torch import Tensor

from ..images.frames import Frames
from ..ops.grids.flow_grid import FlowGrid
from ..solvers.quadratic import Quadratic
from .on_frames import OnFrames


class Frozen(OnFrames):
    """The `model` of a term that compares `frames`. Its cost is 0 where the model was taken."""

    def __init__(self, model: Quadratic, frames: Frames, grid: FlowGrid) -> None:
        self.model, self.frames, self.grid = model, frames, grid

    def forward(self, point: Tensor) -> Tensor:
        slope = self.model.gradient + self.model.about(point).gradient
        total = (slope * (point - self.model.point)).sum() * math.prod(self.grid.torus.spacing)
        return total / (2 * len(point) * math.prod(self.grid.size))

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        model = self.model.about(point)
        return model if mean_curvature is None else model.with_mean(mean_curvature)
