"""The evidence that a flow aligns two frames, against the alternative that they match by chance.

Each block of the aligned frames has some texture above the noise. A right flow makes the frames
share it, and a wrong one does not. So the log-odds of the first against the second are the shared
texture less half of what was expected. A block counts for at most about 1, however bright it is.

The search, `measured`, sequences and ensembles all judge a flow by this.
"""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.precision import TINY
from ..core.reductions import median
from ..core.shapes import axes_of, channel_mean, sample_mean, size_of, squared_length
from ..ops.grids.borders import shifted, surround
from ..ops.interpolation.warp import Aligned
from ..ops.spectral.filters import binomial_blur, block_mean, enlarge
from .regions import AREA, Box, decisive, pasted, wide_mean

SPACING, BLOCK = 2, 2  # the frames are compared on cells of this many pixels, in blocks of cells
OCTAVES = (1, 2, 4)  # the width of the cells of each band of detail, in those of the finest
# The share of their texture that frames are taken to keep under a right flow, at least. So no more
# than the rest passes for noise, or frames that are mostly misaligned would seem to be noisy.
LEAST_SHARED = 0.6
CHANCE = 0.3  # the share that a disc of unrelated texture rarely exceeds
TRUSTED = 0.75  # of the usual share, from which a block's match may be handed on
# Texture counts less if it is fainter than this share of the features nearby, as their halos are.
FAINT = 0.2
# A flow can be bent until any two images match in part. The odds of such a share grow with the
# bend in pixels by this factor, from the second number over the root of the blocks' count. They are
# as much higher in a coarser band, and if the power rises faster from band to band than particles'.
OVERFIT, LEAST_OVERFIT, PARTICLES_RISE = 2.0, 3.0, 1.5
DECISIVE = 1.8  # the log-odds against a line of blocks at which it fails; one particle gives less


def detail(frames: Tensor, periodic: bool) -> Tensor:
    """Each cell less the mean of its neighbours."""
    around = surround(frames, periodic)
    sides = [shifted(around, (axis, side)) for axis in axes_of(frames) for side in (-1, 1)]
    return frames.sub(reduce(torch.add, sides), alpha=1 / len(sides))


def _products(both: Tensor, valid: Tensor, periodic: bool) -> Tensor:
    first, second = detail(both, periodic).chunk(2)
    power = first.square().addcmul_(second, second).div_(2)
    return torch.stack([channel_mean(first * second), channel_mean(power)], 1).mul_(valid)


def moments_of(aligned: Aligned, periodic: bool) -> Tensor:
    """On the blocks: each band's product of the frames and their power, and then the valid share.

    Those of several pairs may be averaged.
    """
    both, valid = torch.cat(aligned[:2]), block_mean(aligned.valid, BLOCK)
    fine = block_mean(_products(both, aligned.valid, periodic), BLOCK)
    middle = _products(both := block_mean(both, BLOCK), valid, periodic)
    coarse = _products(block_mean(both, 2), block_mean(valid, 2), periodic)
    return torch.cat([fine, middle, enlarge(coarse, 2, size_of(valid)), valid], 1)


def power_and_mismatch(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The frames' mean square and half their squared difference, in the two finer bands."""
    power = moments[:, 1:2] + moments[:, 3:4]
    return power, power - moments[:, :1] - moments[:, 2:3]


def bends(flow: Tensor, periodic: bool) -> Tensor:
    """How far each vector of a flow on the blocks lies from the mean of its neighbours."""
    return surround(shifted(detail(flow, periodic)), False)


def typical(field: Tensor, counted: Tensor) -> Tensor:
    """The median of each channel over the `counted` blocks, from some thousands of them."""
    step, ndim = field[0, 0].numel() // 64**2 | 1, field.ndim - 2
    field, counted = (x.flatten(2)[..., ::step] for x in (field, counted))
    middle = median(field.where(counted, torch.nan)).nan_to_num()
    return middle.view(*middle.shape, *[1] * ndim)


def _ratio(upper: Tensor, lower: Tensor) -> Tensor:
    return sample_mean(upper) / (sample_mean(lower) + TINY)


def _each_band(upper: Tensor, lower: Tensor) -> Tensor:
    axes = axes_of(upper)
    return upper.sum(axes, keepdim=True) / (lower.sum(axes, keepdim=True) + TINY)


class Calibration(NamedTuple):
    """What is fitted to one pair. Flows are compared under the same."""

    noise: Tensor  # the power in each band that no flow makes the frames share
    floor: Tensor  # the power round each block below which texture counts less
    weights: Tensor  # of the bands; one that the frames share little of tells little
    usual: Tensor  # the share of the texture that a right flow makes them share
    overfit: Tensor  # the odds of a chance share: with no bend, and then for each pixel of one


class Evidence:
    """For the flow along which the `moments` were taken. Each field is (B, 1, *blocks).

    `flow` is given if it was fitted to these frames, so that its bends count against it. `pairs`
    is the number over which the moments were averaged.

    Attributes:
        shared, expected: the texture that the frames share, and that which they have.
        power, mismatch: as from `power_and_mismatch`.
        valid: the share of each block that lies in both frames.
    """

    def __init__(
        self,
        moments: Tensor,
        periodic: bool,
        flow: Tensor | None = None,
        calibration: Calibration | None = None,
        pairs: float = 1,
    ) -> None:
        local, self.periodic = binomial_blur(moments, periodic), periodic
        common, power, self.valid = local[:, :-1:2], local[:, 1::2], local[:, -1:]
        self.power, self.mismatch = power_and_mismatch(local)
        octaves = power.new_tensor(OCTAVES).view(-1, *[1] * (power.ndim - 2))
        noise = calibration.noise if calibration else self._noise(common, power, pairs)
        signal = (power - noise * self.valid).clamp_min_(0)
        if pairs > 1:  # the mean of many products shows texture that is far below the noise
            power = signal.lerp(power, pairs**-0.5)
        floor = calibration.floor if calibration else self._floor(power)
        scale = (power + floor).reciprocal_()
        weight = signal.mul_(scale) * (self.valid / octaves)
        shared, expected = (common * scale).mul_(weight), weight.mul_(signal)
        overfit = calibration.overfit if calibration else self._overfit(power)
        charge = self._charge(flow, overfit) / pairs * octaves
        shared -= (expected - shared).clamp_min_(0).mul_(charge).clamp_max_(4 * expected)
        weights = calibration.weights if calibration else self._weights(shared, expected)
        self.shared, self.expected = (x.mul_(weights).sum(1, True) for x in (shared, expected))
        self.overall = _ratio(self.shared, self.expected)
        usual = self.overall.clamp_min(LEAST_SHARED)
        self.calibration = calibration or Calibration(noise, floor, weights, usual, overfit)

    def _noise(self, common: Tensor, power: Tensor, pairs: float) -> Tensor:
        most = (1 - LEAST_SHARED / pairs**0.5) * _each_band(power.sqrt(), self.valid) ** 2
        return typical(power - common, self.seen).minimum(most)

    def _floor(self, power: Tensor) -> Tensor:
        """Features weigh more than the gaps between them, but glare does not decide alone."""
        root = power.sqrt()
        upper, lower = wide_mean(torch.cat([power * root, root], 1), self.periodic, 2).chunk(2, 1)
        blank = FAINT / 2 * _each_band(power, self.valid)
        return upper.clamp_min(0).div_(lower.clamp_min(TINY)).add_(blank).mul_(FAINT).add_(TINY)

    def _overfit(self, power: Tensor) -> Tensor:
        smooth = (_ratio(power[:, 1:2], power[:, :1]) / PARTICLES_RISE).clamp_min(1)
        least = LEAST_OVERFIT * power[0, 0].numel() ** -0.5
        return torch.cat([least * smooth, OVERFIT * smooth], 1)

    def _charge(self, flow: Tensor | None, overfit: Tensor) -> Tensor:
        """The odds of the share that the finest band of unrelated frames would have."""
        least, rate = overfit.split(1, 1)
        if flow is None:
            return least
        bend = wide_mean(squared_length(bends(flow, self.periodic), 1).sqrt(), self.periodic, 4)
        return least + rate * bend

    def _weights(self, shared: Tensor, expected: Tensor) -> Tensor:
        weights = _each_band(shared, expected).clamp(FAINT, 1).square()
        return weights / weights.amax(1, keepdim=True)

    def _mixed(self, other: "Evidence", mix: Callable[[Tensor, Tensor], Tensor]) -> "Evidence":
        mixed = Evidence.__new__(Evidence)
        mixed.periodic, mixed.calibration = self.periodic, self.calibration
        for name in ("shared", "expected", "power", "mismatch", "valid"):
            setattr(mixed, name, mix(getattr(self, name), getattr(other, name)))
        mixed.overall = _ratio(mixed.shared, mixed.expected)
        return mixed

    def where(self, chosen: Tensor, other: "Evidence") -> "Evidence":
        """This on the `chosen` blocks, and elsewhere an `other` under the same calibration."""
        return self._mixed(other, lambda own, others: own.where(chosen, others))

    def patched(self, box: Box, moments: Tensor) -> "Evidence":
        """With the `moments` along another flow in a `box` of the blocks."""
        calibration = self.calibration._replace(floor=self.calibration.floor[box])
        part = Evidence(moments, self.periodic, calibration=calibration)
        return self._mixed(part, lambda whole, new: pasted(new, box, whole))

    @property
    def seen(self) -> Tensor:
        """The blocks that lie in both frames, with their neighbours."""
        return self.valid > 0.9

    @property
    def correlation(self) -> Tensor:
        return 1 - self.mismatch / (self.power + TINY)

    @cached_property
    def odds(self) -> Tensor:
        return self.shared.addcmul(self.expected, self.calibration.usual, value=-0.5)

    @cached_property
    def crowding(self) -> Tensor:
        """About the share of the frame that texture covers, (B, 1, ...).

        A lone particle fills more blocks than one in a crowd, and tells no more.
        """
        return _ratio(self.expected, self.expected.square()) * _ratio(self.expected, self.valid)

    def share(self, scale: int = 1) -> Tensor:
        """How much of the texture is shared, over a disc that is `scale` times the usual one."""
        both = torch.cat([self.shared, self.expected], 1)
        shared, expected = wide_mean(both, self.periodic, scale).split(1, 1)
        return shared / expected.clamp_min(1 / AREA**2)

    def trusted(self) -> Tensor:
        """The blocks that match about as well as is usual."""
        excess = self.shared - TRUSTED * self.calibration.usual * self.expected
        return binomial_blur(excess, self.periodic) > 1 / AREA

    @cached_property
    def failed(self) -> Tensor:
        """The regions that chance explains better. Where there is too little to tell, none is."""
        lacking = wide_mean(CHANCE * self.expected - self.shared, self.periodic) > 1 / AREA
        return decisive(-self.odds, self.periodic, DECISIVE) | lacking & (self.odds < 0)
