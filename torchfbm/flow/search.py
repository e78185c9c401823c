"""The search: a first flow that is within a gradient's reach of the true one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..core.shapes import Size, sample_mean
from ..ops.flow_grid import FlowGrid
from ..ops.resample import resample
from ..ops.warp import inside, positions
from ..priors.base import Prior
from ..priors.fbm import FractionalBrownian
from ..solvers.gauss_newton import gauss_newton_step
from ..terms.autograd import AutogradData
from ..terms.frame_difference import FrameDifference
from ..terms.frames import MIN_SIZE, Frames, Level
from .fitting import fit_prior
from .matching import WINDOW, match_blocks

FINE_SPACING = 8  # pixels; levels up to here may be as small as any frame
LONE_STEPS = 3  # on the coarse level of frames so small that they have only one
LEAST_OVERLAP = 0.5  # of the frame; a search that keeps less within it has run away
SHARE_OF_WORK = 0.4  # about what the search takes of a solve, for progress reports


Report = Callable[[float], None]


class Search(Protocol):
    def __call__(
        self, frames: Frames, grid: FlowGrid, initial: Tensor | None, report: Report
    ) -> Tensor:
        """A flow on `grid`. `initial` is the caller's guess, on the frames' pixels."""


@dataclass(frozen=True, kw_only=True)
class CoarseToFine:
    """Block matching down a pyramid, then a few Gauss-Newton steps on each of its levels."""

    coarsest: int = MIN_SIZE  # the fewest cells a side, once they are wider than FINE_SPACING
    finest_match: int = 2  # the smallest cells, in pixels, that blocks are matched on
    steps: int = 2  # on each level
    iterations: int = 5  # of conjugate gradients, in each step
    data: FrameDifference = FrameDifference(photometric=False)
    prior: Prior = FractionalBrownian(free_trends=False)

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

    def __call__(
        self, frames: Frames, grid: FlowGrid, initial: Tensor | None, report: Report
    ) -> Tensor:
        spacings = self._spacings(frames.size)
        if initial is not None:
            spacings = spacings[-2:]  # coarser levels would wipe out the detail of a warm start
        terms = [self.data.on_level(frames.coarse(spacing)) for spacing in spacings]
        torus = terms[0].level.grid.torus
        flow = frames.start(initial, terms[0].level.grid)
        for level in self._matched([term.level for term in terms]):
            flow = match_blocks(level, resample(flow, torus, level.grid.torus))
            torus = level.grid.torus
        for term in terms:
            flow, torus = resample(flow, torus, term.level.grid.torus), term.level.grid.torus
            for _ in range(self.steps if len(terms) > 1 else LONE_STEPS):
                model, _, _, resolvent = fit_prior(term, self.prior, flow)
                flow = gauss_newton_step(model, resolvent, self.iterations).value
            report(SHARE_OF_WORK / term.level.spacing)
        return resample(flow, torus, grid.torus)


@dataclass(frozen=True)
class BetterStart:
    """What `search` finds, unless `data` prefers the caller's guess, or no motion at all.

    A search that compares grey levels is misled by frames that only `data` knows how to compare.
    """

    search: Search
    data: AutogradData

    def __call__(
        self, frames: Frames, grid: FlowGrid, initial: Tensor | None, report: Report
    ) -> Tensor:
        cost = self.data.bind(frames)
        found, guess = self.search(frames, grid, initial, report), frames.start(initial, grid)
        # A flow that carries every pixel out of the frame leaves nothing to mismatch.
        overlap = sample_mean(inside(positions(grid.to_pixels(found)), frames.given[0]).float())
        starts = torch.where((overlap > LEAST_OVERLAP) | frames.periodic, found, guess), guess
        return min(starts, key=lambda flow: float(cost.with_gradient(grid.to_pixels(flow))[0]))
