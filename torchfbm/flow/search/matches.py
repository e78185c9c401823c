"""How well a flow matches a plane pair, patch by patch, and on which patches it can be trusted.

Each field here has one entry a patch, (B, ·, rows, columns), unless it says otherwise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.shapes import channel_mean, sample_mean, squared_length
from ...images.background import HANDICAP, SLOW
from ...images.frames import Level
from ...images.patches import LEAST_VALID, PITCH, match_of
from ...ops.interpolation.resample import resample_locally
from ...ops.interpolation.warp import Aligned
from ...ops.spectral.filters import binomial_blur, block_mean, close, dilate

# A match must have a correlation near that of the pair's good ones. Strong static texture gives
# that to any slow flow, so it must explain most of what changes between the frames.
TYPICAL = 0.6  # the quantile of the correlation that stands for a good match
LEAST_CORRELATION = 0.5  # for any match; chance rarely gives more
NOISE = 2.0  # times the median mismatch, which any match may leave unexplained
# Each bar is a share of the typical correlation, and a share of the change that may be left.
TRUSTED = 0.8, 0.15  # a given match that passes can hand its motion on
ACCEPTED = 0.55, 0.5  # a propagated match that passes is kept
FAILED = 0.5, 0.25  # a given match that does not pass is worth the cost of a repair
# In noisy frames a patch may fail by chance, so its surroundings must be poor too: this many times
# further below the typical correlation than the lower quartile is, or else under this share of it.
SCATTERS, LOST_CORRELATION = 3.0, 0.4
RESTING = 0.1  # of a patch's power, and of the mean change: if it changes less, it is at rest
RESTING_NEIGHBOURS = 0.5  # the share of those around that must be too, unlike a mere gap
COVERED = 0.3  # the correlation with no flow, above which a patch may hold static texture
HOLE = 1  # patches; in such a hole in the static background, the particles are too faint
# Scratches come in crowds. Within this many patches of clear ones, a smaller gain is believed.
STATIC_REACH, NEAR_HANDICAP = 3, 1.4
BLANK = 0.02  # of the frames' unit power; a patch with less has nothing to match


class Matches(NamedTuple):
    flow: Tensor  # on the level's cells
    vectors: Tensor
    correlation: Tensor
    mismatch: Tensor
    visible: Tensor  # in both frames, and not blank
    static: Tensor  # where the frames match far better without their static background

    @property
    def fast(self) -> Tensor:
        return squared_length(self.vectors, 1) > SLOW**2


class Change(NamedTuple):
    """What the frames show with no flow at all."""

    mismatch: Tensor
    resting: Tensor
    covered: Tensor


class Validity(NamedTuple):
    """Which patches to trust, and the limits on correlation and mismatch for a new match."""

    trusted: Tensor
    failed: Tensor
    doubted: Tensor  # it explains so little of the change that static texture may be holding it
    least_correlation: Tensor
    most_mismatch: Tensor


def _moments(aligned: Aligned) -> Tensor:
    frame0, frame1, valid, _ = aligned
    counted = frame0 * valid
    products = counted * frame1, counted * frame0, frame1.square().mul_(valid), valid
    return torch.cat([block_mean(channel_mean(each)[:, None], PITCH) for each in products], 1)


def _windowed(moments: Tensor, level: Level) -> tuple[Tensor, ...]:
    return binomial_blur(moments, level.grid.periodic).split(1, 1)


def match_patches(level: Level, flow: Tensor) -> Matches:
    flow = resample_locally(flow, level.grid.torus, level.cells, level.cover)
    moments = _windowed(_moments(level.pair.align(flow)), level)
    visible = (moments[3] > LEAST_VALID) & (moments[1].minimum(moments[2]) > BLANK)
    static = torch.zeros_like(visible)
    return Matches(flow, block_mean(flow, PITCH), *match_of(*moments), visible, static)


def without_static(found: Matches, bare: Level) -> Matches:
    """`found`, but from the `bare` frames (no static background) where they match far better."""
    correlation, mismatch = match_of(*_windowed(_moments(bare.pair.align(found.flow)), bare))
    better = found.fast & (HANDICAP * mismatch < found.mismatch)
    confirmed = better & (correlation > LEAST_CORRELATION)
    likely = found.fast & (NEAR_HANDICAP * mismatch < found.mismatch)
    return found._replace(
        correlation=torch.where(better, correlation, found.correlation),
        mismatch=torch.where(better, HANDICAP * mismatch, found.mismatch),
        static=close(likely & dilate(confirmed, STATIC_REACH), HOLE),
    )


def change_of(level: Level) -> Change:
    moments = _moments(level.pair.unmoved())
    correlation, mismatch = match_of(*_windowed(moments, level))
    power = moments[:, 1:2] + moments[:, 2:3]
    calm = power - 2 * moments[:, :1] < RESTING * power.minimum(sample_mean(mismatch))
    calm &= power > 2 * BLANK
    neighbours = binomial_blur(calm.to(power.dtype), level.grid.periodic)
    return Change(mismatch, calm & (neighbours > RESTING_NEIGHBOURS), correlation > COVERED)


def _quantile(field: Tensor, share: float) -> Tensor:
    values = field.flatten(1)
    return values.kthvalue(max(round(share * values.shape[1]), 1)).values.view(-1, 1, 1, 1)


def validate(found: Matches, change: Change) -> Validity:
    typical, noise = _quantile(found.correlation, TYPICAL), NOISE * _quantile(found.mismatch, 0.5)
    trusted, accepted, failed = (
        (share * typical, left * change.mismatch + noise)
        for share, left in (TRUSTED, ACCEPTED, FAILED)
    )
    good = (found.correlation > trusted[0].clamp_min(LEAST_CORRELATION)) & (
        found.mismatch < trusted[1]
    )
    wider = binomial_blur(found.correlation, False)
    chance = (typical - SCATTERS * (typical - _quantile(wider, 0.25))).maximum(
        LOST_CORRELATION * typical
    )
    bad = (found.correlation < failed[0]) & (wider < chance)
    bad |= change.covered & (found.mismatch > failed[1])
    moving = found.visible & ~change.resting
    return Validity(
        good | change.resting,
        bad & moving,
        change.covered & ~found.fast & (found.mismatch > ACCEPTED[1] * change.mismatch) & moving,
        accepted[0].clamp_min(LEAST_CORRELATION).expand_as(good),
        accepted[1],
    )
