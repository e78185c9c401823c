"""A search that finds where another one has gone wrong, and mends it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.shapes import squared_length
from ...images.background import remove_still, still_layer
from ...images.blocks import match_blocks
from ...images.frames import Frames, Level
from ...images.patches import PITCH
from ...ops.grids.borders import fade_out
from ...ops.interpolation.resample import resample_locally
from ...ops.spectral.filters import binomial_blur, block_mean, close, dilate, enlarge, fill_gaps
from .matches import HOLE, Change, Survey, Verdict, change_of, judge, survey, without_still
from .propagation import APART, Growth
from .pyramid import DEEP, CoarseToFine, Report, Start

SPACING = 2  # pixels a cell, on the level at which patches are matched
SMALLEST = 48  # pixels a side; a smaller frame holds too few patches to tell right from wrong
FLAWLESS = 0.7  # the correlation above which only still texture could be hiding a failure
FEWEST = 3  # patches that fail, or that lose still texture; fewer are more likely chance
LARGE = 0.005  # of the patches; a change to fewer is left for the solver to blend in
WIDE = 2  # patches; growth from its sides crosses a failed region that holds no such radius
MOSTLY = 0.3  # of the patches; if so many are doubted, still texture may cover the whole frame
PROMISING = 0.04  # the share of a trial's proposals that must move, for a quick search to mend
SEED_PITCH = 3  # patches between those that try the shifts of block matching
CLUSTER = 0.6  # the share of the patches around a moved one that must move too, or it is chance
MARGIN = 2  # patches round a mended one, within which those with no match are interpolated
# For each further round, the share of the patches that the last must have changed. The second
# mends what the first left beside bodies, and the rest serve frames that were mostly wrong.
FURTHER = (LARGE, 0.03, 0.03)
STEPS = 2  # of Gauss-Newton after each, which blend the mended flow with the rest


def _exceeds(patches: Tensor, share: float = 0.0) -> Tensor:
    """For each sample, whether these are more than a few patches, and than a `share` of all."""
    return patches.sum((1, 2, 3), keepdim=True) >= max(FEWEST, share * patches[0].numel())


def _seeds(verdict: Verdict) -> Tensor:
    """A lattice of patches, over the regions that growth from the sides may not reach."""
    lost = dilate(~dilate(verdict.trusted, WIDE) & verdict.failed, WIDE) & ~verdict.trusted
    lost |= verdict.doubted & _exceeds(verdict.doubted, MOSTLY)
    seeds, some = torch.zeros_like(lost), slice(1, None, SEED_PITCH)
    seeds[..., some, some] = lost[..., some, some]
    return seeds


def _guesses(level: Level, flow: Tensor) -> Tensor:
    """The shifts that block matching finds at the patches, when it starts from no flow."""
    shifts = match_blocks(level, torch.zeros_like(flow))
    return block_mean(resample_locally(shifts, level.grid.torus, level.cells, level.cover), PITCH)


def _grow(
    levels: Sequence[Level],
    flow: Tensor,
    found: Survey,
    change: Change,
    wanted: Tensor,
    seeded: bool,
) -> tuple[Tensor, Tensor]:
    """`flow` with the matches that grow in the samples `wanted`, and the patches that they move."""
    verdict, level = judge(found, change), levels[0]
    seeds = _seeds(verdict) & wanted & seeded
    guesses = _guesses(levels[-1], flow) if seeds.any() else found.vectors
    grown, matched = found.vectors.clone(), verdict.trusted.to(flow.dtype)
    for sample in wanted.nonzero()[:, 0].tolist():
        growth = Growth(levels, sample, found, change, verdict)
        (index,) = seeds[sample].flatten().nonzero().T
        growth.run(index, F.pad(guesses[sample].flatten(1).T[index, :, None], (0, 2)))
        grown[sample] = growth.motion[:, :, 0].T.reshape(grown.shape[1:])
        matched[sample] = growth.mismatch.isfinite().view(growth.shape)
    distance = squared_length(grown - found.vectors, 1).sqrt()
    moved = distance > APART
    moved &= dilate(binomial_blur(moved.to(flow.dtype), False) > CLUSTER, 2)
    if not moved.any():
        return flow, moved
    # A few patches at rest, amid others that moved, are scratches that outshine their particles.
    islands = close(moved, HOLE) & ~moved & ~found.fast
    matched *= ~islands
    replaced = dilate(moved, MARGIN) & (~verdict.trusted | (distance > 0)) | islands
    correction = enlarge(fill_gaps(grown, matched), PITCH, level.cover) - found.flow
    correction *= enlarge(replaced.to(flow.dtype), PITCH, level.cover)
    correction = fade_out(correction, level.cells.shape)
    return flow + resample_locally(correction, level.cells, level.grid.torus), moved


@dataclass(frozen=True)
class Mending:
    """`search`, then growth into the regions that do not match. Volumes get `search` alone.

    With `still`, the still layer is removed wherever the frames then match far better. A change
    to no more than the `tolerated` share is left for the solver to blend in.
    """

    search: CoarseToFine
    still: bool = True
    tolerated: float = 0.0  # the share of the patches that may fail unmended, on large frames

    def _needs_mending(self, verdict: Verdict, tolerated: float) -> Tensor:
        mostly_doubted = _exceeds(verdict.doubted, MOSTLY)
        return _exceeds(verdict.failed, tolerated) | (mostly_doubted & self.still)

    def _mend(self, start: Start) -> Start:
        given, flow = start.frames, start.flow
        tolerated = self.tolerated if min(given.size) >= DEEP else 0.0
        levels, frames = [given.coarse(SPACING)], given
        found = survey(levels[0], flow)
        if not (found.visible & (found.correlation < FLAWLESS)).any() and not self.still:
            return start
        change = change_of(levels[0])
        verdict = judge(found, change)
        wanted = self._needs_mending(verdict, tolerated)
        if tolerated:
            # Noise fails patches too, and there growth would only confirm the flow.
            for sample in (wanted & ~_exceeds(verdict.failed, MOSTLY)).nonzero()[:, 0].tolist():
                wanted[sample] = Growth(levels, sample, found, change, verdict).trial() > PROMISING
        if not wanted.any():
            return start
        if self.still:
            levels.append(given.without(still_layer(given)).coarse(SPACING))

        def on_all_levels(found: Survey) -> Survey:
            return without_still(found, levels[1]) if self.still else found

        still, found = found.still, on_all_levels(found)
        for done, following in enumerate((*FURTHER, math.inf)):
            flow, changed = _grow(levels, flow, found, change, wanted, seeded=not done)
            if changed.any():
                found = on_all_levels(survey(levels[0], flow))
            revised = (found.still != still) & _exceeds(found.still != still) & wanted
            if revised.any():
                still, changed = still ^ revised, changed | revised
                change = change._replace(resting=change.resting & ~still)
                share = enlarge(still.to(flow.dtype), SPACING * PITCH, given.size)
                del frames  # the last round's, before their successors take as much memory
                frames = remove_still(given, share)
            if (large := _exceeds(changed, max(LARGE, tolerated))).any():
                blended = self.search.descend(frames.coarse(SPACING), flow, STEPS)[0]
                flow = torch.where(large, blended, flow)
            wanted = _exceeds(changed, max(following, tolerated))
            if not wanted.any():
                break
            found = on_all_levels(survey(levels[0], flow))
        return start._replace(flow=flow, frames=frames)

    def __call__(self, frames: Frames, initial: Tensor | None, report: Report) -> Start:
        start = self.search(frames, initial, report)
        if len(frames.size) != 2 or min(frames.size) < SMALLEST:
            return start
        return self._mend(start)
