"""The ensemble's solve, as a few passes that each add up something over all pairs.

`passes` only says what to add up. Its caller does that, in memory or through files.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial

from torch import Tensor

from ...core.shapes import corner
from ...images.evidence import SPACING, TRUSTED, moments_of
from ...images.presence import band_powers, presence
from ...ops.grids.flow_grid import FlowGrid
from ...ops.interpolation.warp import Aligned
from ...ops.spectral.filters import block_mean
from ...solvers.loop import solve_map
from ...solvers.schedule import Fit
from ...terms.binding import Binding
from ...terms.frame_difference import FrameDifference
from ...terms.summed import Summed, Sums, to_sums
from ..pair import Optimum, Pooled
from ..presets import PRESETS, Preset
from ..readout import Extras, as_estimate, read_out
from ..result import FlowEstimate
from ..search.candidate import LARGE, share_of
from ..stacks import Setup
from ..task import Task, solving
from .correlation import Tiles
from .overlay import Overview, sum_overlay, sum_overview

PASSES_VERSION = 3  # of what the passes add up; stored sums of another version are made anew
MOST_STEPS = 6  # of Gauss-Newton, each a pass
FITTING_STEPS = 3  # that fit the prior anew; beside a jump in the flow, its fit never settles
MOST_PASSES = 4 + MOST_STEPS
ITERATIONS = 24  # of conjugate gradients in each step; they cost little beside a pass
MOST_SHARDS, LEAST_SHARD = 32, 8  # and pairs in one; fixed, so that the processes change nothing

Summand = Callable[[Task, int], Sums]  # of one pair, given its number


def shards_of(count: int) -> list[range]:
    """The groups in which `count` pairs are added up, in memory and through files alike.

    Another order would round otherwise, and the solve can magnify that to 0.002 px.
    """
    length = max(-(-count // MOST_SHARDS), LEAST_SHARD)
    return [range(k, min(k + length, count)) for k in range(0, count, length)]


def _sum_model(
    overview: Overview, grid: FlowGrid, flow: Tensor, count: int, task: Task, index: int
) -> Sums:
    """Walls are left out of each pair's term, to be added once to the sum."""
    frames, preset = overview.without_static(task).frames(), PRESETS[task.preset]
    assert isinstance(preset.data, FrameDifference)
    term = preset.data.bind(Binding(frames, grid, preset.oversampling))
    aligned = term.level().align(flow)
    term.level().weights = presence(band_powers(aligned, grid.periodic), grid.size, grid.periodic)
    moments = moments_of(Aligned(*(block_mean(x, SPACING) for x in aligned)), grid.periodic)
    return to_sums(term.linearise(flow), 2 * index < count) | {"moments": moments}


def _step(task: Task, last: Optimum, data: Summed, refit: bool) -> Optimum:
    """The optimum of one pass's model. It has converged if it lies close to the `last`."""
    walls = [term for term in last.term.summands if not term.informs]
    stage = task.parts.quadratic_stage(ITERATIONS, Fit.ONCE if refit else Fit.NEVER)
    start = last.mean if refit else last
    found = solve_map(sum(walls, data), task.parts.prior, start, last.grid, [stage])
    # The median, since a guess along the borders may go on drifting for long.
    length = (found.mean - last.mean)[corner(last.grid.cover)].norm(dim=1).median()
    converged = length < replace(stage, tolerance=Preset.tolerance).limit(found.spectrum)
    return replace(Optimum.of(found, last.frames), converged=converged.flatten())


def _repaired(
    overview: Overview, count: int, optimum: Optimum, data: Summed
) -> Generator[Summand, Sums, tuple[Optimum, Summed] | None]:
    """A rival with its own data, if the pairs' `data` speak against this flow and it gains.

    It takes up to two passes: one to find it, and one to weigh it.
    """
    with solving(device := optimum.mean.device):
        agreement = data.agreement(optimum.mean)
        if share_of(failed := agreement.lacking(TRUSTED)) <= LARGE:
            return None
        tiles, given = Tiles(optimum, failed), agreement.evidence
    sums = yield lambda task, index: tiles.sums(overview.without_static(task).frames())
    with solving(device):
        if (flow := tiles.rival(sums)) is None:
            return None
    sums = yield partial(_sum_model, overview, optimum.grid, flow, count)
    with solving(device):
        data = Summed(sums, optimum := replace(optimum, mean=flow), optimum.frames, None)
        return (optimum, data) if data.agreement(flow).evidence.overall > given.overall else None


def passes(count: int, setup: Setup, uncertainty: bool) -> Generator[Summand, Sums, FlowEstimate]:
    """Yields what to sum over the `count` pairs, and is sent that sum.

    The first pass finds the static background, and the second overlays the frames for the
    search. Each further one gives a Gauss-Newton step on the sum of the pairs' data terms.
    Before the first step, the search's flow is repaired where that sum does not match.
    """
    sums = yield lambda task, index: sum_overview(task, 2 * index < count)
    device = sums["frames"].device
    with solving(device):
        overview = Overview.of(sums, setup.periodic)
    sums = yield lambda task, index: sum_overlay(overview.without_static(task), index, count)
    with solving(device):
        first, second = sums["overlay"].split(1)
        task = setup.task(first, second, overview.mask, overview.walls)
        # Many pairs resolve more than their overlays suggest.
        task = replace(task, parts=replace(task.parts, widest_cell=task.parts.cell))
        optimum, data, fewest = task.solve(), None, 0
    for done in range(MOST_STEPS):
        sums = yield partial(_sum_model, overview, optimum.grid, optimum.mean, count)
        with solving(device):
            data = Summed(sums, optimum, optimum.frames, data)
        if not done and (repair := (yield from _repaired(overview, count, optimum, data))):
            # The median step would call it settled, since a repair is small.
            (optimum, data), fewest = repair, FITTING_STEPS
        with solving(device):
            optimum = _step(task, optimum, data, done < FITTING_STEPS)
        if optimum.converged and done >= fewest:
            break
    with solving(device):
        fields = read_out(task, replace(optimum, pooled=Pooled()), Extras(uncertainty))
    return as_estimate(fields, single=True)
