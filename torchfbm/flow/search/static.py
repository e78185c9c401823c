"""Texture that stands still: a body at rest, or a static background under a fluid that moves.

The first is a rival of the flow. For the second, the frames without their background (the bare
frames) are a rival of the given ones.
"""

import torch
from torch import Tensor

from ...core.precision import TINY
from ...core.shapes import sample_mean, squared_length
from ...images.background import SLOW, bare_frames, remove_static
from ...images.correlation import WIDEST, centre_of
from ...images.evidence import (
    BLOCK,
    LEAST_SHARED,
    SPACING,
    TRUSTED,
    typical,
)
from ...images.regions import AREA, LINE, WIDE, decisive, wide_mean
from ...images.residual import second_motion
from ...images.rest import AT_REST
from ...ops.interpolation.warp import Aligned
from ...ops.spectral.filters import binomial_blur, close, dilate, enlarge, fill_gaps
from .candidate import HANDICAP, LARGE, MARGIN, MOSTLY, Candidate, share_of
from .pyramid import CoarseToFine
from .repair import blended, is_lost, repaired, repeats, turned
from .rivals import with_local_rivals

LOCKED = 0.15  # pixels; a flow that is slower may be that of a background
PULLED = 1.0  # the pull of the frames' difference from which a second motion is looked for
LOST_AND_DOUBTED = 0.05  # of the blocks; a lost flow may have stuck to a background on so few
BARE = 0.45  # the correlation that bare frames of dye reach along a flow, and against it too


def _near(field: Tensor, found: Candidate) -> Tensor:
    return binomial_blur(field, found.frames.periodic)


def _several(blocks: Tensor) -> Tensor:
    """The `blocks` of each sample that has more than a line of them; fewer are chance."""
    return blocks & (blocks.sum((1, 2, 3), keepdim=True) > LINE)


def _suspects(found: Candidate) -> tuple[Tensor, Tensor]:
    """The blocks where static texture may hold the flow back, and those where it stands out."""
    (doubted, held), still, dtype = found.unexplained(), found.level.rest.still, found.vectors.dtype
    seeds = still | (wide_mean(held.to(dtype), found.frames.periodic) > TRUSTED)
    seeds |= _several(held & found.evidence.failed)
    if not seeds.any():  # lost particles leave such blocks too, but here and there
        return doubted, seeds
    held &= dilate(seeds, LINE) & (_near(held.to(dtype), found) > LEAST_SHARED)
    held |= found.evidence.failed & dilate(still, 2 * MARGIN)  # a body outshines the fluid
    return doubted, _several(held)


def _background_blocks(found: Candidate, bare: Candidate) -> Tensor:
    """Where the `bare` frames match, and far better than the given ones do along `found`."""
    given, evidence, periodic = found.evidence, bare.evidence, found.frames.periodic
    left = _near(given.mismatch, found)
    ratio = _near(evidence.mismatch, found) * given.valid / (left * evidence.valid + TINY)
    fast = (squared_length(bare.vectors, 1) > bare.frames.slowest**2) & (evidence.valid > 0.5)
    texture = evidence.expected.maximum(given.expected)
    texture *= left / (left + typical(left, given.seen) + TINY)
    gain = torch.where(fast, -(HANDICAP * ratio + TINY).log().clamp(-1, 1), -1) * texture
    matches = fast & (wide_mean(evidence.expected * (evidence.correlation - BARE), periodic) > 0)
    # A thin region must also have changed the flow, or it may be just the side of a jet.
    sure = found.apart(bare.vectors) & decisive(gain, periodic, 1.0)
    sure = (sure | (wide_mean(gain, periodic) > 3 / AREA)) & matches
    if not sure.any():
        return sure
    sure &= dilate(decisive(evidence.odds, periodic, 1 / evidence.crowding), MARGIN)
    likely = matches & (ratio < HANDICAP**-0.5) & (evidence.odds > 2 / AREA)
    # A body and a calm fluid are still throughout. Dense scratches are so only along their lines.
    calm = dilate(~dilate(~found.level.rest.still, 1), 2)
    return _several(close(likely & dilate(sure, round(2 * WIDE)) & ~calm, round(WIDE)))


def _whole_frame(
    search: CoarseToFine, found: Candidate, bare: Candidate, doubted: Tensor
) -> Candidate:
    """The flow of the `bare` frames, for samples whose given flow may be the background's."""
    wanted = doubted.any((1, 2, 3), keepdim=True)
    rival = turned(search, bare, wanted)
    # On a lone pair's bare frames any slow flow seems fast, so the given ones must hint at it.
    if bare.frames.slowest and (hinted := found.frames.covered) is not None:
        wanted &= hinted.view_as(wanted)
    if wanted.any():
        flow = search.refine(bare.frames, rival.flow, 2 * SPACING)
        rival = Candidate.of(bare.frames, flow.where(wanted, rival.flow))
    if rival is bare:
        return bare
    return with_local_rivals(rival, dilate(doubted, 1) & ~rival.evidence.trusted())


def _uncover(
    search: CoarseToFine, found: Candidate, doubted: Tensor, held: Tensor, static: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The blocks with a background beyond the `static` ones, the vectors, and the `held` blocks.

    The bare frames live only in here, since they take as much memory as those that follow them.
    """
    bare = bare_frames(found.frames)
    if not static.any():
        usable = ~repeats(bare)  # a grid that hardly moves leaves a grid, which matches a step away
        doubted, held = doubted & usable, held & usable
    rival, new, vectors = Candidate.of(bare, found.flow), torch.zeros_like(held), found.vectors
    if not static.any() and doubted.any():
        whole = _whole_frame(search, found, rival, doubted)
        new = _background_blocks(found, whole)
        covers = (share_of(new) > MOSTLY * share_of(doubted)) & (share_of(doubted) > 0)
        new, held = new & covers, held.where(~covers, doubted)
        # Between the tracers, the given flow is that of the background.
        filled = fill_gaps(whole.vectors.where(new, vectors), (new | ~doubted).to(vectors.dtype))
        vectors = filled.where(covers, vectors)
    if (local := held & (share_of(new) == 0)).any():
        rival = with_local_rivals(rival, dilate(local, 1) & ~rival.evidence.trusted())
        more = _several(_background_blocks(found, rival) & ~static) & (share_of(local) > 0)
        moved = (more | static) & found.apart(rival.vectors) & (share_of(more) > 0)
        new, vectors = new | more, rival.vectors.where(moved, vectors)
    return new, vectors, held


def _without_background(
    search: CoarseToFine, found: Candidate, doubted: Tensor, held: Tensor
) -> Candidate:
    given = found.frames
    frames, static, flow = given, torch.zeros_like(held), found.flow
    for _ in range(2):
        new, vectors, held = _uncover(search, found, doubted, held, static)
        if not new.any():
            break
        static |= new
        del frames  # the last round's, before their successors take as much memory
        share = enlarge(_near(static.to(flow.dtype), found), SPACING * BLOCK, given.size)
        frames = remove_static(given, share)
        flow = blended(search, frames, found.moved_to(vectors).flow).where(share_of(new) > 0, flow)
        if not (held := held & (share_of(new) > LARGE)).any():
            break
        found = Candidate.of(given, flow)
    if frames is given:
        return found
    return repaired(search, Candidate.of(frames, flow), wanted=share_of(static) > MOSTLY)


def _shows_second_motion(found: Candidate) -> Tensor:
    """For each sample, from the middle of its frames."""
    aligned = Aligned(*(centre_of(x, 2 * WIDEST) for x in found.level.align(found.flow)))
    signs = second_motion(aligned, found.frames.periodic)
    return (sample_mean(signs.pull) > PULLED) | (sample_mean(signs.dragged) > AT_REST)


def at_rest(search: CoarseToFine, found: Candidate, tolerated: float) -> Candidate:
    """`found`, at rest where the texture is, if that is more than the `tolerated` share."""
    still = found.level.rest.still
    stopped = still & found.apart(0)
    if not (wanted := share_of(stopped) > tolerated).any():
        return found
    found = found.moved_to(found.vectors * ~(stopped & wanted))
    if not (large := wanted & (share_of(stopped) > LARGE)).any():
        return found
    flow = blended(search, found.frames, found.flow)
    found = Candidate.of(found.frames, flow.where(large, found.flow))
    # The blend lets a straight wall's glare creep along itself. Over a reflection it is faster.
    creeping = still & found.apart(0) & (squared_length(found.vectors, 1) < SLOW**2)
    return found.moved_to(found.vectors * ~(creeping & large))


def with_static(search: CoarseToFine, found: Candidate, was_lost: Tensor) -> Candidate:
    """`found`, or a better flow on frames that have lost their background.

    A slow fluid that loses particles is doubted too, so it takes more to try the whole frame: the
    search is lost, its flow is at rest, or the frames hint at a second motion. A quick search does
    not look for that, nor for small regions. One that `was_lost` before its repair counts as lost
    if that has put doubted blocks at rest.
    """
    frames, (doubted, held) = found.frames, _suspects(found)
    lost = is_lost(found) | was_lost & (share_of(doubted & ~found.apart(0)) > LOST_AND_DOUBTED)
    doubted &= share_of(doubted) > torch.where(lost, LOST_AND_DOUBTED, MOSTLY)
    frames.covered = doubted.any((1, 2, 3))
    if frames.covered.any():
        speed2 = typical(squared_length(found.vectors, 1), doubted)
        hinted = speed2 > (2 * SLOW) ** 2
        if not frames.quick:
            hinted |= _shows_second_motion(found)
        frames.covered &= hinted.flatten()
        doubted &= hinted | lost | (speed2 < LOCKED**2) | (frames.ambiguous is not None)
    held &= not frames.quick
    if not (doubted | held).any():
        return found
    return _without_background(search, found, doubted, held)
