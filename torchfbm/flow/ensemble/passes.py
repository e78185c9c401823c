"""The ensemble's solve, as a few passes that each add up something over all pairs.

`passes` only says what to add up. Its caller does that, in memory or through files.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial

from torch import Tensor

from ...core.shapes import corner
from ...images.presence import band_powers, presence
from ...ops.grids.flow_grid import FlowGrid
from ...solvers.gauss_newton import gauss_newton_step
from ...terms.no_slip import NoSlip
from ...terms.summed import Summed, Sums, to_sums
from ..fitting import fit_prior
from ..pair import NEGLIGIBLE, Optimum, Pooled, bind
from ..presets import PRESETS
from ..readout import Extras, as_estimate, read_out
from ..result import FlowEstimate
from ..stacks import Setup
from ..task import Task, solving
from .agreement import verdicts
from .overlay import Survey, sum_overlay, sum_survey

MOST_STEPS = 6  # of Gauss-Newton, each a pass
MOST_PASSES = 2 + MOST_STEPS
ITERATIONS = 24  # of conjugate gradients in each step; they cost little beside a pass
TOLERANCE = 0.08  # a step this small, relative to the expected error, ends the solve
# Of the variance that the posterior gives, and of a pair's allowance for what its particles cannot
# show. The halves measure the noise, and many pairs have particles everywhere.
LEFT, HIDDEN = 0.9, 0.15
ROUGH = 1.5  # below this H, and down to 1, detail between the cells adds to both in proportion

Summand = Callable[[Task, int], Sums]  # of one pair, given its number


def _sum_model(
    survey: Survey, grid: FlowGrid, flow: Tensor, count: int, task: Task, index: int
) -> Sums:
    """Walls are left out of each pair's term, to be added once to the sum."""
    term = bind(survey.without_still(task).frames(), PRESETS[task.preset], grid)
    powers = band_powers(term.level.align(flow), grid.periodic)
    term.level.weights = presence(powers, grid.size, grid.periodic)
    return to_sums(term.linearise(flow), 2 * index < count) | {"powers": powers}


def _step(task: Task, last: Optimum, data: Summed) -> Optimum:
    parts = replace(task.parts, data=data if task.solid is None else NoSlip(data, task.solid))
    term = bind(last.frames, parts, last.grid)
    model, spectrum, prior, resolvent = fit_prior(term, parts.prior, last.flow)
    flow = gauss_newton_step(model, resolvent, ITERATIONS).value
    tolerance = TOLERANCE * (spectrum.expected_error() + NEGLIGIBLE)
    # The median, since a guess along the borders may go on drifting for long.
    length = (flow - last.flow)[corner(last.grid.cover)].norm(dim=1).median()
    converged = (length < tolerance).flatten()
    return Optimum(flow, converged, last.frames, term, model, prior, spectrum)


def passes(count: int, setup: Setup, uncertainty: bool) -> Generator[Summand, Sums, FlowEstimate]:
    """Yields what to sum over the `count` pairs, and is sent that sum.

    The first pass finds the still layer, and the second lays the frames over each other for the
    search. Each further one gives a Gauss-Newton step on the sum of the pairs' data terms.
    """
    sums = yield lambda task, index: sum_survey(task, 2 * index < count)
    device = sums["frames"].device
    with solving(device):
        survey = Survey.of(sums, setup.periodic)
    sums = yield lambda task, index: sum_overlay(survey.without_still(task), index, count)
    with solving(device):
        first, second = sums["overlay"].split(1)
        task = setup.task(first, second, survey.mask, survey.walls)
        # Many pairs resolve more than their overlays suggest.
        task = replace(task, parts=replace(task.parts, widest_cell=task.parts.cell))
        optimum, data = task.solve(), None
    for _ in range(MOST_STEPS):
        sums = yield partial(_sum_model, survey, optimum.grid, optimum.flow, count)
        with solving(device):
            data = Summed(sums, optimum.flow, optimum.term.level, optimum.spectrum.cutoff, data)
            optimum = _step(task, optimum, data)
        if optimum.converged:
            break
    with solving(device):
        matched, failed = verdicts(sums["powers"], optimum.grid)
        rough = ROUGH / optimum.spectrum.hurst.clamp(1, ROUGH)
        pooled = Pooled(rough * LEFT, rough * HIDDEN, matched=matched, failed=failed)
        fields = read_out(task, optimum._replace(pooled=pooled), Extras(uncertainty))
    return as_estimate(fields, single=True)
