"""Doubts: signs in the aligned frames that a vector may be wrong by pixels, though they match.

The posterior knows only the motions near the flow. Each sign here stands for a rival that is not
near it, and that the frames cannot rule out. Below its threshold a sign adds nothing, so ordinary
pairs keep their error bars. From twice that, it adds the variance of such a rival.
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.precision import TINY
from ...core.shapes import squared_length
from ...images.agreement import Agreement
from ...images.evidence import BLOCK, SPACING, TRUSTED, bends
from ...images.regions import AREA, WIDE, strongest_line, wide_mean
from ...images.residual import bands_of, changing_stripes, second_motion
from ...ops.spectral.filters import binomial_blur, block_mean, local_mean
from .constants import DOUBTS, Doubt

WIDEST = 5.0  # pixels of std; a search seldom takes a rival that lies three times as far off
# From this share of its surroundings in doubt, a block's std grows, to so many pixels at most. The
# walls and the thick sheets of ordinary pairs put up to a tenth in doubt.
WIDESPREAD, FARTHEST = 0.2, 16.0
JUMPS = ("between", "torn", "lost")
ASIDE = 0.3  # of a bend's square, which counts for both components: a jump may hide one in either
BENT = 0.002  # the squared bend, in pixels², from which stripes are doubted across as well
CROWDED = 0.004  # what a torn bend counts in a crowd of particles, against one between lone ones
LONG_LINE = 21  # blocks; along so many, a missed jet leaves several sparse particles unmatched
LEAST_NOISE = 0.001  # of the frames' power; interpolation alone leaves as much unmatched


class Sign(NamedTuple):
    """On the evidence's blocks: its `strength`, and the `scale` of its rival's variance."""

    strength: Tensor
    scale: Tensor | float = 1.0

    def variance(self, doubt: Doubt) -> Tensor:
        ramp = (self.strength / doubt.threshold - 1).clamp(0, 1)
        return (doubt.variance * self.scale * ramp.square()).clamp_max(WIDEST**2)


def variance_of(signs: dict[str, Sign], doubts: dict[str, Doubt] = DOUBTS) -> Tensor:
    """That of the widest doubt at each block, since several signs may tell of one rival."""
    return reduce(torch.maximum, (sign.variance(doubts[name]) for name, sign in signs.items()))


def doubt_of(signs: dict[str, Sign], periodic: bool) -> Tensor:
    """The variance that the `signs` add. A motion that is unseen all around may be of any size.

    A jump is no such sign, since the flow on either side of it is seen.
    """
    unseen = variance_of({name: sign for name, sign in signs.items() if name not in JUMPS})
    share = wide_mean((unseen > 1).to(unseen.dtype), periodic, 4)
    std = FARTHEST * ((share - WIDESPREAD) / (1 - WIDESPREAD)).clamp(0, 1)
    return variance_of({name: signs[name] for name in JUMPS}).maximum(unseen).maximum(std.square())


def _held(agreement: Agreement) -> Tensor:
    """A right flow leaves noise or lost particles, which fade in the wider bands. Dye does not."""
    totals = agreement.moments.sum((2, 3), keepdim=True)
    fine, _, coarse = (totals[:, 1::2] - totals[:, :-1:2]).split(1, 1)
    slow = 1 / (1 + wide_mean(squared_length(agreement.flow, 1), agreement.periodic))
    return slow * coarse / (fine + LEAST_NOISE * totals[:, 1::2].sum(1, True) + TINY)


def unseen_motion(agreement: Agreement) -> dict[str, Sign]:
    """A background drags the flow by up to its whole length, and stripes hide one direction."""
    periodic = agreement.periodic
    bands, signs = bands_of(agreement.aligned, periodic), {}
    stripes = {"fine_stripes": bands[0].stripes(), "stripes": bands[1].stripes()}
    if not agreement.pooled:  # an ensemble's frames are mere overlays, and have no background
        second = second_motion(agreement.aligned, periodic, bands)
        signs["pulled"] = Sign(second.pull, second.pull_misfit)
        signs["dragged"] = Sign(second.dragged, second.drag_misfit.clamp_max(1))
        signs["held"] = Sign(_held(agreement))
        unmoved = agreement.frames.coarse(SPACING).pair.unmoved()
        stripes["changing_stripes"] = changing_stripes(unmoved, periodic)
    bend = wide_mean(bends(agreement.flow, periodic).square(), periodic)
    for name, across in stripes.items():
        coherence = squared_length(across, 1).sqrt()
        cosine = across[:, :1] / (coherence + TINY)
        along = torch.cat([1 - cosine, 1 + cosine], 1) / 2
        # If the motion across the stripes bends, an error along them misplaces it too.
        along += ASIDE * ((bend * (1 - along)).sum(1, True) / BENT).clamp(0, 1)
        # Beside one line, such as a wall's, other texture soon shows the motion again.
        extent = wide_mean(coherence.square(), periodic, 2).square()
        signs[name] = Sign(binomial_blur(coherence, periodic), along * extent)
    return signs


def jumps(agreement: Agreement) -> dict[str, Sign]:
    """A jump in the flow may lie anywhere between two particles, or where the frames mismatch."""
    evidence, periodic = agreement.evidence, agreement.periodic
    bent = bends(agreement.flow, periodic)
    # A smooth layer bends too, but alike from block to block. A kink does not.
    bend, kink = (x + ASIDE * x.sum(1, True) for x in (bent**2, bends(bent, periodic) ** 2))
    near, kink = local_mean(torch.cat([bend, kink], 1), None, WIDE / 2, periodic).chunk(2, 1)
    fields = torch.cat([bend, evidence.shared, evidence.expected], 1)
    bend, shared, expected = wide_mean(fields, periodic).split([2, 1, 1], 1)
    unmatched = (1 - shared / (expected.clamp_min(0) + 1 / AREA)).clamp(0, 1)
    sparse = (1 - evidence.crowding.clamp_max(1)) ** 2
    line = strongest_line(binomial_blur(agreement.shortfall(TRUSTED), periodic), LONG_LINE)
    return {
        "between": Sign(kink * sparse, near.clamp_min(0).sqrt()),
        "torn": Sign(bend * unmatched * (sparse + CROWDED), bend.clamp_min(0).sqrt()),
        "lost": Sign(binomial_blur(line, periodic)),
    }


def overshoot(agreement: Agreement, bandwidth: Tensor) -> dict[str, Sign]:
    """Without a lone pair's background, any slow particle seems to move by about its diameter."""
    frames = agreement.frames
    if frames.static is None or not frames.slowest:
        return {}
    speed2 = wide_mean(squared_length(agreement.flow, 1), agreement.periodic).clamp_min(TINY)
    share = block_mean(frames.static, SPACING * BLOCK).clamp(0, 1)
    if share.shape[2:] != speed2.shape[2:]:
        share = torch.nn.functional.interpolate(share, speed2.shape[2:])
    return {"overshot": Sign(speed2.rsqrt() / bandwidth.view(-1, 1, 1, 1), share * speed2)}


def signs_of(agreement: Agreement, bandwidth: Tensor) -> dict[str, Sign]:
    """For a plane flow. `bandwidth` is the images', in radians per pixel."""
    return jumps(agreement) | unseen_motion(agreement) | overshoot(agreement, bandwidth)
