"""Damped Gauss-Newton steps, for a model that is safe and a resolvent that is exact."""

import torch
from torch import Tensor

from .gauss_newton import Problem, Step, gauss_newton_step
from .quadratic import Quadratic

STALLED = 0.9  # a step that is more than this share of the last one is overshooting
DECAY = 0.7  # what each such step multiplies the damping factor by
LEAST = 0.3  # the smallest factor; it tames a curvature that the model has six times too low


class Damping:
    """Full steps for as long as they shrink. Each sample ends on its own, as it would alone."""

    def __init__(self) -> None:
        self.factor: Tensor | None = None
        self.previous: Tensor | float = torch.inf

    def __call__(self, problem: Problem, model: Quadratic, converged: Tensor) -> Step:
        change = gauss_newton_step(model, problem.resolvent, problem.iterations).value - model.point
        length = problem.length(change)
        factor = torch.ones_like(length) if self.factor is None else self.factor
        stalled = length > STALLED * self.previous
        self.factor = torch.where(stalled, (DECAY * factor).clamp_min(LEAST), factor)
        self.previous = length
        factor = self.factor * model.relaxation(length) * ~converged
        return Step(torch.addcmul(model.point, change, factor), length)
