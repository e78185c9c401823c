"""A prior of the user's own, which takes its derivatives from autograd.

Its curvature is modelled as a stationary Gaussian prior, which gives the resolvent, plus a matrix
at each pixel. That model only shapes the steps: they end where the true gradient vanishes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.callables import Differentiable, make_positive
from ..core.checks import check_positive
from ..core.shapes import combine
from ..ops.grids.flow_grid import FlowGrid
from ..ops.interpolation.resample import pool
from ..solvers.cg import Operator
from ..solvers.quadratic import Quadratic
from ..solvers.spectrum import FlowSpectrum
from .base import Prior
from .gaussian import Gaussian
from .probing import NEGLIGIBLE, measure_precision


@dataclass(frozen=True, eq=False)
class AutogradPrior(Prior):
    """weight · `function(flow)`, for a flow on the frame's pixels."""

    function: Callable[[Tensor], Tensor]
    weight: Any = None

    exact = False

    def prepare(self, like: Tensor) -> Prior:
        if self.weight is None:
            return self
        weight = torch.as_tensor(self.weight, dtype=like.dtype, device=like.device)
        if weight.numel() != 1:
            raise ValueError(
                f"weight must be one number for a prior of your own, got {tuple(weight.shape)}"
            )
        check_positive(weight.reshape(()), "weight")
        return replace(self, weight=weight.reshape(()))

    @property
    def _cost(self) -> Differentiable:
        return Differentiable(self.function, "prior", self.function, self.weight)

    def forward(self, flow: Tensor) -> Tensor:
        return self._cost(flow)

    @torch.no_grad()
    def fit(self, model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum) -> Gaussian:
        """Measure the curvature at the model's flow."""
        flow, cost = grid.to_pixels(model.point), self._cost
        here = cost.with_gradient(flow)[1]
        pointwise = make_positive(cost.pointwise_curvature(flow, here))
        columns = pointwise.chunk(flow.shape[1], 1)

        def answer(wave: Tensor) -> Tensor:
            return cost.with_gradient(flow + wave)[1] - here - combine(wave, columns)

        stand_in = measure_precision(answer, flow, model.mean_curvature.flatten())
        stiffness = float((pointwise / model.mean_curvature).max())
        cells = pool(pointwise, grid.pixels, grid.torus).chunk(flow.shape[1], 1)
        own = (cells, stiffness) if stiffness >= NEGLIGIBLE else ((), 0.0)
        gaussian = Gaussian(stand_in.symbols, grid, flow.new_empty(*flow.shape[:2], 0))
        return _Probed(**vars(gaussian), function=cost, pointwise=own[0], stiffness=own[1])


@dataclass(frozen=True, kw_only=True)
class _Probed(Gaussian):
    """The user's `function`, for which the Gaussian stands in as a preconditioner."""

    function: Differentiable
    pointwise: tuple[Tensor, ...]  # the columns of each cell's own curvature
    stiffness: float = 0.0

    def cost(self, flow: Tensor) -> Tensor:
        return self.function(self.grid.to_pixels(flow))

    def add_to(self, model: Quadratic) -> Quadratic:
        value, slope = self.function.with_gradient(self.grid.to_pixels(model.point))

        def excess(step: Tensor) -> Tensor:
            own = model.excess(step)
            return own + combine(step, self.pointwise) if self.pointwise else own

        gradient = model.gradient + self.grid.from_pixels(slope)
        total = (
            None
            if model.value is None
            else model.value + value / math.prod(self.grid.torus.spacing)
        )
        return Quadratic(model.point, gradient, model.mean_curvature, excess, total)

    def feasible(self, model: Quadratic, resolvent: Operator) -> Tensor:
        return model.point

    def descend(self, model: Quadratic, resolvent: Operator) -> Tensor:
        return model.point - resolvent(self.add_to(model).gradient)
