"""Gauss-Newton steps for an objective whose curvature is known only roughly.

The step of the approximate model is corrected by the secants of the last few steps, as in L-BFGS,
and its length is found by a line search. Gradients are all that it needs.
"""

import math
from collections import deque
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .cg import Operator, conjugate_gradient
from .gauss_newton import Problem, Step
from .quadratic import Quadratic

MEMORY = 10  # secants; each holds two copies of the unknown
TRIALS = 8  # the most points that one line search tries
GROWTH = 4.0  # the most that one trial lengthens the step by
FLAT = 0.8  # the share of the first slope, uphill or down, at which a line search is content
SUFFICIENT = 0.01  # the share of the fall that the first slope promises, which counts as clear
# An objective may jump, as a frame difference does when a pixel leaves the frame. A rise by the
# share of this many unknowns does not stop a line search, which would jam against every such jump.
JUMP = 200
SETTLED = 2e-4  # of the objective; a step that gains more is not the last
ROUND_OFF = 1e-6  # of its whole fall; an objective that tends to zero counts as this large
PATIENCE = 8  # steps that bring neither a lower objective nor a shorter step, before it gives up
BLIND_PATIENCE = 32  # the same where the term gives no values, since lengths do not fall steadily
ALLOWANCE = 10  # times the tolerance, within which a solve that can get no further has converged


class _Point(NamedTuple):
    """The term plus the prior at `model.point`. The value is 0 if the term gives none."""

    model: Quadratic
    value: float
    gradient: Tensor
    excess: Operator


def _inner(a: Tensor, b: Tensor) -> float:
    """Over the whole batch, whose samples the objective may couple."""
    return float(torch.vdot(a.flatten(), b.flatten()))


class Secant:
    """The step rule: a line search along each corrected step, for all samples together."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.here: _Point | None = None
        self.scale = 1.0  # of the model's steps, which a kink makes far too long
        self.secants: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=MEMORY)
        self.values: list[float] = []  # at each point so far
        self.lengths: list[float] = []  # of each step so far, for the sample with the longest
        self.previous: Any = math.inf  # the length that the last step counted for

    def _evaluate(self, model: Quadratic) -> _Point:
        whole = self.problem.prior.add_to(model)
        value = 0.0 if whole.value is None else float(whole.value)
        return _Point(model, value, whole.gradient, whole.excess)

    def _start(self, model: Quadratic) -> _Point:
        """A line search only adds to its start, so it would keep what the prior forbids."""
        point = self.problem.prior.feasible(model, self.problem.resolvent)
        return self._evaluate(model if point is model.point else self.problem.linearise(point))

    def _direction(self, here: _Point) -> Tensor:
        """L-BFGS's two loops, around a Gauss-Newton solve as the first inverse Hessian."""
        force, amounts = -here.gradient, []
        for step, change, curvature in reversed(self.secants):
            amounts.append(_inner(step, force) / curvature)
            force.sub_(change, alpha=amounts[-1])
        zero, problem = torch.zeros_like(force), self.problem
        solution = conjugate_gradient(
            problem.resolvent, here.excess, zero, force, problem.iterations
        )
        direction = self.scale * solution.value
        for (step, change, curvature), amount in zip(self.secants, reversed(amounts), strict=True):
            direction.add_(step, alpha=amount - _inner(change, direction) / curvature)
        return direction

    def _search(self, here: _Point, direction: Tensor) -> _Point:
        """A point along `direction` at which the objective has flattened out; or else `here`.

        It goes by slopes, which stay accurate where values in float32 no longer differ.
        """
        first = _inner(here.gradient, direction)
        ceiling = here.value + abs(here.value) * JUMP / direction.numel()
        low, low_slope, high, best, t = 0.0, first, math.inf, here, 1.0
        for _ in range(TRIALS if first < 0 else 0):
            point = here.model.point.add(direction, alpha=t)
            trial = self._evaluate(self.problem.linearise(point))
            slope, risen = _inner(trial.gradient, direction), trial.value > ceiling
            # Past a kink the slope stays steep, so there a clear fall has to do.
            fallen = trial.value < here.value + SUFFICIENT * t * first
            if slope >= FLAT * first and (fallen or (slope <= -FLAT * first and not risen)):
                return trial
            root = t - slope * (t - low) / (slope - low_slope) if slope > low_slope else math.inf
            if risen or slope > 0:
                high = t
            else:
                low, low_slope, best = t, slope, trial
            if high == math.inf:
                t = min(root, GROWTH * t)
            else:  # the secant's root, unless it lies next to an end of the bracket
                margin = (high - low) / GROWTH
                t = max(root, low + margin / GROWTH) if root < high - margin else low + margin
        return best

    def _advance(self, here: _Point) -> tuple[_Point, Tensor]:
        """The next point, and the length of the step that was asked for or taken, if longer."""
        direction = self._direction(here)
        there = self._search(here, direction)
        if there is here and self.secants:  # they mislead
            self.secants.clear()
            return self._advance(here)
        step, change = there.model.point - here.model.point, there.gradient - here.gradient
        if (curvature := _inner(step, change)) > 0:
            self.secants.append((step, change, curvature))
            # Where along the direction the objective was least, by the secant.
            taken = _inner(step, direction) / _inner(direction, direction)
            ideal = -taken * _inner(here.gradient, step) / curvature
            self.scale = min(self.scale * math.sqrt(max(ideal, 1 / GROWTH)), 1.0)
        return there, torch.maximum(self.problem.length(direction), self.problem.length(step))

    def _has_stalled(self, patience: int) -> bool:
        return len(self.lengths) > patience and all(
            min(record[-patience:]) >= min(record[:-patience])
            for record in (self.values, self.lengths)
        )

    def __call__(self, model: Quadratic, converged: Tensor) -> Step:
        here = self.here or self._start(model)
        there, length = self._advance(here)
        self.here = there
        self.values += [there.value] if self.values else [here.value, there.value]
        self.lengths.append(float(length.max()))
        if there is here or self._has_stalled(BLIND_PATIENCE if model.value is None else PATIENCE):
            return Step(there.model.point, length / ALLOWANCE, stalled=True)
        # Under a stiff prior a short step can gain much, and one short step may be chance.
        size = max(abs(there.value), ROUND_OFF * (self.values[0] - there.value))
        if here.value - there.value > SETTLED * size:
            length = length + math.inf
        length, self.previous = length.clamp_min(self.previous), length
        return Step(there.model.point, length, there.model)
