"""Ensemble correlation, cell by cell: a rival of the flow where the overlays were not matched.

One pair needs a window of many particles, which a narrow jet does not fill. Summed over all pairs,
a line of single cells holds as many. A thin layer of an incompressible fluid can only slide along
itself, so each shift is summed along a line in its own direction.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.precision import LOG_NEGLIGIBLE
from ...core.shapes import size_of
from ...images.correlation import CHANCE_PEAK, peaks
from ...images.evidence import SPACING
from ...images.frames import Frames
from ...ops.grids.torus import pixel_grid
from ...ops.interpolation.resample import resample_locally
from ...ops.spectral.filters import block_mean, fill_gaps
from ...terms.summed import Sums
from ..pair import Optimum
from ..search.candidate import APART

# Cells a side of a tile, the most tiles, and the shifts along each axis. They bound a pass's cost.
TILE, MOST_TILES, SHIFTS = 32, 16, 17
ALONG, ACROSS = 6.0, 0.5  # cells; a line's Gaussian weights, which keep it to one speed of a jet


def _offsets(size: tuple[int, ...], like: Tensor) -> Tensor:
    """x and y from the first cell, in the order of an FFT: (2, *size)."""
    sides = like.new_tensor(size[::-1]).view(2, 1, 1)
    return (pixel_grid(size, like.dtype, like.device) + sides // 2) % sides - sides // 2


def _lines(products: Tensor) -> Tensor:
    """The spectrum of the weights of a line along each shift, on twice the `products`' tile."""
    x, y = _offsets(tuple(2 * n for n in products.shape[1:]), products)
    cosine, sine = F.normalize(_offsets((SHIFTS, SHIFTS), products), dim=0).view(2, -1, 1, 1)
    distance2 = ((x * cosine + y * sine) / ALONG) ** 2 + ((y * cosine - x * sine) / ACROSS) ** 2
    return torch.fft.rfft2((-distance2 / 2).clamp_min(LOG_NEGLIGIBLE).exp())


def _summed(products: Tensor, lines: Tensor) -> Tensor:
    """For each cell, its `products`, (shifts or 1, *tile), summed along each of the `lines`."""
    rows, columns = products.shape[1:]
    size = 2 * rows, 2 * columns
    sums = torch.fft.irfft2(torch.fft.rfft2(products, size) * lines, size)
    return sums[:, :rows, :columns].flatten(1).T.unflatten(1, (SHIFTS, SHIFTS))


def layer_shifts(products: Tensor) -> Tensor:
    """Each cell's best shift in cells, (2, *tile), or 0 if it beats neither chance nor no shift.

    The fluid round a layer correlates alike at opposite shifts, so it is not in the odd part.
    """
    planes = _summed(products, lines := _lines(products))
    odd = planes - planes.flip(1, 2).roll((1, 1), (1, 2))
    shifts, scores = peaks(odd)
    gain = (planes - _summed(products[:1], lines)).flatten(1)
    wins = (scores > CHANCE_PEAK) & (gain.gather(1, odd.flatten(1).argmax(1, True))[:, 0] > 0)
    return (shifts.T * wins).view(2, *products.shape[1:])


class Tiles:
    """Those that hold most of the blocks on which the flow of `optimum` has `failed`.

    They are searched round a `base`: the flow beside those blocks, carried across them.
    """

    def __init__(self, optimum: Optimum, failed: Tensor) -> None:
        level = optimum.frames.coarse(SPACING)
        self.optimum, self.cells = optimum, level.cells
        self.flow = resample_locally(optimum.mean, optimum.grid.torus, level.cells, level.cover)
        self.failed = F.interpolate(failed.to(self.flow.dtype), level.cover)
        self.base = fill_gaps(self.flow, 1 - self.failed)
        shares = block_mean(self.failed, TILE)[0, 0]
        worst = shares.flatten().topk(min(MOST_TILES, int(shares.count_nonzero()))).indices
        self.windows = [
            tuple(
                slice(max(min(k * TILE, n - TILE), 0), min((k + 1) * TILE, n))
                for k, n in zip(divmod(index, shares.shape[1]), level.cover, strict=True)
            )
            for index in worst.tolist()
        ]

    def sums(self, frames: Frames) -> Sums:
        """The product of one pair's frames, for each tile, shift and cell."""
        pair, base, products = frames.coarse(SPACING).pair, self.base[0], []
        cells = pixel_grid(size_of(self.base), base.dtype, base.device) + 0.5
        shifts = SPACING * _offsets((SHIFTS, SHIFTS), base).view(2, -1, 1)
        for y, x in self.windows:
            places, flow = (field[:, None, y, x] for field in (cells, base))
            first, second, valid, _ = pair.align_at(0, places.flatten(2), flow.flatten(2) + shifts)
            products.append((first * second * valid).mean(1)[0].unflatten(1, size_of(flow)))
        return {"products": torch.stack(products)}

    def rival(self, sums: Sums) -> Tensor | None:
        """The flow with what all pairs' `sums` show in its failed cells, if that differs."""
        change, offset = torch.zeros_like(self.flow), self.base - self.flow
        for (y, x), products in zip(self.windows, sums["products"], strict=True):
            change[..., y, x] = offset[..., y, x] + SPACING * layer_shifts(products)
        if not (change.mul_(self.failed).norm(dim=1) > APART).any():
            return None
        (rows, columns), (height, width) = size_of(change), self.cells.shape
        change = F.pad(change, [0, width - columns, 0, height - rows])
        return self.optimum.mean + resample_locally(change, self.cells, self.optimum.grid.torus)
