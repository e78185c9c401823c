"""Damped Gauss-Newton steps, for a model that is safe and a resolvent that is exact."""

import torch
from torch import Tensor

from ..core.precision import TINY
from ..ops.grids.flow_grid import FlowGrid
from .gauss_newton import Problem, Step, gauss_newton_step
from .quadratic import Quadratic

STALLED = 0.9  # a step that is more than this share of the last one is overshooting
DECAY = 0.7  # what each such step multiplies the damping factor by
LEAST = 0.3  # the smallest factor; it tames a curvature that the model has six times too low
MISFIT = 0.3  # a step that explains this share of the residual is lengthened half as much


class Damping:
    """The step rule: full steps for as long as they shrink. Each sample ends as it would alone.

    A robust term's model overstates the curvature, so its steps are lengthened (over-relaxation),
    by a factor of up to `relaxation`.
    """

    def __init__(self, problem: Problem, grid: FlowGrid, relaxation: float = 1.0) -> None:
        self.problem, self.grid, self.relaxation = problem, grid, relaxation
        self.factor: Tensor | float = 1.0
        self.previous: Tensor | None = None

    def _lengthening(self, model: Quadratic, change: Tensor) -> Tensor | float:
        """Reweighting slows a step only if the residual is mostly noise, which that step leaves."""
        if self.relaxation == 1 or model.misfit is None or model.response is None:
            return 1.0
        overstated = (model.mean_curvature / model.response).clamp(1, self.relaxation)
        explained = self.grid.mean_length(change) / (MISFIT * model.misfit + TINY)
        return 1 + (overstated - 1) / (1 + explained**2)

    def __call__(self, model: Quadratic, converged: Tensor) -> Step:
        problem, centred = self.problem, self.problem.prior.centred(model)
        change = gauss_newton_step(centred, problem.resolvent, problem.iterations).value
        length = problem.length(change.sub_(centred.point))
        if self.previous is not None:
            damped = (torch.full_like(length, DECAY) * self.factor).clamp_min(LEAST)
            self.factor = torch.where(length > STALLED * self.previous, damped, self.factor)
        self.previous = length
        factor = self.factor * self._lengthening(model, change) * ~converged
        return Step(torch.addcmul(model.point, change, factor), length)
