"""Frames that are stored finer than their cells, so that each move is a single linear lookup.

Three times finer, such a lookup is about as exact as a cubic spline.
"""

import math
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.cache import cached
from ...core.shapes import Size, axes_of, size_of
from ...core.strips import LEAST_ROWS, allocate, row_strips
from ..grids.borders import surround
from ..grids.torus import Torus, extent, pixel_grid, vector_grid
from ..spectral.filters import block_mean
from .banded import Border, Kernel, filter_along, section
from .warp import Aligned


class FineImages:
    """The sum of `layers`, filtered by `kernel` onto cells `factor` times finer, row by row.

    They span `size` pixels, for which the frames are mirrored, or else wrap round.
    """

    def __init__(
        self, layers: list[Tensor], kernel: Kernel, factor: int, size: Size, periodic: bool
    ) -> None:
        self.layers, self.kernel, self.factor, self.size = layers, kernel, factor, size
        self.borders: list[Border] = [n if periodic else "mirror" for n in size]
        self.shape = (*layers[0].shape[:2], *(factor * n for n in size))

    def _fine(self, x: Tensor, axis: int, count: int, start: int = 0) -> Tensor:
        border = self.borders[axis]
        return filter_along(
            x, axis, self.kernel, count * self.factor, border, self.factor, start=start
        )

    def rows(self, start: int, stop: int) -> Tensor:
        """What these pixels of the first axis become."""
        (first, *others), reach = axes_of(self.layers[0]), self.kernel.reach
        ends = start - reach, stop + reach, self.borders[0]
        x = reduce(torch.add, (section(layer, first, *ends) for layer in self.layers))
        for axis in reversed(others):
            x = self._fine(x, axis, self.size[axis])
        return self._fine(x, first, stop - start, reach)

    def whole(self) -> Tensor:
        strips = row_strips(self.layers[0], self.size[0], self.factor ** len(self.size))
        if len(strips) == 1:
            return self.rows(0, self.size[0])
        images = allocate(self.layers[0], self.shape)
        for start, stop in strips:
            images[:, :, self.factor * start : self.factor * stop] = self.rows(start, stop)
        return images


def _centres(
    cover: Size, start: int, stop: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Those of some rows of cells, in grid_sample's coordinates."""
    lines = [(torch.arange(n, dtype=dtype, device=device) + 0.5) * (2 / n) - 1 for n in cover]
    return vector_grid([lines[0][start:stop], *lines[1:]])[None]


_cached_centres = cached(_centres)


@cached
def _steps(
    cells: Torus, cover: Size, before: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Each frame's move for a pixel of flow, in grid_sample's coordinates: (2, 1, d, 1, ...)."""
    lengths = [n * spacing for n, spacing in zip(cover, cells.spacing, strict=True)][::-1]
    steps = [[2 * share / length for length in lengths] for share in (-before, 1 - before)]
    return torch.tensor(steps, dtype=dtype, device=device).view(2, 1, -1, *[1] * len(cover))


@cached
def _outermost(size: Size, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The first and last samples along each axis, in grid_sample's coordinates."""
    last = torch.tensor([1 - 1 / n for n in size[::-1]], dtype=dtype, device=device)
    last = last.view(1, -1, *[1] * len(size))
    return -last, last


def _read(field: Tensor, at: Tensor, periodic: bool, extended: bool) -> Tensor:
    """A periodic `field` has a margin of one sample. Another is 0 outside, or is `extended`."""
    if periodic:
        at = ((at + 1) % 2 - 1) * (1 - 2 / extent(field))
    elif extended:  # as border padding does, which Apple's GPUs long lacked
        at = at.clamp(*_outermost(size_of(field), at.dtype, at.device))
    return F.grid_sample(field, at.movedim(1, -1), align_corners=False)


class OversampledPair:
    """Two batches of `images`, joined, that span the first `cover` of a torus's `cells`.

    `support` is 1 on the cells to use, if not all, and `before` the share of a displacement that
    lies before the flow's cells.
    """

    least_rows = LEAST_ROWS  # of a strip

    def __init__(
        self,
        images: Tensor,
        cells: Torus,
        cover: Size,
        support: Tensor | None,
        before: float,
        periodic: bool,
    ) -> None:
        self.cover, self.periodic = cover, periodic
        self.images = surround(images, True) if periodic else images
        self.steps = _steps(cells, cover, before, images.dtype, images.device)
        self.half = images.new_tensor(cover[::-1]).view(1, -1, *[1] * len(cover)) / 2
        if support is not None:
            support = surround(support, True) if periodic else support
            support = support.expand(len(images), *support.shape[1:])
        self.support = support

    def align(self, flow: Tensor) -> Aligned:
        """Resample both frames along `flow`, which has a vector in pixels for each cell."""
        like, rows = (flow.dtype, flow.device), self.cover[0]
        strips = row_strips(flow, rows, 2, self.least_rows)
        if len(strips) == 1 or self.images.requires_grad:
            return Aligned(*self._look_up(_cached_centres(self.cover, 0, rows, *like), flow), flow)
        channels = self.images.shape[1]
        whole = [allocate(flow, (len(flow), n, *self.cover)) for n in (channels, channels, 1)]
        for start, stop in strips:
            found = self._look_up(_centres(self.cover, start, stop, *like), flow[:, :, start:stop])
            for field, strip in zip(whole, found, strict=True):
                field[:, :, start:stop] = strip
        return Aligned._make([*whole, flow])

    def align_from(self, first: Size, flow: Tensor) -> Aligned:
        """`align` on a box of the cells, which starts at the `first` and has the `flow`'s size."""
        cells = pixel_grid(size_of(flow), flow.dtype, flow.device) + 0.5
        centres = (cells + flow.new_tensor(first[::-1]).view_as(self.half)) / self.half - 1
        return Aligned(*self._look_up(centres, flow), flow)

    def unmoved(self) -> Aligned:
        """`align` with no flow. On images twice as fine, that is a mean over each cell."""
        flow = self.half.new_zeros(()).expand(len(self.images) // 2, len(self.cover), *self.cover)
        doubled = size_of(self.images) == tuple(2 * n for n in self.cover)
        if self.periodic or self.support is not None or not doubled:
            return self.align(flow)
        first, second = block_mean(self.images, 2).chunk(2)
        return Aligned(first, second, torch.ones_like(flow[:, :1]), flow)

    def align_at(self, sample: int, cells: Tensor, flow: Tensor) -> Aligned:
        """The same for one sample, at any points, (d, ...), given in cells from the corner."""
        pair = slice(sample, None, len(self.images) // 2)
        return Aligned(*self._look_up(cells / self.half - 1, flow[None], pair), flow[None])

    def _valid(self, at: Tensor, samples: slice) -> Tensor:
        if self.support is not None:
            return torch.mul(
                *_read(self.support[samples], at, self.periodic, extended=False).chunk(2)
            )
        if self.periodic:
            return torch.ones_like(at[: len(at) // 2, :1])
        # Like a lookup of ones, it falls to 0 over the cell that lies across each border.
        ramps = (torch.maximum(*at.abs().chunk(2)) * -self.half).add_(self.half + 0.5).clamp_(0, 1)
        return reduce(torch.mul, ramps.split(1, 1))

    def _frames(self, at: Tensor, samples: slice) -> Tensor:
        return _read(self.images[samples], at, self.periodic, extended=True)

    def _look_up(
        self, centres: Tensor, flow: Tensor, samples: slice = slice(None)
    ) -> tuple[Tensor, Tensor, Tensor]:
        at = torch.addcmul(centres, self.steps, flow).flatten(0, 1)
        first, second = self._frames(at, samples).chunk(2)
        return first, second, self._valid(at, samples)


class RemadePair(OversampledPair):
    """For images that are too large to store: each move makes them again, a strip at a time.

    They must not be periodic.
    """

    least_rows = 96  # a thinner strip would be mostly margin

    def __init__(
        self, fine: FineImages, cells: Torus, cover: Size, support: Tensor | None, before: float
    ) -> None:
        super().__init__(fine.layers[0], cells, cover, support, before, periodic=False)
        self.fine = fine

    def _frames(self, at: Tensor, samples: slice) -> Tensor:
        count, across, down = self.fine.size[0], at[:, :-1], at[:, -1:]
        ends = down.detach().nan_to_num().clamp(-1, 1).aminmax()
        low, high = ((float(end) + 1) * count / 2 for end in ends)
        start, stop = max(math.floor(low) - 1, 0), min(math.ceil(high) + 1, count)
        down = (down * count + (count - start - stop)) / (stop - start)
        images = self.fine.rows(start, stop)[samples]
        return _read(images, torch.cat([across, down], 1), False, extended=True)
