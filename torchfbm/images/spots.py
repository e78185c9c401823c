"""Gaussian spots on a stack of plane frames: their image, and its derivatives.

A spot is the product of a profile along x and one along y, and is drawn in a square window of a few
pixels. The spots' axis comes last in every tensor, so that each operation runs along it.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.precision import LOG_NEGLIGIBLE
from ..core.shapes import Size

LEAST_VARIANCE = 0.02  # pixels², of the Gaussian itself; a narrower one hides inside one pixel
APERTURE_STEP = 0.05  # of aperture⁴, for a finite difference

VALUE, SHIFT, WIDEN = range(3)  # a profile, and its derivatives by its centre and its log width
# A spot's derivatives by x, y, log width and flux, as sums of products of a y and an x profile.
DERIVATIVES = (
    ((VALUE, SHIFT),),
    ((SHIFT, VALUE),),
    ((VALUE, WIDEN), (WIDEN, VALUE)),
    ((VALUE, VALUE),),
)


def profiles(offsets: Tensor, width: Tensor, aperture: float) -> tuple[Tensor, Tensor, Tensor]:
    """A Gaussian of unit area, averaged over `aperture` pixels round each of the `offsets`.

    `width` is the standard deviation after that averaging. Both derivatives follow the value.
    """
    scale = (2 * (width.square() - aperture**2 / 12).clamp_min(LEAST_VARIANCE)).rsqrt()
    low, high = ((offsets + side * aperture / 2).mul_(scale) for side in (-1, 1))
    value = high.erf().sub_(low.erf()).div_(2 * aperture)
    below, above = (x.square().neg_().clamp_min_(LOG_NEGLIGIBLE).exp_() for x in (low, high))
    unit = scale / (aperture * math.sqrt(math.pi))
    widen = low.mul_(below).addcmul_(high, above, value=-1).mul_(2 * unit * scale * width**2)
    return value, below.sub_(above).mul_(unit), widen


class Shape(NamedTuple):
    """What all spots have in common."""

    aperture: float = 1.0  # pixels a side, over which a pixel gathers light
    aspect: float = 0.0  # added to the log width along x, and taken from that along y


class Windows:
    """n spots on frames of `size` pixels, each in a window of `side` pixels round its centre.

    `spots` is (4, frames, n): x, y, log width and flux. The windows are visited a row at a time,
    which keeps the work within the processor's cache.
    """

    def __init__(self, spots: Tensor, shape: Shape, side: int, size: Size, periodic: bool) -> None:
        centres, self.flux, self.shape = spots[:2, :, None], spots[3], shape
        self.side, self.size, self.periodic = side, size, periodic
        steps = torch.arange(side, dtype=spots.dtype, device=spots.device)[:, None]
        first = (centres - (side - 1) / 2).round()
        stretch = spots.new_tensor([shape.aspect, -shape.aspect]).view(2, 1, 1)
        self._widths = (spots[2] + stretch).exp()[:, :, None]
        self._offsets, pixels = (first - centres) + steps, first + steps
        limits = spots.new_tensor(size[::-1]).view(2, 1, 1, 1)
        if periodic:
            pixels = pixels % limits
        within = pixels.clamp_min(0).clamp_max_(limits - 1)
        top = pixels[1, :, :1].clamp(-side, size[0]).long() + side
        self._index = (top * size[1] + within[0].long()).flatten(1)  # of each window's first row
        self._seen = pixels.eq_(within)
        lines = profiles(self._offsets, self._widths, shape.aperture)
        self.x, self.y = zip(*(line.mul_(self._seen) for line in lines), strict=True)

    def _add_up(self, *products: tuple[Tensor, Tensor]) -> Tensor:
        """The frames that hold each spot's sum of `products` of a y and an x profile."""
        (height, width), side, ((y0, x0), *others) = self.size, self.side, products
        frames, line = x0.new_zeros(len(x0), height + 2 * side, width), torch.empty_like(x0)
        for row in range(side):
            torch.mul(x0, y0[:, row, None], out=line)
            for y, x in others:
                line.addcmul_(x, y[:, row, None])
            frames[:, row:].flatten(1).scatter_add_(1, self._index, line.flatten(1))
        if self.periodic:
            frames[:, side : 2 * side] += frames[:, -side:]
        return frames[:, side:-side]

    def _down_columns(self, frames: Tensor, weights: Sequence[Tensor]) -> list[Tensor]:
        """The sums over each window's rows, (frames, side, n), with each y profile as `weights`."""
        rim = frames[:, : self.side]  # it continues a periodic frame, and others give it no weight
        frames, line = torch.cat([rim, frames, rim], 1), torch.empty_like(self.x[VALUE])
        sums = [torch.zeros_like(line) for _ in weights]
        for row in range(self.side):
            torch.gather(frames[:, row:].flatten(1), 1, self._index, out=line.flatten(1))
            for total, profile in zip(sums, weights, strict=True):
                total.addcmul_(line, profile[:, row, None])
        return sums

    def draw(self) -> Tensor:
        return self._add_up((self.y[VALUE] * self.flux[:, None], self.x[VALUE]))

    def push(self, change: Tensor) -> Tensor:
        """How `draw` answers to a small `change`, (4, frames, n), of x, y, log width and flux."""
        x, y, widen = (change[:3] * self.flux)[:, :, None]
        row = (self.x[VALUE] * change[3, :, None]).addcmul_(self.x[SHIFT], x)
        column = (self.y[SHIFT] * y).addcmul_(self.y[WIDEN], widen)
        return self._add_up(
            (self.y[VALUE], row.addcmul_(self.x[WIDEN], widen)), (column, self.x[VALUE])
        )

    def pull(self, frames: Tensor) -> Tensor:
        """The transpose of `push`."""
        rows, sums = self._down_columns(frames, self.y), []
        for (y, x), *others in DERIVATIVES:
            products = rows[y] * self.x[x]
            for y, x in others:
                products.addcmul_(rows[y], self.x[x])
            sums.append(products.sum(1))
        pulled = torch.stack(sums)
        pulled[:3] *= self.flux
        return pulled

    def by_widths(self) -> tuple[Tensor, Tensor]:
        """The derivatives of `draw` by the log of all widths along x, and along y."""
        y, widened = (self.y[line] * self.flux[:, None] for line in (VALUE, WIDEN))
        return self._add_up((y, self.x[WIDEN])), self._add_up((widened, self.x[VALUE]))

    def by_aperture(self) -> Tensor:
        """The derivative of `draw` by the aperture⁴, in which it is about linear."""
        wider = (self.shape.aperture**4 + APERTURE_STEP) ** 0.25
        x, y = profiles(self._offsets, self._widths, wider)[VALUE].mul_(self._seen)
        scale = self.flux[:, None] / APERTURE_STEP
        return self._add_up(
            (self.y[VALUE] * scale, x.sub_(self.x[VALUE])),
            (y.sub_(self.y[VALUE]).mul_(scale), self.x[VALUE]),
        )

    def gram(self, weights: Tensor | None = None) -> Tensor:
        """Each spot's own block, (4, 4, frames, n), of `pull(weights * push(·))`.

        Without `weights` the sums over rows and columns part, and are much quicker.
        """
        pairs = list(combinations_with_replacement((VALUE, SHIFT, WIDEN), 2))
        down, across = ([line[i] * line[j] for i, j in pairs] for line in (self.y, self.x))
        if weights is None:
            down, across = ([line.sum(1, keepdim=True) for line in axis] for axis in (down, across))
        else:
            down = self._down_columns(weights, down)
        gram = self.flux.new_zeros(4, 4, *self.flux.shape)
        for i, j in combinations_with_replacement(range(4), 2):
            for (y0, x0), (y1, x1) in product(DERIVATIVES[i], DERIVATIVES[j]):
                y, x = (pairs.index((min(two), max(two))) for two in ((y0, y1), (x0, x1)))
                gram[i, j] += (down[y] * across[x]).sum(1)
            gram[j, i] = gram[i, j]
        gram[:3] *= self.flux
        gram[:, :3] *= self.flux
        return gram

    def light_on(self, frames: Tensor) -> Tensor:
        """The sum of `frames` under each spot, weighted by the share of its light on each pixel."""
        return (self._down_columns(frames, [self.y[VALUE]])[0] * self.x[VALUE]).sum(1)
