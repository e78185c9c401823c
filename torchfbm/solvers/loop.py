"""The one loop of all estimates: linearise the data, fit the prior to them, and step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cache, partial
from itertools import count
from typing import Protocol

import torch
from torch import Tensor

from ..core.shapes import sample_mean
from ..ops.grids.flow_grid import FlowGrid
from .cg import Operator
from .damping import Damping
from .gauss_newton import FittedPrior, Problem, Step
from .kriging.dual import Kriging
from .quadratic import MOST_STIFFNESS, Quadratic
from .scatter import fit_scatter
from .schedule import Fit, Schedule, Stage
from .secant import Secant
from .spectrum import FlowSpectrum, Scatter
from .term import Support, Term
from .weighing import linearise, observe

# The iterations that conjugate gradients need grow as the root of the stiffness. A stiff prior
# multiplies a stage's own by that root. Stiff data get at least this many times it.
STIFF_ITERATIONS = 6
# The last step counts for this share of itself: the limit is far below what deserves a warning.
LAST_STEP = 0.25


class Prior(Protocol):
    """What the loop needs of a prior. `priors.base.Prior` explains it."""

    @property
    def exact(self) -> bool: ...

    @property
    def fits_weight(self) -> bool: ...

    @property
    def provisional(self) -> "Prior": ...

    def spectrum_of(self, model: Quadratic, grid: FlowGrid) -> FlowSpectrum: ...

    def fit(self, model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum) -> FittedPrior: ...


class Status(Enum):
    """Why the loop stopped."""

    CONVERGED = "its steps fell below the tolerance"
    OUT_OF_STEPS = "it ran out of steps"
    STALLED = "no step lowered the cost"


@dataclass(frozen=True)
class Posterior:
    """The most probable field, `mean`, and the Gaussian that approximates the posterior there.

    That is the data's last `model` plus the fitted `prior`. `converged` is (B,), and
    `weighing.Observation` explains the `likelihood_scale`. The model is weighted for its `scatter`.
    """

    mean: Tensor
    grid: FlowGrid
    term: Term
    model: Quadratic
    prior: FittedPrior
    spectrum: FlowSpectrum
    likelihood_scale: Tensor
    converged: Tensor
    stalled: bool
    least_iterations: int  # of conjugate gradients, that the stiffness of the data asks for
    scatter: Scatter | None

    @property
    def status(self) -> Status:
        unfinished = Status.STALLED if self.stalled else Status.OUT_OF_STEPS
        return Status.CONVERGED if self.converged.all() else unfinished

    def linearise(self, point: Tensor) -> Quadratic:
        """The data's model near `point`, with the weights and the mean curvature of the last."""
        curvature = self.model.mean_curvature
        return linearise(self.term, self.likelihood_scale, curvature, self.scatter, point)


def needs_line_search(term: Term, prior: Prior) -> bool:
    """Whether the curvature of either part is known only roughly."""
    return not (term.exact and prior.exact)


def _rule(
    problem: Problem, rough: bool, grid: FlowGrid, stage: Stage
) -> Callable[[Quadratic, Tensor], Step]:
    """How to step: from a model, and the samples that are done."""
    if isinstance(problem.prior, Kriging):
        return problem.prior.step
    return Secant(problem) if rough else Damping(problem, grid, stage.relaxation)


def _seen(step: Tensor, model: Quadratic) -> Tensor:
    """The RMS of the part of a `step` that the data see. Along stripes they see none."""
    return (sample_mean(step * model.curvature(step)) / model.mean_curvature).clamp_min(0).sqrt()


def _gauge(
    stage: Stage,
    support: Callable[[], Support | None],
    model: Callable[[], Quadratic],
    grid: FlowGrid,
    limit: Tensor | float,
    past: list,
) -> Operator:
    """The length that a step counts for. The whole lengths of all steps are kept in `past`."""
    taken = count(1)

    def length(step: Tensor) -> Tensor:
        past.append(whole := stage.length(grid, step))
        last = next(taken) == stage.steps > 1
        counted = whole
        if len(past) > 1 and stage.least_to_go < 1:  # the rest of a geometric series
            share = torch.where(2 * whole < past[-2], whole / (past[-2] - whole), 1)
            counted = whole * share.clamp_min(stage.least_to_go)
        if not stage.measured_suffices or (counted < limit).all():
            return counted
        where = found.measured if (found := support()) else None
        if last:  # a jump or stripes may creep for ever, which the error bars tell of
            measured = LAST_STEP * grid.median_length(step, where).minimum(_seen(step, model()))
        else:
            measured = grid.mean_length(step, where)
        return torch.where(measured < whole, counted * (measured / whole), counted)

    return length


@torch.no_grad()
def solve_map(
    term: Term,
    prior: Prior,
    start: Tensor | Posterior,
    grid: FlowGrid,
    schedule: Schedule,
    after_step: Callable[[], None] = lambda: None,
    cutoff: Tensor | None = None,
    least_cutoff: Tensor | None = None,
) -> Posterior:
    """Minimise the bound `term` plus the `prior`, over fields on `grid` that are like `start`.

    A posterior as `start` lets a solve go on where it stopped, also with another term. A stage of
    no steps only fits. `cutoff` is that of the prior under which `start` was found, if it is known.
    No fit puts it below `least_cutoff`.
    """
    lengths: list[Tensor] = []

    def descend(point: Tensor, kept: Posterior | None, stage: Stage, done: Tensor) -> Posterior:
        """One fit, unless it is `kept`, and the steps up to the next. Those `done` stay put."""

        def scatter_of(model: Quadratic) -> Scatter | None:
            # A given weight is one against the term as it stands.
            if model.misfit is None or not prior.fits_weight:
                return None
            return kept.scatter if kept else fit_scatter(model, grid, cutoff)

        def spectrum_of(model: Quadratic) -> FlowSpectrum:
            if kept:
                return kept.spectrum
            return prior.spectrum_of(replace(model, least_cutoff=least_cutoff), grid)

        model, spectrum, scale, stiffness, scatter = observe(term, point, spectrum_of, scatter_of)
        unfitted = prior.provisional if stage.provisional else prior
        curvature = model.mean_curvature
        fitted = kept.prior if kept else unfitted.fit(model.observed or model, grid, spectrum)
        least = round(STIFF_ITERATIONS * math.sqrt(min(stiffness, MOST_STIFFNESS)))
        usual = round(stage.iterations * math.sqrt(min(1 + fitted.stiffness, MOST_STIFFNESS)))
        near, limit = partial(linearise, term, scale, curvature, scatter), stage.limit(spectrum)
        support = cache(partial(term.support, point, spectrum, grid.cover))
        problem = Problem(
            near,
            fitted,
            fitted.resolvent(curvature),
            max(usual, least),
            _gauge(stage, support, partial(near, point), grid, limit, lengths),
        )
        rule = _rule(problem, needs_line_search(term, prior), grid, stage)
        stalled, done = False, done.view_as(curvature)
        for left in reversed(range(1 if stage.fit is Fit.EVERY_STEP else stage.steps)):
            point, length, known, stalled = rule(model, done)
            done = done | (length < limit)
            after_step()
            if not left or stalled or done.all():  # this waits for the device
                break
            del model
            model = known or problem.linearise(point)
        outcome = done.flatten(), stalled, least
        return Posterior(point, grid, term, model, fitted, spectrum, scale, *outcome, scatter)

    for stage in schedule:
        point = start.mean if isinstance(start, Posterior) else start
        done = point.new_zeros(len(point), dtype=torch.bool)
        for left in reversed(range(stage.steps if stage.fit is Fit.EVERY_STEP else 1)):
            kept = start if isinstance(start, Posterior) and stage.fit is Fit.NEVER else None
            del start  # the last model, before the next takes as much memory
            start = descend(point, kept, stage, done)
            point, done, cutoff = start.mean, start.converged, start.spectrum.cutoff
            if left and done.all():
                break
    assert isinstance(start, Posterior), "the schedule has no stage"
    return start
