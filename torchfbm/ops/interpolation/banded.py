"""Short filters along one axis, which may also change the sampling by a whole factor.

Such a filter is a banded matrix that repeats itself. One block of it, applied to overlapping
windows in a single product, is several times quicker than an FFT or torch's own interpolation.
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.dense import multiply_along, products_are_exact
from ...core.precision import CPU
from ...core.shapes import Size, axes_of
from ..grids.borders import pad_to

LEAST_BLOCK = 8  # coarse cells; a larger block wastes more products on zeros, and copies less
SHORT = 64  # cells; up to here one matrix for the whole axis is quicker than cutting windows
MODES = 128  # between 0 and the coarse cells' Nyquist wavenumber, on which taps are fitted

# How a field goes on past its ends: with its last value, mirrored, or round a torus of this many
# cells, of which it may cover the first ones only and is zero on the rest.
Border = Literal["edge", "mirror"] | int


class Kernel(NamedTuple):
    """`taps(offsets, *options)`, for offsets in coarse cells that lie within `reach` of zero."""

    taps: Callable[..., Tensor]
    reach: int
    options: tuple[float, ...] = ()


def taps_of(
    symbol: Callable[[Tensor], Tensor], offsets: Tensor, variance: float = 0.0, leak: float = 0.0
) -> Tensor:
    """The taps that best fit an even `symbol`, with a row of `offsets` for each phase.

    An error counts 1 + `leak` times as much where the symbol is 0 as where it is 1. Each row then
    gets the least change that gives it the first four moments of a kernel of this `variance`, so
    that smooth fields have no ripple.
    """
    factor = len(offsets)
    k = torch.linspace(0, factor * math.pi, factor * MODES, dtype=offsets.dtype, device=CPU)
    k = k[:, None]
    weight, waves = 1 / (1 + leak * symbol(k)), torch.cos(k * offsets.flatten()) / factor
    taps = (torch.linalg.pinv(waves * weight, 1e-9) @ (symbol(k) * weight)).view_as(offsets)
    powers = torch.stack([offsets**n for n in range(4)], 1)
    lack = offsets.new_tensor([1, 0, variance, 0])[:, None] - powers @ taps[..., None]
    return taps + (torch.linalg.pinv(powers) @ lack)[..., 0]


class _Block(NamedTuple):
    """From `step` cells and a margin of the kernel's reach, to those cells at the other size."""

    matrix: Tensor
    step: int


@cached
def _block(
    kernel: Kernel, factor: int, down: bool, dtype: torch.dtype, device: torch.device
) -> _Block:
    reach = kernel.reach
    phases = (torch.arange(factor, dtype=torch.float64, device=CPU)[:, None] + 0.5) / factor - 0.5
    taps = kernel.taps(torch.arange(-reach, reach + 1, device=CPU) - phases, *kernel.options)
    cells = max(LEAST_BLOCK, 2 * reach)
    matrix = taps.new_zeros(cells, factor, cells + 2 * reach)
    for cell in range(cells):
        matrix[cell, :, cell : cell + 2 * reach + 1] = taps.flip(1) / factor if down else taps
    matrix = matrix.transpose(1, 2).flatten(1) if down else matrix.flatten(0, 1)
    # Products of tiny entries would turn subnormal, which is slow.
    matrix = torch.where(matrix.abs() > 1e-16, matrix, 0).to(device, dtype)
    return _Block(matrix, cells * factor if down else cells)


@cached
def _beyond(start: int, stop: int, n: int, border: Border, device: torch.device) -> Tensor:
    """Which of n cells stand at these places."""
    places = torch.arange(start, stop, device=device)
    if border == "edge":
        return places.clamp(0, n - 1)
    if border == "mirror":
        return torch.minimum(places % (2 * n), (-1 - places) % (2 * n))
    return places % border


def section(field: Tensor, axis: int, start: int, stop: int, border: Border) -> Tensor:
    """The cells from `start` to `stop` along a (negative) axis, which may lie past the ends."""
    n = field.shape[axis]
    if isinstance(border, int) and n < border:
        if n - border <= start <= 0 and stop <= border:  # it meets only the zeros
            return torch.constant_pad_nd(field, [0, 0] * (-1 - axis) + [-start, stop - n])
        field, n = pad_to(field, (*field.shape[2:axis], border, *field.shape[axis:][1:])), border
    if start >= 0 and stop <= n:
        return field.narrow(axis, start, stop - start)
    if axis != -1:
        return field.index_select(axis, _beyond(start, stop, n, border, field.device))
    # Picking single numbers is slow, so it is done for the ends alone.
    before, after = (
        field.index_select(axis, _beyond(*ends, n, border, field.device))
        for ends in ((min(start, 0), 0), (n, max(stop, n)))
    )
    return torch.cat([before, field[..., max(start, 0) : stop], after], axis)


def _product(left: Tensor, right: Tensor) -> Tensor:
    if products_are_exact():
        return left @ right
    terms = zip(left.split(1, -1), right.split(1, -2), strict=True)
    return sum((a * b for a, b in terms), left.new_zeros(()))


def _by_blocks(
    x: Tensor, axis: int, block: _Block, start: int, count: int, border: Border
) -> Tensor:
    matrix, step = block
    (outputs, window), before, after = matrix.shape, x.shape[:axis], x.shape[axis:][1:]
    first, blocks = start - (window - step) // 2, -(-count // outputs)
    if axis == -1:
        line = section(x, -1, first, first + (blocks - 1) * step + window, border)
        windows = line.unfold(-1, window, step).reshape(-1, window)
        return _product(windows, matrix.T).view(*before, -1)[..., :count]
    # With a block to spare after each field, all windows lie at even steps and need no copy.
    across = math.prod(after)
    lines = section(x, axis, first, first + (blocks + 1) * step, border).reshape(-1, across)
    windows = lines.unfold(0, window, step).mT
    flat = _product(matrix.expand(len(windows), -1, -1), windows)
    strides = (blocks + 1) * outputs * across, across, 1
    return flat.as_strided((math.prod(before), count, across), strides).view(*before, count, *after)


@cached
def _whole(
    kernel: Kernel,
    factor: int,
    down: bool,
    n: int,
    start: int,
    count: int,
    border: Border,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    block = _block(kernel, factor, down, torch.float64, CPU)
    identity = torch.eye(n, dtype=torch.float64, device=CPU)[None, None]
    matrix = _by_blocks(identity, -2, block, start, count, border)[0, 0]
    return matrix.contiguous().to(device, dtype)


def filter_along(
    x: Tensor,
    axis: int,
    kernel: Kernel,
    count: int,
    border: Border,
    factor: int = 1,
    down: bool = False,
    start: int = 0,
) -> Tensor:
    """`count` cells of the filtered field, `factor` times finer, from its own cell `start` on.

    With `down` they are as much coarser, and the filter is the transpose, as a mean.
    """
    n, like = x.shape[axis], (x.dtype, x.device)
    if min(n, count) <= SHORT and max(n, count) <= 4 * SHORT and products_are_exact():
        return multiply_along(_whole(kernel, factor, down, n, start, count, border, *like), x, axis)
    block = _block(kernel, factor, down, *like)
    return _by_blocks(x, axis, block, start, count, border)


def filter_up(
    x: Tensor, kernel: Kernel, factor: int, size: Size, borders: Sequence[Border]
) -> Tensor:
    """`filter_along` every axis. The last, which costs most, is done while the field is small."""
    for axis in reversed(axes_of(x)):
        x = filter_along(x, axis, kernel, size[axis], borders[axis], factor)
    return x


def filter_down(
    x: Tensor, kernel: Kernel, factor: int, size: Size, borders: Sequence[Border]
) -> Tensor:
    """The transpose of `filter_up`, as a mean."""
    for axis in axes_of(x):
        x = filter_along(x, axis, kernel, size[axis], borders[axis], factor, down=True)
    return x
