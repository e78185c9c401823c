"""The solver behind `estimate` and `nn.MAPFlow`: search, fit the prior, then Gauss-Newton."""

from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.flow_grid import FlowGrid
from ..priors.base import Prior
from ..priors.whittle_flow import FlowSpectrum
from ..solvers.gauss_newton import Problem, gauss_newton
from ..solvers.implicit import Effort, differentiable_optimum
from ..solvers.quadratic import Quadratic
from ..terms.base import LevelTerm
from ..terms.frames import Frames
from .fitting import fit_prior
from .presets import Preset
from .search import SHARE_OF_WORK, Report

FEWEST_CELLS, SMALL_CELL = 8, 2  # a frame with fewer cells a side gets cells of this many pixels
VOLUME_OVERSAMPLING = 2  # at most, since its cost in memory is cubed
NEGLIGIBLE = 0.02  # pixels, added to the expected error so that clean frames end too
PROGRESS_DECAY = 0.7  # of the work that is left, at each step; it serves progress reports only
# The backward pass ends at a relative defect of this many times the preset's tolerance, at most.
BACKWARD_TOLERANCE, ROUGHEST_BACKWARD = 20, 0.1


class Optimum(NamedTuple):
    """The flow on `term.level.grid`, with the fitted prior and the last model that led to it."""

    flow: Tensor
    converged: Tensor
    term: LevelTerm
    model: Quadratic
    prior: Prior
    spectrum: FlowSpectrum

    @property
    def grid(self) -> FlowGrid:
        return self.term.level.grid


def _bind(frames: Frames, preset: Preset, grid: FlowGrid) -> LevelTerm:
    plane = len(frames.size) == 2
    return preset.data.on(frames, grid, preset.oversampling if plane else VOLUME_OVERSAMPLING)


@torch.no_grad()
def solve(
    frames: Frames,
    preset: Preset,
    initial: Tensor | None = None,
    report: Report = lambda done: None,
) -> Optimum:
    """Find the MAP flow with the parts of `preset`."""
    grid = frames.grid(
        preset.cell if min(frames.size) >= FEWEST_CELLS * preset.cell else SMALL_CELL
    )
    flow = preset.search(frames, grid, initial, report)
    term, steps = _bind(frames, preset, grid), count(1)

    def after_step() -> None:
        report(1 - (1 - SHARE_OF_WORK / 2) * PROGRESS_DECAY ** next(steps))

    def fit_and_step(flow: Tensor, max_steps: int) -> Optimum:
        model, spectrum, prior, resolvent = fit_prior(term, preset.prior, flow)
        # A line search only adds to its start, so it would keep what the prior forbids.
        start = flow if preset.exact_models else prior.feasible(model, resolvent)
        if start is not flow:
            model = term.linearise(start, model.mean_curvature)
        solution, last = gauss_newton(
            Problem(term, resolvent, preset.iterations, grid.mean_length),
            model,
            prior.step_rule(grid, preset.exact_models),
            max_steps,
            preset.tolerance * (spectrum.expected_error() + NEGLIGIBLE),
            after_step,
        )
        return Optimum(solution.value, solution.converged, term, last, prior, spectrum)

    refits = min(preset.fitting_steps, preset.max_steps) - 1
    for _ in range(refits):
        flow = fit_and_step(flow, 1).flow
    return fit_and_step(flow, preset.max_steps - refits)


def differentiable_flow(frames: Frames, preset: Preset, optimum: Optimum) -> Tensor:
    """`optimum.flow`, with gradients towards all that the data term and the prior depend on.

    What was fitted is a constant to them.
    """
    grid, shift, flow = optimum.grid, optimum.model.mean_curvature, optimum.flow.detach()
    term, prior = (
        _bind(frames, preset, grid),
        preset.prior.fit(optimum.model, grid, optimum.spectrum),
    )
    learnt = any(x is not None and x.requires_grad for x in (*frames.given, frames.weights))
    # A part may also close over tensors of its own, which only its value shows.
    if not (learnt or prior.value(flow, grid).requires_grad or term.value(flow).requires_grad):
        return flow
    model, resolvent = term.linearise(flow.requires_grad_(), shift), prior.resolvent(shift, grid)
    tolerance = min(BACKWARD_TOLERANCE * preset.tolerance, ROUGHEST_BACKWARD)
    effort = Effort(preset.max_steps, preset.iterations, tolerance, preset.exact_models)
    return differentiable_optimum(prior.descend(model, resolvent, grid), model, resolvent, effort)
