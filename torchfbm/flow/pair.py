"""The solve of a pair, behind `estimate` and `nn.MAPFlow`: the search, then the loop."""

import math
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..images.frames import Frames
from ..ops.grids.flow_grid import FlowGrid
from ..ops.interpolation.resample import resample_locally
from ..priors.gaussian import Gaussian
from ..solvers.implicit import Effort, differentiable_optimum
from ..solvers.loop import Posterior, needs_line_search, solve_map
from ..solvers.schedule import Fit
from ..solvers.term import Solved, Term, plain
from ..terms.autograd import OnOwnFrames
from ..terms.binding import Binding
from ..terms.spots.term import particle_reports
from .presets import Preset
from .search.pyramid import SHARE_OF_WORK, Report, Start

FEWEST_CELLS, SMALL_CELL = 8, 2  # a frame with fewer cells a side gets cells of this many pixels
WIDE_SIDE = 256  # pixels; from here on, cells may be wider than the preset's own
VOLUME_OVERSAMPLING = 2  # at most, since its cost in memory is cubed
JET_CUTOFF = 0.8  # radians per pixel; a prior with no lower one keeps a jet that is 12 px wide
PROGRESS_DECAY = 0.7  # of the work that is left, at each step; it serves progress reports only
# Of conjugate gradients in a round, before and after the prior's fit. Scattered points load the
# cells unevenly, and so take more than a frame does.
ROUND_ITERATIONS = 8, 16
# Pixels. Between these, the particles' own motion comes to exceed what a frame difference gets
# wrong about each.
RULING_JITTER = 0.045, 0.075
MISLED = 0.25  # pixels, the median from start to optimum; a search that matches comes far closer
# The backward pass ends at a relative defect of this many times the preset's tolerance, at most.
BACKWARD_TOLERANCE, ROUGHEST_BACKWARD = 20, 0.1


class Pooled(NamedTuple):
    """What further pairs did for an optimum.

    In a sequence they leave the share `variance_ratio` of its error's variance. An ensemble has
    none, since its term is already that of all pairs. The pixels that are `known`, (1, 1, *size),
    are so though its own frames do not show them.
    """

    variance_ratio: Tensor | None = None
    known: Tensor | bool = False


@dataclass(frozen=True, kw_only=True)
class Optimum(Posterior):
    """The posterior of a flow, with the frames that it was solved on."""

    prior: Gaussian
    frames: Frames
    pooled: Pooled | None = None

    @classmethod
    def of(cls, posterior: Posterior, frames: Frames) -> Self:
        return cls(**vars(posterior) | {"frames": frames})


def _cell(preset: Preset, start: Start) -> int:
    """The pixels between the flow's nodes."""
    side = min(start.frames.size)
    if side < FEWEST_CELLS * preset.cell:
        return SMALL_CELL
    if not preset.prior.fits_weight or side < WIDE_SIDE or start.cutoff is None:
        return preset.cell
    widest = min(math.pi / (preset.headroom * float(start.cutoff.max())), preset.widest_cell)
    cells = range(preset.cell, int(widest) + 1)
    # Cells that divide the torus are the quickest to resample.
    whole = (cell for cell in cells if not any(n % cell for n in start.grid.torus.period))
    return max(whole, default=preset.cell)


def bind(frames: Frames, preset: Preset, grid: FlowGrid, stored: bool = True) -> Term:
    oversampling = preset.oversampling if len(frames.size) == 2 else VOLUME_OVERSAMPLING
    return preset.data.bind(Binding(frames, grid, oversampling, stored))


def _hedged(first: Optimum, last: Optimum) -> Tensor:
    """The `last` flow, or its mean with the `first` where the particles' scatter limits both.

    No model of the images lessens that scatter. The two weigh the particles differently, so their
    mean is about as good as the better one, and nothing tells which that is. A plane flow has no
    depth to scatter in: its jitter is the noise of faint spots, and the first flow may be locked.
    """
    if not (reports := particle_reports(last.term)):
        return last.mean
    jitter, (low, high) = last.mean.new_tensor([each.jitter for each in reports]), RULING_JITTER
    depth = first.spectrum.depth
    ruling = ((jitter - low) / (high - low)).clamp(0, 1).view_as(depth)
    return last.mean.lerp(first.mean, depth * ruling / 2)


def _refine(first: Optimum, preset: Preset, report: Report) -> Optimum:
    """In each round, fit the term's own unknowns to the flow, and the prior and the flow to it.

    If the term gives up, the `first` optimum stands.
    """
    # The prior's fit reads the noise from the term's gradient, so the flow must first settle.
    schedule = list(map(preset.quadratic_stage, ROUND_ITERATIONS, (Fit.NEVER, Fit.ONCE)))
    last, rounds = first, preset.data.rounds
    for done in range(1, rounds + 1):
        variance = last.prior.unit_variance(last.model.mean_curvature)
        scale, depth = last.spectrum.noise_scale, last.spectrum.depth
        term = last.term.refit(
            Solved(last.mean, scale, variance, rounds - done, last.scatter, depth)
        )
        if term is None:
            return first
        last = Optimum.of(solve_map(term, preset.prior, last, last.grid, schedule), first.frames)
        report((done + 1) / (rounds + 1))
    # What is left to do asks for the frames' own bandwidth, not for that of points.
    spectrum = last.spectrum._replace(bandwidth=first.spectrum.bandwidth)
    last = replace(last, mean=_hedged(first, last), spectrum=spectrum)
    return replace(last, converged=first.converged, stalled=first.stalled)


def _misled(start: Tensor, found: Posterior) -> bool:
    """Whether the noise and the prior were fitted far from the optimum of a user's term.

    The search compares grey levels, so it gives no start on frames that only the term can match.
    A second fit would not help a term with `faults`: it would read next to no noise.
    """
    own = [term for term in map(plain, found.term.summands) if isinstance(term, OnOwnFrames)]
    if not own or (found.grid.median_length(found.mean - start) <= MISLED).all():
        return False
    return not any(any(term.faults(found.grid.to_pixels(found.mean))) for term in own)


def solve(
    frames: Frames,
    preset: Preset,
    initial: Tensor | None = None,
    report: Report = lambda done: None,
) -> Optimum:
    """Find the MAP flow with the parts of `preset`."""
    share, steps = 1 / (preset.data.rounds + 1), count(1)

    def after_step() -> None:
        report(share * (1 - (1 - SHARE_OF_WORK / 2) * PROGRESS_DECAY ** next(steps)))

    with torch.no_grad():  # as a decorator it would hold on to frames that the search replaces
        found = preset.search(frames, initial, lambda done: report(share * done))
        frames, grid = found.frames, frames.grid(_cell(preset, found))
        start = resample_locally(found.flow, found.grid.torus, grid.torus)
        frames.forget_search()
        term = bind(frames, preset, grid)
        problem = term, preset.prior, start, grid, preset.schedule, after_step, found.cutoff
        first = solve_map(*problem)
        if found.undone and (undone := found.undone(first.mean, grid)).any():
            del first
            first = solve_map(*problem, least_cutoff=undone * JET_CUTOFF)
        if _misled(start, first):
            first = solve_map(term, preset.prior, first.mean, grid, preset.schedule, after_step)
        return _refine(Optimum.of(first, frames), preset, report)


def differentiable_flow(preset: Preset, optimum: Optimum) -> Tensor:
    """`optimum.mean`, with gradients towards all that the data term and the prior depend on.

    What was fitted is a constant to them.
    """
    frames, prior, flow = optimum.frames, optimum.prior, optimum.mean.detach()
    term = bind(frames, preset, optimum.grid)
    learnt = any(x is not None and x.requires_grad for x in (*frames.given, frames.weights))
    # A part may also close over tensors of its own, which only its cost shows.
    if not (learnt or prior.cost(flow).requires_grad or term(flow).requires_grad):
        return flow
    model = replace(optimum, term=term).linearise(flow.requires_grad_())
    resolvent = prior.resolvent(optimum.model.mean_curvature)
    tolerance = min(BACKWARD_TOLERANCE * preset.tolerance, ROUGHEST_BACKWARD)
    rough = needs_line_search(term, preset.prior)
    iterations = max(preset.iterations, optimum.least_iterations)
    effort = Effort(preset.max_steps, iterations, tolerance, rough)
    return differentiable_optimum(prior.descend(model, resolvent), model, resolvent, effort)
