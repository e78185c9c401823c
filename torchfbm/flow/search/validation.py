"""Vector validation: find where a search has gone wrong, and repair it from the neighbours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.shapes import squared_length
from ...images.background import remove_static, static_background
from ...images.blocks import match_blocks
from ...images.frames import Frames, Level
from ...images.patches import PITCH
from ...ops.grids.borders import fade_out
from ...ops.interpolation.resample import resample_locally
from ...ops.spectral.filters import binomial_blur, block_mean, close, dilate, enlarge, fill_gaps
from .matches import (
    HOLE,
    Change,
    Matches,
    Validity,
    change_of,
    match_patches,
    validate,
    without_static,
)
from .propagation import APART, Propagation
from .pyramid import DEEP, CoarseToFine, Report, Start

SPACING = 2  # pixels a cell, on the level at which patches are matched
SMALLEST = 48  # pixels a side; a smaller frame holds too few patches to tell right from wrong
FLAWLESS = 0.7  # the correlation above which only static texture could be hiding a failure
FEWEST = 3  # patches that fail, or that lose static texture; fewer are more likely chance
LARGE = 0.005  # of the patches; a change to fewer is left for the solver to blend in
WIDE = 2  # patches; propagation from its sides crosses a failed region that holds no such radius
MOSTLY = 0.3  # of the patches; if so many are doubted, static texture may cover the whole frame
PROMISING = 0.04  # the share of a trial's proposals that must move, for a quick search to repair
SEED_PITCH = 3  # patches between those that try the shifts of block matching
CLUSTER = 0.6  # the share of the patches around a moved one that must move too, or it is chance
MARGIN = 2  # patches round a repaired one, within which those with no match are interpolated
# For each further round, the share of the patches that the last must have changed. The second
# repairs what the first left beside bodies, and the rest serve frames that were mostly wrong.
FURTHER = (LARGE, 0.03, 0.03)
STEPS = 2  # of Gauss-Newton after each, which blend the repaired flow with the rest


def _exceeds(patches: Tensor, share: float = 0.0) -> Tensor:
    """For each sample, whether these are more than a few patches, and than a `share` of all."""
    return patches.sum((1, 2, 3), keepdim=True) >= max(FEWEST, share * patches[0].numel())


def _seeds(validity: Validity) -> Tensor:
    """A lattice of patches, over the regions that propagation from the sides may not reach."""
    lost = dilate(~dilate(validity.trusted, WIDE) & validity.failed, WIDE) & ~validity.trusted
    lost |= validity.doubted & _exceeds(validity.doubted, MOSTLY)
    seeds, some = torch.zeros_like(lost), slice(1, None, SEED_PITCH)
    seeds[..., some, some] = lost[..., some, some]
    return seeds


def _guesses(level: Level, flow: Tensor) -> Tensor:
    """The shifts that block matching finds at the patches, when it starts from no flow."""
    shifts = match_blocks(level, torch.zeros_like(flow))
    return block_mean(resample_locally(shifts, level.grid.torus, level.cells, level.cover), PITCH)


def _propagate(
    levels: Sequence[Level],
    flow: Tensor,
    found: Matches,
    change: Change,
    wanted: Tensor,
    seeded: bool,
) -> tuple[Tensor, Tensor]:
    """`flow` with the matches that spread in the samples `wanted`, and the patches they move."""
    validity, level = validate(found, change), levels[0]
    seeds = _seeds(validity) & wanted & seeded
    guesses = _guesses(levels[-1], flow) if seeds.any() else found.vectors
    grown, matched = found.vectors.clone(), validity.trusted.to(flow.dtype)
    for sample in wanted.nonzero()[:, 0].tolist():
        propagation = Propagation(levels, sample, found, change, validity)
        (index,) = seeds[sample].flatten().nonzero().T
        propagation.run(index, F.pad(guesses[sample].flatten(1).T[index, :, None], (0, 2)))
        grown[sample] = propagation.motion[:, :, 0].T.reshape(grown.shape[1:])
        matched[sample] = propagation.mismatch.isfinite().view(propagation.shape)
    distance = squared_length(grown - found.vectors, 1).sqrt()
    moved = distance > APART
    moved &= dilate(binomial_blur(moved.to(flow.dtype), False) > CLUSTER, 2)
    if not moved.any():
        return flow, moved
    # A few patches at rest, amid others that moved, are scratches that outshine their particles.
    islands = close(moved, HOLE) & ~moved & ~found.fast
    matched *= ~islands
    replaced = dilate(moved, MARGIN) & (~validity.trusted | (distance > 0)) | islands
    correction = enlarge(fill_gaps(grown, matched), PITCH, level.cover) - found.flow
    correction *= enlarge(replaced.to(flow.dtype), PITCH, level.cover)
    correction = fade_out(correction, level.cells.shape)
    return flow + resample_locally(correction, level.cells, level.grid.torus), moved


@dataclass(frozen=True)
class Validation:
    """`search`, then propagation into the regions that do not match. Volumes get `search` alone.

    With `static`, the static background is removed wherever the frames then match far better. A
    change to no more than the `tolerated` share is left for the solver to blend in.
    """

    search: CoarseToFine
    static: bool = True
    tolerated: float = 0.0  # the share of the patches that may fail unrepaired, on large frames

    def _needs_repair(self, validity: Validity, tolerated: float) -> Tensor:
        mostly_doubted = _exceeds(validity.doubted, MOSTLY)
        return _exceeds(validity.failed, tolerated) | (mostly_doubted & self.static)

    def _repair(self, start: Start) -> Start:
        given, flow = start.frames, start.flow
        tolerated = self.tolerated if min(given.size) >= DEEP else 0.0
        levels, frames = [given.coarse(SPACING)], given
        found = match_patches(levels[0], flow)
        if not (found.visible & (found.correlation < FLAWLESS)).any() and not self.static:
            return start
        change = change_of(levels[0])
        validity = validate(found, change)
        wanted = self._needs_repair(validity, tolerated)
        if tolerated:
            # Noise fails patches too, and there propagation would only confirm the flow.
            for sample in (wanted & ~_exceeds(validity.failed, MOSTLY)).nonzero()[:, 0].tolist():
                wanted[sample] = (
                    Propagation(levels, sample, found, change, validity).trial() > PROMISING
                )
        if not wanted.any():
            return start
        if self.static:
            levels.append(given.without(static_background(given)).coarse(SPACING))

        def on_all_levels(found: Matches) -> Matches:
            return without_static(found, levels[1]) if self.static else found

        static, found = found.static, on_all_levels(found)
        for done, following in enumerate((*FURTHER, math.inf)):
            flow, changed = _propagate(levels, flow, found, change, wanted, seeded=not done)
            if changed.any():
                found = on_all_levels(match_patches(levels[0], flow))
            revised = (found.static != static) & _exceeds(found.static != static) & wanted
            if revised.any():
                static, changed = static ^ revised, changed | revised
                change = change._replace(resting=change.resting & ~static)
                share = enlarge(static.to(flow.dtype), SPACING * PITCH, given.size)
                del frames  # the last round's, before their successors take as much memory
                frames = remove_static(given, share)
            if (large := _exceeds(changed, max(LARGE, tolerated))).any():
                blended = self.search.descend(frames, SPACING, flow, STEPS, repaired=True)[0]
                flow = torch.where(large, blended, flow)
            wanted = _exceeds(changed, max(following, tolerated))
            if not wanted.any():
                break
            found = on_all_levels(match_patches(levels[0], flow))
        return start._replace(flow=flow, frames=frames)

    def __call__(self, frames: Frames, initial: Tensor | None, report: Report) -> Start:
        start = self.search(frames, initial, report)
        if len(frames.size) != 2 or min(frames.size) < SMALLEST:
            return start
        return self._repair(start)
