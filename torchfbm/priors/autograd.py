"""A prior of the user's own, which takes its derivatives from autograd.

Its curvature is modelled as a stationary Gaussian prior, which gives the resolvent, plus a matrix
at each pixel. That model only shapes the steps: they end where the true gradient vanishes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.callables import Differentiable, make_positive
from ..core.checks import check_positive
from ..core.shapes import combine
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.interpolation.resample import pool
from ..solvers.cg import Operator
from ..solvers.gauss_newton import StepRule
from ..solvers.quadratic import Quadratic
from ..solvers.secant import Secant
from .base import Gain, Prior
from .probing import NEGLIGIBLE, measure_precision
from .stationary import StationaryPrior
from .whittle_flow import FlowSpectrum

MOST_EFFORT = 32  # times the usual CG iterations, which grow as the root of the stiffness


@dataclass(frozen=True)
class AutogradPrior(Prior):
    """weight · `function(flow)`, for a flow on the frame's pixels."""

    function: Callable[[Tensor], Tensor]
    weight: Any = None
    stand_in: StationaryPrior | None = None
    pointwise: tuple[Tensor, ...] = ()  # the columns of each cell's own curvature
    stiffness: float = 0.0  # its largest entry, over the data term's mean curvature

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

    def value(self, flow: Tensor, grid: FlowGrid) -> Tensor:
        return self._cost(grid.to_pixels(flow))

    @torch.no_grad()
    def fit(self, model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum) -> Prior:
        """Measure the curvature at the model's flow."""
        flow, cost = grid.to_pixels(model.point), self._cost
        here = cost.with_gradient(flow)[1]
        pointwise = make_positive(cost.pointwise_curvature(flow, here))
        columns = pointwise.chunk(flow.shape[1], 1)

        def answer(wave: Tensor) -> Tensor:
            return cost.with_gradient(flow + wave)[1] - here - combine(wave, columns)

        stand_in = measure_precision(answer, flow, model.mean_curvature.flatten())
        stiffness = float((pointwise / model.mean_curvature).max())
        if stiffness < NEGLIGIBLE:
            return replace(self, stand_in=stand_in)
        cells = pool(pointwise, grid.pixels, grid.torus).chunk(flow.shape[1], 1)
        return replace(self, stand_in=stand_in, pointwise=cells, stiffness=stiffness)

    def _add_to(self, model: Quadratic, grid: FlowGrid) -> Quadratic:
        """The model of the sum. Its excess leaves out what the resolvent holds."""
        value, slope = self._cost.with_gradient(grid.to_pixels(model.point))

        def excess(step: Tensor) -> Tensor:
            own = model.excess(step)
            return own + combine(step, self.pointwise) if self.pointwise else own

        return Quadratic(
            model.point,
            model.gradient + grid.from_pixels(slope),
            model.mean_curvature,
            excess,
            None if model.value is None else model.value + value,
        )

    def filter(self, gain: Gain, torus: Torus, like: Tensor) -> Operator:
        assert self.stand_in is not None, "fit comes first"
        return self.stand_in.filter(gain, torus, like)

    def step_rule(self, grid: FlowGrid, exact_model: bool) -> StepRule:
        return Secant(
            partial(self._add_to, grid=grid), min(math.sqrt(1 + self.stiffness), MOST_EFFORT)
        )

    def descend(self, model: Quadratic, resolvent: Operator, grid: FlowGrid) -> Tensor:
        return model.point - resolvent(self._add_to(model, grid).gradient)
