"""A data term of the user's own, which takes its derivatives from autograd."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any

import torch
from torch import Tensor

from ..core.autograd import ordinary
from ..core.callables import (
    PROBE,
    Differentiable,
    diagonal_of,
    make_positive,
    name_of,
    takes_keyword,
)
from ..core.shapes import axes_of, combine, sample_mean
from ..images.frames import Frames, Level
from ..images.scene_gradient import SceneModes, scene_gradient
from ..ops.grids.flow_grid import FlowGrid
from ..ops.interpolation.resample import pool
from ..solvers.cg import Operator
from ..solvers.quadratic import LEAST_RESPONSE, MOST_STIFFNESS, Quadratic, pointwise_excess
from ..solvers.term import Term
from .on_frames import OnFrames
from .probes import locality

RIDGE = 0.05  # of a pixel's own curvature, added along the edges, where a frame difference has none
MOST_LUMPED = 16  # times the frames' curvature; above it, a mean over each cell misleads the steps
LEAST_LEVELS = 256  # of grey, that must be left once the frames are in the solver's type
REACH = 10.0  # pixels; the curvature is raised until a typical step is no longer than this
LOCAL = 0.7  # the least `locality`; below it, 95% intervals may cover less than 90%
UNCHANGED = 1e-3  # of a gradient's size; round-off stays far below it


class FromCallable(Term):
    """A plain `function(frame0, frame1, flow)` as a term."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function

    def forward(self, frame0: Tensor, frame1: Tensor, flow: Tensor) -> Tensor:
        return self.function(frame0, frame1, flow)

    def bind(self, binding: Any) -> Term:
        return binding.differentiate(self.function)


class OnPixels(Term):
    """A `function` of the flow on the frame's pixels. Its curvature is probed at each of them."""

    def __init__(self, function: Differentiable, grid: FlowGrid, pointwise: bool) -> None:
        self.function, self.grid, self.pointwise = function, grid, pointwise

    def forward(self, point: Tensor) -> Tensor:
        return self.function(self.grid.to_pixels(point))

    def faults(self, flow: Tensor) -> list[str]:
        """For each sample of a `flow` on the pixels, what the term does that its model leaves out.

        The model takes each pixel for a measurement of its own vector, with a noise of its own.
        """
        coupled = (locality(self.function, flow) < LOCAL).tolist()
        return [f"{self.function.name} couples the pixels' vectors" * each for each in coupled]

    def _excess(self, matrices: Tensor, mean_curvature: Tensor) -> Operator:
        """From the curvature at each pixel. Its mean over each cell is quicker, but only rough."""
        grid, columns = self.grid, matrices.chunk(math.isqrt(matrices.shape[1]), 1)
        if self.informs or (matrices <= MOST_LUMPED * mean_curvature).all():
            return pointwise_excess(pool(matrices, grid.pixels, grid.torus), mean_curvature)
        return lambda x: grid.from_pixels(combine(grid.to_pixels(x), columns)) - mean_curvature * x

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        grid, flow, response = self.grid, self.grid.to_pixels(point), None
        value: Tensor | None
        value, gradient = self.function.with_gradient(flow)
        columns = cache(
            partial(self.function.pointwise_curvature, flow.detach(), gradient.detach())
        )
        if mean_curvature is None:
            diagonal, tiny = diagonal_of(columns()), torch.finfo(flow.dtype).tiny ** 0.5
            least = sample_mean(gradient.detach().abs()) / REACH + tiny
            mean_curvature = torch.maximum(sample_mean(diagonal.abs()), least)
            response = torch.maximum(sample_mean(diagonal), LEAST_RESPONSE * mean_curvature)

        matrices = cache(lambda: make_positive(columns(), RIDGE if self.informs else 0))
        if self.exact:  # a pixel that is too stiff counts for less
            most = MOST_STIFFNESS * mean_curvature / matrices().amax(1, keepdim=True)
            if (share := most.clamp_max(1)).amin() < 1:
                gradient, limited, value = gradient * share, matrices() * share, None
                matrices = cache(lambda: limited)
        # A line search needs the gradient alone.
        excess = cache(lambda: self._excess(matrices(), mean_curvature))
        if value is not None:  # the gradient is a mean over each cell
            value = value / math.prod(grid.torus.spacing)
        gradient = grid.from_pixels(gradient)
        return Quadratic(point, gradient, mean_curvature, lambda x: excess()(x), value, response)


class OnOwnFrames(OnPixels, OnFrames):
    """A function that compares the frames, which also tell its bandwidth and its support.

    `cost_of` makes it a function of the flow, for two frames.
    """

    exact = False

    def __init__(
        self,
        cost_of: Callable[[Iterable[Tensor]], Differentiable],
        frames: Frames,
        grid: FlowGrid,
        level: Callable[[], Level],
    ) -> None:
        self.cost_of, self.frames, self.grid, self.level = cost_of, frames, grid, level
        self.function = cost_of(frames.given)

    def faults(self, flow: Tensor) -> list[str]:
        """A term whose gradient is the same on mirrored frames holds some other measurement."""
        mirrored = self.cost_of(frame.flip(axes_of(frame)) for frame in self.frames.given)
        own, other = (cost.with_gradient(flow + PROBE)[1] for cost in (self.function, mirrored))
        blind = bool((own - other).abs().sum() < UNCHANGED * own.abs().sum())
        otherwise = f"{self.function.name} ignores the frames that it is given" * blind
        return [fault or otherwise for fault in super().faults(flow)]

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        model = super().linearise(point, mean_curvature)
        if model.response is None:
            return model
        frame0, frame1, valid, _ = (level := self.level()).align(point)
        scene = SceneModes.of((frame0 + frame1) / 2, level)
        return replace(model, bandwidth=scene_gradient(scene, frame1 - frame0, valid).bandwidth)


def _cast(frame: Tensor, dtype: torch.dtype) -> Tensor:
    if frame.dtype != dtype:
        low, high = frame.aminmax()
        if 0 < high - low < LEAST_LEVELS * torch.finfo(dtype).eps * max(high, -low):
            raise ValueError(
                f"the frames run from {low:.17g} to {high:.17g}, which {dtype} cannot resolve; "
                "subtract their offset before you give them to a data term of your own"
            )
    return ordinary(frame.to(dtype).clone())  # safe from edits, and autograd can save it


def differentiate(
    function: Callable[..., Tensor], frames: Frames, grid: FlowGrid, level: Callable[[], Level]
) -> Term:
    """A term of the flow alone, or a `function` of the frames as the caller gave them, bound."""
    if isinstance(function, Term) and not function.informs:
        return OnPixels(Differentiable(function, "data", function), grid, function.pointwise)
    masks = [mask for mask in (frames.mask, frames.weights) if mask is not None]
    if masks and not takes_keyword(function, "mask"):
        raise ValueError(
            f"data ({name_of(function)}) has no argument `mask`, so it cannot honour "
            "mask or walls; add that argument, or drop them and mask inside the function"
        )
    options = {"mask": ordinary(reduce(torch.mul, masks))} if masks else {}

    def cost_of(pair: Iterable[Tensor]) -> Differentiable:
        given = (_cast(frame, frames.background.dtype) for frame in pair)
        return Differentiable(partial(function, *given, **options), "data", function)

    return OnOwnFrames(cost_of, frames, grid, level)
