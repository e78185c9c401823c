"""The solver behind `estimate` and `nn.MAPFlow`: search, fit the prior, then Gauss-Newton."""

import math
from functools import cache
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from ..images.agreement import measured_cells
from ..images.frames import Frames, is_small
from ..ops.grids.flow_grid import FlowGrid
from ..ops.interpolation.resample import resample_locally
from ..priors.base import Prior
from ..priors.whittle_flow import FlowSpectrum
from ..solvers.gauss_newton import Problem, gauss_newton
from ..solvers.implicit import Effort, differentiable_optimum
from ..solvers.quadratic import Quadratic
from ..terms.base import LevelTerm
from .fitting import fit_prior
from .presets import Preset
from .search.pyramid import SHARE_OF_WORK, Report, Start

FEWEST_CELLS, SMALL_CELL = 8, 2  # a frame with fewer cells a side gets cells of this many pixels
WIDE_SIDE = 256  # pixels; from here on, cells may be wider than the preset's own
VOLUME_OVERSAMPLING = 2  # at most, since its cost in memory is cubed
NEGLIGIBLE = 0.02  # pixels, added to the expected error so that clean frames end too
LEAST_TO_GO = 0.5  # of the last step; later steps shrink more slowly than the first ones
PROGRESS_DECAY = 0.7  # of the work that is left, at each step; it serves progress reports only
# The backward pass ends at a relative defect of this many times the preset's tolerance, at most.
BACKWARD_TOLERANCE, ROUGHEST_BACKWARD = 20, 0.1


class Pooled(NamedTuple):
    """What further pairs did for an optimum.

    They `left` this share of its posterior's variance, and this of the `hidden` detail's. The rest
    are pixels, (1, 1, *size): those that they made `known` though its own frames do not show them,
    and those where they surely `matched` or `failed` to.
    """

    left: Tensor | float
    hidden: Tensor | float
    known: Tensor | bool = False
    matched: Tensor | bool = False
    failed: Tensor | bool = False


class Optimum(NamedTuple):
    """The flow on `term.grid`, with the fitted prior and the last model that led to it."""

    flow: Tensor
    converged: Tensor
    frames: Frames
    term: LevelTerm
    model: Quadratic
    prior: Prior
    spectrum: FlowSpectrum
    pooled: Pooled | None = None

    @property
    def grid(self) -> FlowGrid:
        return self.term.grid


def _cell(preset: Preset, start: Start) -> int:
    """The pixels between the flow's nodes."""
    side = min(start.frames.size)
    if side < FEWEST_CELLS * preset.cell:
        return SMALL_CELL
    free = preset.exact_models and preset.prior.fits_weight and side >= WIDE_SIDE
    if not free or start.cutoff is None:
        return preset.cell
    widest = min(math.pi / (preset.headroom * float(start.cutoff.max())), preset.widest_cell)
    cells = range(preset.cell, int(widest) + 1)
    # Cells that divide the torus are the quickest to resample.
    whole = (cell for cell in cells if not any(n % cell for n in start.grid.torus.period))
    return max(whole, default=preset.cell)


def bind(frames: Frames, preset: Preset, grid: FlowGrid) -> LevelTerm:
    plane = len(frames.size) == 2
    return preset.data.on(frames, grid, preset.oversampling if plane else VOLUME_OVERSAMPLING)


def _still_to_go(lengths: list[Tensor]) -> Tensor | float:
    """What later steps would add up to, as a share of the last, if they shrink as it did."""
    if len(lengths) < 2:
        return 1
    before, last = lengths[-2:]
    return torch.where(2 * last < before, last / (before - last), 1).clamp_min(LEAST_TO_GO)


def solve(
    frames: Frames,
    preset: Preset,
    initial: Tensor | None = None,
    report: Report = lambda done: None,
) -> Optimum:
    """Find the MAP flow with the parts of `preset`."""
    with torch.no_grad():  # as a decorator it would hold on to frames that the search replaces
        found = preset.search(frames, initial, report)
        frames, grid = found.frames, frames.grid(_cell(preset, found))
        flow = resample_locally(found.flow, found.grid.torus, grid.torus)
    frames.forget_search()
    return _descend(frames, preset, grid, flow, report)


@torch.no_grad()
def _descend(
    frames: Frames, preset: Preset, grid: FlowGrid, flow: Tensor, report: Report
) -> Optimum:
    term, steps = bind(frames, preset, grid), count(1)
    lengths: list[Tensor] = []

    def after_step() -> None:
        report(1 - (1 - SHARE_OF_WORK / 2) * PROGRESS_DECAY ** next(steps))

    def fit_and_step(flow: Tensor, max_steps: int, last_fit: bool) -> Optimum:
        unfitted = preset.prior if last_fit else preset.prior.provisional
        model, spectrum, prior, resolvent = fit_prior(term, unfitted, flow)
        # A line search only adds to its start, so it would keep what the prior forbids.
        start = flow if preset.exact_models else prior.feasible(model, resolvent)
        if start is not flow:
            model = term.linearise(start, model.mean_curvature)
        tolerance = preset.tolerance * (spectrum.expected_error() + NEGLIGIBLE)
        measured = cache(lambda: measured_cells(frames, grid, flow, spectrum))

        def length(step: Tensor) -> Tensor:
            """A guess may go on drifting for long, so only the measured flow has to settle."""
            lengths.append(whole := grid.mean_length(step))
            if not (last_fit and preset.exact_models):
                return whole
            share = 1 if is_small(grid.size) else _still_to_go(lengths)
            if (share * whole < tolerance).all():
                return share * whole
            return share * whole.minimum(grid.mean_length(step, measured()))

        fewer = None if last_fit else preset.fitting_iterations
        solution, last = gauss_newton(
            Problem(term, resolvent, fewer or preset.iterations, length),
            model,
            prior.step_rule(grid, preset.exact_models),
            max_steps,
            tolerance,
            after_step,
        )
        return Optimum(solution.value, solution.converged, frames, term, last, prior, spectrum)

    refits = min(preset.fitting_steps, preset.max_steps) - 1
    for _ in range(refits):
        flow = fit_and_step(flow, 1, False).flow
    return fit_and_step(flow, preset.max_steps - refits, True)


def differentiable_flow(preset: Preset, optimum: Optimum) -> Tensor:
    """`optimum.flow`, with gradients towards all that the data term and the prior depend on.

    What was fitted is a constant to them.
    """
    grid, shift, flow = optimum.grid, optimum.model.mean_curvature, optimum.flow.detach()
    frames, prior = optimum.frames, optimum.prior
    term = bind(frames, preset, grid)
    learnt = any(x is not None and x.requires_grad for x in (*frames.given, frames.weights))
    # A part may also close over tensors of its own, which only its value shows.
    if not (learnt or prior.value(flow, grid).requires_grad or term.value(flow).requires_grad):
        return flow
    model, resolvent = term.linearise(flow.requires_grad_(), shift), prior.resolvent(shift, grid)
    tolerance = min(BACKWARD_TOLERANCE * preset.tolerance, ROUGHEST_BACKWARD)
    effort = Effort(preset.max_steps, preset.iterations, tolerance, preset.exact_models)
    return differentiable_optimum(prior.descend(model, resolvent, grid), model, resolvent, effort)
