"""Texture that stands still: a body at rest, or a static background under a fluid that moves.

The first is a rival of the flow. For the second, the frames without their background (the bare
frames) are a rival of the given ones.
"""

import torch
from torch import Tensor

from ...core.precision import TINY
from ...core.shapes import sample_mean, squared_length
from ...images.background import remove_static, static_background
from ...images.evidence import BLOCK, CHANCE, SPACING, Evidence, moments_of, typical
from ...images.regions import AREA, LINE, WIDE, decisive, strongest_line, wide_mean
from ...images.residual import bands_of, pull_of
from ...ops.spectral.filters import binomial_blur, close, dilate, enlarge, fill_gaps
from .candidate import MARGIN, Candidate
from .pyramid import CoarseToFine
from .repair import LARGE, ROUNDS, blended, repaired, repeats, share_of, turned
from .rivals import with_local_rivals

AT_REST = 0.1  # of its power, and of the frame's mean change: texture that changes less is at rest
UNEXPLAINED = 0.3  # of the change between the frames; a flow that leaves more may be held back
MOSTLY = 0.3  # of the blocks; if so many may be held back, a background may cover the whole frame
PULLED = 1.0  # the pull of the frames' difference from which a second motion is looked for
# Removing the background lowers the mismatch of any flow, by up to a third for pure noise. So the
# bare frames must match this many times better. Beside such places, its root will do.
HANDICAP = 2.0


def _near(field: Tensor, found: Candidate) -> Tensor:
    return binomial_blur(field, found.frames.periodic)


def _mismatch(found: Candidate) -> Tensor:
    return _near(found.evidence.mismatch, found)


def _at_rest(change: Tensor, power: Tensor) -> Tensor:
    """Lines of such blocks, and not a lone stuck particle."""
    usual = sample_mean(change)
    still = (change < AT_REST * power.minimum(2 * usual)) & (power > AT_REST / 2 * usual)
    return still & (strongest_line(still.to(power.dtype)) > LINE - 1.5)


def _background_blocks(found: Candidate, bare: Candidate, slowest: float) -> Tensor:
    """Where the `bare` frames match, and far better than the given ones do along `found`."""
    given, evidence, periodic = found.evidence, bare.evidence, found.frames.periodic
    left = _mismatch(found)
    ratio = _mismatch(bare) * given.valid / (left * evidence.valid + TINY)
    fast = (squared_length(bare.vectors, 1) > slowest**2) & (evidence.valid > 0.5)
    gain = torch.where(fast, -(HANDICAP * ratio + TINY).log().clamp(-1, 1), -1)
    gain *= evidence.expected.maximum(given.expected) * left / (left + typical(left, given.seen) + TINY)
    # Frames of dye, less the darker one, correlate by up to a half along any fast flow.
    matches = fast & (wide_mean(evidence.expected * (evidence.correlation - 0.45), periodic) > 0)
    sure = decisive(gain, periodic, 1.5) & matches
    sure &= dilate(decisive(evidence.odds, periodic, 1 / evidence.crowding), MARGIN)
    likely = matches & (ratio < HANDICAP**-0.5) & dilate(evidence.odds > 2 / AREA, 1)
    return close(likely & dilate(sure, round(2 * WIDE)), round(WIDE))


def with_static(search: CoarseToFine, found: Candidate) -> Candidate:
    """`found`, at rest where the texture is, and on frames that have lost their background."""
    given, periodic = found.frames, found.frames.periodic
    moments = moments_of(found.level.pair.unmoved(), periodic)
    rest = Evidence(moments, periodic, calibration=found.evidence.calibration)
    change, power = _near(rest.mismatch, found), _near(rest.power, found)
    covered, still = change < (1 - CHANCE) * power, _at_rest(change, power)
    if (stopped := still & found.apart(0)).any():
        flow = blended(search, given, found.moved_to(found.vectors * ~stopped).flow)
        found = Candidate.of(given, flow.where(share_of(stopped) > 0, found.flow))
    left = _mismatch(found)
    doubted = covered & (left > UNEXPLAINED * change)
    held = covered & (left > UNEXPLAINED * change + HANDICAP * typical(left, rest.seen))
    held &= _near(held.to(left.dtype), found) > 0.6
    mostly = share_of(doubted) > MOSTLY
    wanted = held | doubted & mostly
    if still.any():
        wanted |= found.evidence.failed() & dilate(still, 2 * MARGIN)
    wanted &= wanted.sum((1, 2, 3), keepdim=True) > LINE
    given.covered = wanted.any((1, 2, 3))
    if not wanted.any():
        return found
    background = static_background(given)
    bare = given.without(background.layer)
    slowest = background.slowest
    del background
    wanted &= ~repeats(bare)
    frames, static, flow = given, torch.zeros_like(wanted), found.flow
    for done in range(ROUNDS - 1):
        rival = Candidate.of(bare, flow)
        if not done and mostly.any():
            rival = turned(search, rival, mostly)
            pulled = sample_mean(pull_of(bands_of(found.level.align(flow), periodic))) > PULLED
            if (pulled := mostly & (pulled | (slowest == 0))).any():
                rival = Candidate.of(bare, search.refine(bare, rival.flow, 4).where(pulled, rival.flow))
        if (failed := dilate(wanted, 1) & ~rival.evidence.trusted()).any():
            rival = with_local_rivals(rival, failed)
        new = _background_blocks(found, rival, slowest) & ~static & (share_of(wanted) > 0)
        new &= new.sum((1, 2, 3), keepdim=True) > LINE
        if not done:
            new &= ~mostly | (share_of(new) > 10 * LARGE)
        if not new.any():
            break
        static |= new
        del frames  # the last round's, before their successors take as much memory
        share = _near(static.to(flow.dtype), found)
        frames = remove_static(given, enlarge(share, SPACING * BLOCK, given.size))
        moved = static & found.apart(rival.vectors)
        vectors = rival.vectors.where(moved | static & mostly, found.vectors)
        # Between the tracers of a covered frame, the given flow is that of the background.
        known = static | ~doubted | (share_of(moved) < MOSTLY)
        mixed = found.moved_to(fill_gaps(vectors, known.to(flow.dtype))).flow
        flow = blended(search, frames, mixed).where(share_of(new) > 0, flow)
        if not (wanted := wanted & (share_of(new) > LARGE)).any():
            break
        found = Candidate.of(given, flow)
    if frames is given:
        return found
    return repaired(search, Candidate.of(frames, flow))
