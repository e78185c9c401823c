"""A data term of the user's own, which takes its derivatives from autograd."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor

from ..core.autograd import ordinary
from ..core.callables import Differentiable, diagonal_of, make_positive, name_of, takes_keyword
from ..core.shapes import sample_mean
from ..images.frames import Frames, Level
from ..images.scene_gradient import SceneModes, scene_gradient
from ..ops.grids.flow_grid import FlowGrid
from ..ops.interpolation.resample import pool
from ..solvers.cg import Operator
from .base import LEAST_RESPONSE, DataModel, DataTerm, LevelTerm, pointwise_excess

RIDGE = 0.05  # of a pixel's own curvature, added along the edges, where a frame difference has none
LEAST_LEVELS = 256  # of grey, that must be left once the frames are in the solver's type
REACH = 10.0  # pixels; the curvature is raised until a typical step is no longer than this


def _cast(frame: Tensor, dtype: torch.dtype) -> Tensor:
    if frame.dtype != dtype:
        low, high = frame.aminmax()
        if 0 < high - low < LEAST_LEVELS * torch.finfo(dtype).eps * max(high, -low):
            raise ValueError(
                f"the frames run from {low:.17g} to {high:.17g}, which {dtype} cannot resolve; "
                "subtract their offset before you give them to a data term of your own"
            )
    return frame.to(dtype)


class AutogradData(DataTerm):
    """`function(frame0, frame1, flow)`, on the frames as the caller gave them."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function

    def _options(self, frames: Frames) -> dict[str, Tensor]:
        masks = [mask for mask in (frames.mask, frames.weights) if mask is not None]
        if not masks:
            return {}
        if not takes_keyword(self.function, "mask"):
            raise ValueError(
                f"data ({name_of(self.function)}) has no argument `mask`, so it cannot honour "
                "mask or walls; add that argument, or drop them and mask inside the function"
            )
        return {"mask": reduce(torch.mul, masks)}

    def bind(self, frames: Frames) -> Differentiable:
        """The function of the flow alone."""
        dtype = frames.background.dtype
        # Copies keep the caller's frames safe from edits, and let autograd save them.
        frame0, frame1 = (ordinary(_cast(frame, dtype).clone()) for frame in frames.given)
        options = {name: ordinary(mask) for name, mask in self._options(frames).items()}
        function = partial(self.function, frame0, frame1, **options)
        return Differentiable(function, "data", self.function)

    def on(self, frames: Frames, grid: FlowGrid, oversampling: int) -> LevelTerm:
        return _OnLevel(self.bind(frames), Level(frames, 1, grid, oversampling))


@dataclass
class _OnLevel(LevelTerm):
    function: Differentiable
    level: Level

    def value(self, point: Tensor) -> Tensor:
        return self.function(self.level.grid.to_pixels(point))

    def _bandwidth(self, point: Tensor) -> Tensor:
        frame0, frame1, valid, _ = self.level.align(point)
        scene = SceneModes.of((frame0 + frame1) / 2, self.level.cells)
        return scene_gradient(scene, frame1 - frame0, valid).bandwidth

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> DataModel:
        grid = self.level.grid
        flow = grid.to_pixels(point)
        value, gradient = self.function.with_gradient(flow)
        columns = functools.cache(
            partial(self.function.pointwise_curvature, flow.detach(), gradient.detach())
        )
        response = bandwidth = None
        if mean_curvature is None:
            diagonal = diagonal_of(columns())
            least = (
                sample_mean(gradient.detach().abs()) / REACH + torch.finfo(flow.dtype).tiny ** 0.5
            )
            mean_curvature = torch.maximum(sample_mean(diagonal.abs()), least)
            response = torch.maximum(sample_mean(diagonal), LEAST_RESPONSE * mean_curvature)
            bandwidth = self._bandwidth(point)

        @functools.cache  # a line search needs the gradient alone
        def excess() -> Operator:
            return pointwise_excess(
                pool(make_positive(columns(), RIDGE), grid.pixels, grid.torus), mean_curvature
            )

        return DataModel(
            point,
            grid.from_pixels(gradient),
            mean_curvature,
            lambda step: excess()(step),
            value / math.prod(grid.torus.spacing),  # the gradient is a mean over each cell
            response=response,
            bandwidth=bandwidth,
        )
