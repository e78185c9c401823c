"""What the aligned frames of a plane pair still tell of motions that the flow does not have.

Lost particles and noise leave a difference that points nowhere. A second motion leaves one that
pulls the flow, or that lies along one direction. Stripes leave none when they slide along
themselves.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.precision import TINY
from ..core.shapes import channel_mean, sample_mean, size_of, squared_length
from ..ops.interpolation.warp import Aligned
from ..ops.spectral.filters import binomial_blur, block_mean, enlarge, local_mean
from .evidence import BLOCK, FAINT, SPACING, detail
from .regions import wide_mean

TILE = 8  # blocks a side, over which a pull must hold to stand out from chance
LEAST_MISFIT = 0.8  # pixels²; a second motion that leaves less moves no vector by a pixel
SLIGHT = 0.04  # pixels; a pull by as little is the interpolation's, however sure it is
NEAR = 2.0  # the standard deviation of a window, in blocks for stripes and in tiles for a pull


def _over(upper: Tensor, lower: Tensor) -> Tensor:
    """A ratio that falls to 0 where the frames are blank."""
    return upper / (lower.clamp_min(0) + FAINT / 4 * sample_mean(lower).abs() + TINY)


class Band:
    """One octave of the detail of `both` aligned frames, with `factor` cells to a block.

    Its results are on the evidence's blocks.
    """

    def __init__(self, both: Tensor, valid: Tensor, factor: int, periodic: bool) -> None:
        first, second = detail(both, periodic).chunk(2)
        self.factor, self.periodic = factor, periodic
        self.difference, self.inside = second - first, binomial_blur(valid, periodic) > 0.99
        self.slopes = self._slopes(first.lerp(second, 0.5))
        power = binomial_blur(channel_mean(first.square() + second.square())[:, None], periodic)
        self.weight = self.inside / (power + sample_mean(power) + TINY)  # it evens out the contrast
        self.size = tuple(-(-n // factor) for n in size_of(both))

    def _slopes(self, field: Tensor) -> tuple[Tensor, ...]:
        return torch.gradient(field, spacing=SPACING * BLOCK / self.factor, dim=(-1, -2))

    def _blocks(self, weight: Tensor, *products: Tensor) -> Tensor:
        return block_mean(torch.stack([*map(channel_mean, products)], 1).mul_(weight), self.factor)

    @cached_property
    def _texture(self) -> Tensor:
        x, y = self.slopes
        return channel_mean(x.square().addcmul_(y, y))[:, None]

    @cached_property
    def _difference_tensor(self) -> tuple[Tensor, Tensor, Tensor]:
        return _structure(*self._slopes(self.difference))

    def pull(self) -> Tensor:
        """The mean squared z-score of the difference's pull on the flow, less the 1 of chance."""
        pulls = [channel_mean(self.difference * slope) for slope in self.slopes]
        pull, side = torch.stack(pulls, 1).mul_(self.weight), TILE * self.factor
        fields = pull, squared_length(pull, 1), self._texture * self.weight
        mean, spread, texture = (block_mean(x, side) for x in fields)
        known = spread / (spread + FAINT * sample_mean(spread) + TINY)
        scores = squared_length(mean, 1) / (spread / side**2 + (SLIGHT * texture) ** 2 + TINY)
        return enlarge(local_mean(scores - 1, known, NEAR, self.periodic), TILE, self.size)

    def misfit(self) -> Tensor:
        """About the squared displacement, in pixels, that would leave such a difference."""
        sums = self._blocks(self.weight, self.difference.square(), self._texture)
        return _over(*wide_mean(sums, self.periodic, 2).split(1, 1)).clamp_min_(0)

    def one_way(self) -> Tensor:
        """The coherence of the difference's direction, from 0 to 1."""
        sums = wide_mean(self._blocks(self.weight, *self._difference_tensor), self.periodic, 2)
        return _over(squared_length(sums[:, :2], 1).sqrt(), sums[:, 2:])

    def stripes(self) -> Tensor:
        """The direction across the texture that both frames show, at twice its angle: (B, 2, ...).

        Its length is that direction's coherence, from 0 to 1.
        """
        pairs = zip(_structure(*self.slopes), self._difference_tensor, strict=True)
        *parts, trace = (own.sub_(noise, alpha=0.25) for own, noise in pairs)
        sums = self._blocks(
            self.inside, *parts, trace.add_(self._difference_tensor[2], alpha=FAINT)
        )
        return _over(*local_mean(sums, None, NEAR, self.periodic).split([2, 1], 1))


def _structure(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From a field's slopes: the two anisotropic parts of its structure tensor, and the trace."""
    xx, yy = x.square(), y.square()
    return xx - yy, 2 * x * y, xx + yy


def changing_stripes(unmoved: Aligned, periodic: bool) -> Tensor:
    """As `Band.stripes`, for what changes between the frames. No static background is in that."""
    change = binomial_blur(unmoved[1] - unmoved[0], periodic)
    parts = torch.stack([*map(channel_mean, _structure(*torch.gradient(change, dim=(-1, -2))))], 1)
    sums = block_mean(parts.mul_(binomial_blur(unmoved.valid, periodic) > 0.99), BLOCK)
    return _over(*wide_mean(sums, periodic, 2).split([2, 1], 1))


def bands_of(aligned: Aligned, periodic: bool) -> tuple[Band, Band]:
    """The two finest octaves."""
    both, valid = torch.cat(aligned[:2]), aligned.valid
    coarser = block_mean(both, BLOCK), block_mean(valid, BLOCK)
    return Band(both, valid, BLOCK, periodic), Band(*coarser, 1, periodic)


class SecondMotion(NamedTuple):
    """Signs of it, and the squared displacement in pixels that each leaves open."""

    pull: Tensor  # a background whose texture differs from the tracers' pulls one band or both
    pull_misfit: Tensor
    dragged: Tensor  # a like texture pulls neither way, but leaves a shift along a slow flow
    drag_misfit: Tensor


def second_motion(
    aligned: Aligned, periodic: bool, bands: tuple[Band, Band] | None = None
) -> SecondMotion:
    fine, middle = bands or bands_of(aligned, periodic)
    speed2 = wide_mean(block_mean(squared_length(aligned.flow, 1), BLOCK), periodic)
    misfit = fine.misfit()
    dragged = fine.one_way() * misfit / (misfit + speed2 + LEAST_MISFIT / 8)
    beyond = (middle.misfit() - LEAST_MISFIT).clamp_min(0)
    return SecondMotion(fine.pull() + middle.pull(), beyond, dragged, misfit)
