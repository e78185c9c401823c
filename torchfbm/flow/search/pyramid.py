"""The search: a first flow that is within a gradient's reach of the true one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ...core.shapes import Size, corner, sample_mean, squared_length
from ...images.blocks import WINDOW, match_blocks
from ...images.frames import MIN_SIZE, Frames, Level
from ...ops.grids.flow_grid import FlowGrid
from ...ops.interpolation.resample import resample, resample_locally
from ...ops.interpolation.warp import inside, positions
from ...priors.fbm import FractionalBrownian
from ...solvers.loop import solve_map
from ...solvers.quadratic import Quadratic
from ...solvers.schedule import Fit, Stage
from ...solvers.spectrum import FlowSpectrum
from ...solvers.term import Term
from ...terms.binding import Binding
from ...terms.frame_difference import BoundDifference, FrameDifference

FINE_SPACING = 8  # pixels; levels up to here may be as small as any frame
LONE_STEPS = 3  # on the coarse level of frames so small that they have only one
DEEP = 512  # pixels a side; from here on, even a quick search has a pyramid deep enough
LEAST_OVERLAP = 0.5  # of the frame; a search that keeps less within it has run away
BLENDING_CUTOFF = 0.7  # radians per pixel, at most; a lower one rings beside a slipping wall
SHARE_OF_WORK = 0.4  # about what the search takes of a solve, for progress reports


Report = Callable[[float], None]


class Start(NamedTuple):
    """A first flow, and the frames to go on with, from which a search may remove what misleads.

    `cutoff` is the wavenumber at which the flow met the noise on the search's last level. If the
    search repaired the flow, `undone` tells for each sample whether a later one has lost that.
    """

    flow: Tensor
    grid: FlowGrid
    frames: Frames
    cutoff: Tensor | None = None
    undone: Callable[[Tensor, FlowGrid], Tensor] | None = None


class Search(Protocol):
    def __call__(self, frames: Frames, initial: Tensor | None, report: Report) -> Start:
        """`initial` is the caller's guess, on the frames' pixels."""


def _longest(grid: FlowGrid, step: Tensor) -> Tensor:
    """A power mean of a step's lengths, which a small region such as a body's rim can decide."""
    return sample_mean(squared_length(step[corner(grid.cover)], 1) ** 3) ** (1 / 6)


@dataclass(frozen=True, kw_only=True)
class _Searching(FractionalBrownian):
    """The prior of a search, whose false matches pass for a rough spectrum.

    A prior as rough as that would fill the frame with noise, which hides what is still wrong.
    """

    varying: bool = False
    _least_hurst = 0.5  # that of a jump, which is the roughest thing in a flow


class _Blending(_Searching):
    """The prior for a repaired flow, whose seams also pass for fine detail."""

    def spectrum_of(self, model: Quadratic, grid: FlowGrid) -> FlowSpectrum:
        spectrum = super().spectrum_of(model, grid)
        return spectrum._replace(cutoff=spectrum.cutoff.clamp_max(BLENDING_CUTOFF))


@dataclass(frozen=True, kw_only=True)
class CoarseToFine:
    """Block matching down a pyramid, then a few Gauss-Newton steps on each of its levels."""

    coarsest: int = MIN_SIZE  # the fewest cells a side, once they are wider than FINE_SPACING
    finest_match: int = 2  # the smallest cells, in pixels, that blocks are matched on
    steps: int = 2  # at most, on each level but the last, whose one step leads on to the solver's
    iterations: int = 5  # of conjugate gradients, in each step
    relaxation: float = 1.0  # the most that a step is lengthened by
    settled: float = 0.0  # cells; a level ends after a step whose longest parts are shorter
    smooth: float = 0.0  # a DEEP frame skips the last level if its cutoff is no higher than this
    data: FrameDifference = FrameDifference(photometric=False, whiten=False)
    prior: FractionalBrownian = _Searching()
    # A frame with one level is padded by half its side, which is room enough for any trend.
    lone_prior: FractionalBrownian = FractionalBrownian(free_trends=False, varying=False)

    @property
    def careful(self) -> "CoarseToFine":
        """With free trends, which a quick search leaves out. Its borders would undo a repair."""
        return replace(self, prior=CoarseToFine.prior)

    def _spacings(self, size: Size) -> list[int]:
        spacings = [2]
        while True:
            fewest = MIN_SIZE if spacings[0] < FINE_SPACING else self.coarsest
            if min(size) < 2 * spacings[0] * fewest:
                return spacings
            spacings.insert(0, 2 * spacings[0])

    def _matched(self, levels: list[Level]) -> list[Level]:
        # A level smaller than a window reaches no further than the next one.
        window = WINDOW[len(levels[0].cover)]
        large = [level for level in levels if min(level.cover) >= window] or levels[-1:]
        return [level for level in large if level.spacing >= self.finest_match] or large[:1]

    def descend(
        self, frames: Frames, spacing: int, flow: Tensor, steps: int, repaired: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The flow after up to so many Gauss-Newton steps on one level, and its cutoff."""
        level = frames.coarse(spacing)
        term = BoundDifference(self.data, frames, level.grid, lambda: level)
        prior = self.prior if len(self._spacings(frames.size)) > 1 else self.lone_prior
        prior = _Blending(free_trends=prior.free_trends) if repaired else prior
        stage = Stage(
            steps=steps,
            iterations=self.iterations,
            fit=Fit.EVERY_STEP,
            relaxation=self.relaxation,
            settled=self.settled * spacing,
            length=_longest,
        )
        found = solve_map(term, prior, flow, level.grid, [stage])
        return found.mean, found.spectrum.cutoff

    def refine(self, frames: Frames, flow: Tensor, widest: float) -> Tensor:
        """A flow on the last level, after Gauss-Newton steps alone, from cells up to `widest`."""
        torus = frames.coarse(2).grid.torus
        for spacing in (n for n in self._spacings(frames.size) if n <= max(widest, 2)):
            flow = resample_locally(flow, torus, torus := frames.coarse(spacing).grid.torus)
            flow = self.careful.descend(frames, spacing, flow, LONE_STEPS)[0]
        return flow

    def __call__(self, frames: Frames, initial: Tensor | None, report: Report) -> Start:
        spacings = self._spacings(frames.size)
        if initial is not None:
            spacings = spacings[-2:]  # coarser levels would wipe out the detail of a warm start
        levels = [frames.coarse(spacing) for spacing in spacings]
        flow, torus = frames.start(initial, levels[0].grid), levels[0].grid.torus
        for level in self._matched(levels):
            flow = match_blocks(level, resample_locally(flow, torus, level.grid.torus))
            torus = level.grid.torus
        cutoff = None
        for level in levels:
            flow, torus = resample_locally(flow, torus, level.grid.torus), level.grid.torus
            steps = self.steps if level is not levels[-1] else 1 if len(levels) > 1 else LONE_STEPS
            if level is not levels[-1] or cutoff is None or min(frames.size) < DEEP:
                flow, cutoff = self.descend(frames, level.spacing, flow, steps)
            elif (detailed := cutoff > self.smooth).any():
                stepped, cutoff = self.descend(frames, level.spacing, flow, steps)
                flow = stepped if detailed.all() else stepped.where(detailed, flow)
            report(SHARE_OF_WORK / level.spacing)
        return Start(flow, levels[-1].grid, frames, cutoff)


@dataclass(frozen=True)
class BetterStart:
    """What `search` finds, unless `data` prefers the caller's guess, or no motion at all.

    A search that compares grey levels is misled by frames that only `data` knows how to compare.
    """

    search: Search
    data: Term

    def __call__(self, frames: Frames, initial: Tensor | None, report: Report) -> Start:
        grid, start = frames.grid(1), self.search(frames, initial, report)
        found, guess = (
            resample(start.flow, start.grid.torus, grid.torus),
            frames.start(initial, grid),
        )
        # A flow that carries every pixel out of the frame leaves nothing to mismatch.
        overlap = sample_mean(inside(positions(grid.to_pixels(found)), frames.given[0]).float())
        starts = torch.where((overlap > LEAST_OVERLAP) | frames.periodic, found, guess), guess
        term, unused = self.data.bind(Binding(frames, grid)), torch.ones_like(overlap)
        costs: Any = [term.linearise(flow, unused).value for flow in starts]
        return Start(starts[bool(costs[1] < costs[0])], grid, frames)
