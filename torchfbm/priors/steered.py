"""A Gaussian prior whose mean is moved, so that the optimum moves by a given offset."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.spectral.octave_filter import OctaveFilter
from ..solvers.cg import Operator
from ..solvers.gauss_newton import Problem, Step, StepRule
from ..solvers.quadratic import Quadratic
from .base import Gain, Prior, Sampler


@dataclass(frozen=True)
class Steered(Prior):
    """The fitted prior `about`, with the precision R, about the mean `offset` + R⁻¹ `pull`.

    If `pull` is the data term's curvature times `offset`, the optimum of that term's model moves by
    `offset`. The prior serves exact models alone.
    """

    about: Prior
    offset: Tensor
    pull: Tensor

    def _moved(self, model: Quadratic) -> Quadratic:
        return replace(model, point=model.point - self.offset, gradient=model.gradient - self.pull)

    def value(self, flow: Tensor, grid: FlowGrid) -> Tensor:
        """Up to a constant."""
        work = (self.pull * flow).sum() * math.prod(grid.torus.spacing)
        return self.about.value(flow - self.offset, grid) - work / (
            len(flow) * math.prod(grid.size)
        )

    def descend(self, model: Quadratic, resolvent: Operator, grid: FlowGrid) -> Tensor:
        return self.offset + self.about.descend(self._moved(model), resolvent, grid)

    def step_rule(self, grid: FlowGrid, exact_model: bool) -> StepRule:
        if not exact_model:
            raise ValueError("the learned prior takes no callable as data; drop one of the two")
        rule = self.about.step_rule(grid, exact_model)

        def step(problem: Problem, model: Quadratic, converged: Tensor) -> Step:
            taken = rule(problem, self._moved(model), converged)
            return Step(taken.point + self.offset, taken.length)

        return step

    # The mean changes nothing else.

    def describe(self) -> dict[str, Tensor]:
        return self.about.describe()

    def filter(self, gain: Gain, torus: Torus, like: Tensor) -> Operator:
        return self.about.filter(gain, torus, like)

    def resolvent(self, shift: Tensor, grid: FlowGrid) -> Operator:
        return self.about.resolvent(shift, grid)

    def wiener_filter(self, shift: Tensor, torus: Torus) -> OctaveFilter:
        return self.about.wiener_filter(shift, torus)

    def sampler(self, shift: Tensor, grid: FlowGrid) -> Sampler:
        return self.about.sampler(shift, grid)

    def amplitude(self, shift: Tensor, grid: FlowGrid) -> Tensor:
        return self.about.amplitude(shift, grid)
