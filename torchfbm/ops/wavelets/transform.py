"""The periodic tensor-product wavelet transform, to full depth.

Along each axis the coefficients stand as in `pywt.wavedec(..., "periodization")`, joined: the
mean, then 1, 2, 4, ... details from the coarsest scale to the finest.
"""

from typing import Any

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.dense import LONGEST, multiply_along
from ...core.precision import full_precision
from ...core.shapes import Size, axes_of, size_of
from ...core.tracing import is_traced

Filters = tuple[tuple[float, ...], tuple[float, ...]]

DENSE_LENGTH = LONGEST["wavelet"]  # up to here all scales are one matrix product
DYADIC = tuple(1 << level for level in range(32))
BLOCK = 64  # beyond, each scale is a small banded matrix applied block by block


def orthogonal_filters(wavelet: str) -> Filters:
    """The low- and high-pass filters of an orthogonal PyWavelets wavelet."""
    import pywt

    advice = "use 'haar', 'db1' to 'db38', 'sym2' to 'sym20' or 'coif1' to 'coif17'"
    if wavelet not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"wavelet {wavelet!r} is not a discrete wavelet of PyWavelets; {advice}")
    bank = pywt.Wavelet(wavelet)
    # 'dmey' is flagged orthogonal, but its filters only approximate that.
    if not bank.orthogonal or abs(sum(tap**2 for tap in bank.rec_lo) - 1) > 1e-8:
        raise ValueError(f"wavelet {wavelet!r} is not orthogonal; {advice}")
    return tuple(bank.rec_lo), tuple(bank.rec_hi)


def dyadic_above(n: int) -> int:
    """The least power of two that is n or more."""
    return [side for side in DYADIC if side >= n][0]


def check_dyadic(size: Size, name: str, remedy: str = "crop the result") -> None:
    if any(n not in DYADIC for n in size):
        larger = tuple(map(dyadic_above, size))
        raise ValueError(
            f"the wavelet basis takes sizes that are powers of two, but {name} has size {size}; "
            f"use {larger} and {remedy}"
        )


def _band(filters: Filters, rows: int, columns: int, offset: int) -> Tensor:
    """(2, rows, columns): row i holds a filter from column 2i + offset on, wrapped round."""
    taps = torch.tensor(filters, dtype=torch.float64)
    length = taps.shape[1]
    index = (2 * torch.arange(rows)[:, None] + torch.arange(length) + offset) % columns
    band = torch.zeros(2, rows, columns, dtype=torch.float64)
    return band.scatter_add(2, index.expand(2, -1, -1), taps[:, None].expand(-1, rows, -1))


def _reach(filters: Filters) -> int:
    return len(filters[0]) // 2 - 1


@cached
def wavelet_matrix(filters: Filters, n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The orthogonal n × n matrix of the 1D transform."""
    smooth, details = torch.eye(n, dtype=torch.float64), []
    while len(smooth) > 1:
        smooth, detail = _band(filters, len(smooth) // 2, len(smooth), -_reach(filters)) @ smooth
        details.append(detail)
    return torch.cat([smooth, *details[::-1]]).to(device, dtype)


@cached
def _block_matrices(
    filters: Filters, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The matrices that split a block with its halo, and that merge two halves with theirs."""
    reach = _reach(filters)
    halo = (reach + 1) // 2
    split = _band(filters, BLOCK // 2, BLOCK + 2 * reach, 0).flatten(0, 1)
    wide = _band(filters, BLOCK // 2 + 2 * halo, BLOCK + 4 * halo + 2 * reach, 0)
    merge = wide.narrow(2, 2 * halo + reach, BLOCK).flatten(0, 1)
    return split.mT.contiguous().to(device, dtype), merge.to(device, dtype)


def _blocks(x: Tensor, block: int, halo: int) -> Tensor:
    """The last axis cut into blocks, each with `halo` periodic neighbours on both sides."""
    wrapped = torch.cat([x[..., x.shape[-1] - halo :], x, x[..., :halo]], -1)
    return wrapped.unfold(-1, block + 2 * halo, block)


def _analyse(x: Tensor, filters: Filters) -> Tensor:
    split, _ = _block_matrices(filters, x.dtype, x.device)
    details = []
    while x.shape[-1] > DENSE_LENGTH:
        halves = _blocks(x, BLOCK, _reach(filters)).contiguous() @ split
        x, detail = (half.flatten(-2) for half in halves.chunk(2, -1))
        details.append(detail)
    coarse = x @ wavelet_matrix(filters, DENSE_LENGTH, x.dtype, x.device).mT
    return torch.cat([coarse, *details[::-1]], -1)


def _synthesise(d: Tensor, filters: Filters) -> Tensor:
    _, merge = _block_matrices(filters, d.dtype, d.device)
    x = d[..., :DENSE_LENGTH] @ wavelet_matrix(filters, DENSE_LENGTH, d.dtype, d.device)
    halo = (_reach(filters) + 1) // 2
    while (n := x.shape[-1]) < d.shape[-1]:
        halves = [_blocks(half, BLOCK // 2, halo) for half in (x, d[..., n : 2 * n])]
        x = (torch.cat(halves, -1) @ merge).flatten(-2)
    return x


def _blocked(x: Tensor, filters: Filters, inverse: bool) -> Tensor:
    return (_synthesise if inverse else _analyse)(x.contiguous(), filters)


class _LongAxis(torch.autograd.Function):
    """The blocked transform of the last axis. It is orthogonal: its inverse is its backward."""

    forward = staticmethod(_blocked)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Filters, bool], output: Tensor) -> None:
        _, ctx.filters, ctx.inverse = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _LongAxis.apply(grad, ctx.filters, not ctx.inverse), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _LongAxis.apply(tangent, ctx.filters, ctx.inverse)


@full_precision
def wavelet_transform(field: Tensor, filters: Filters, inverse: bool = False) -> Tensor:
    """Transform every spatial axis of a (B, C, ...) tensor, or go back."""
    check_dyadic(size_of(field), "the input")
    for axis in axes_of(field):
        n = field.shape[axis]
        if n <= DENSE_LENGTH:
            matrix = wavelet_matrix(filters, n, field.dtype, field.device)
            field = multiply_along(matrix.mT if inverse else matrix, field, axis)
        else:
            transform = _blocked if is_traced() else _LongAxis.apply
            field = transform(field.movedim(axis, -1), filters, inverse).movedim(-1, axis)
    return field


@cached
def scale_index(size: Size, device: torch.device) -> Tensor:
    """Each coefficient's finest scale over the axes: 0 for the mean, up to log₂ n."""
    axes = [torch.tensor([i.bit_length() for i in range(n)], device=device) for n in size]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).amax(0)


def symbol_diagonal(symbol: Tensor, size: Size, filters: Filters) -> Tensor:
    """The diagonal, in the wavelet basis, of the operator with this even symbol (rfftn layout)."""
    for axis, n in zip(range(-len(size), 0), size, strict=True):
        matrix = wavelet_matrix(filters, n, torch.float64, torch.device("cpu"))
        energy = torch.fft.fft(matrix).abs().square() / n
        if axis == -1:
            folded = torch.minimum(torch.arange(n), n - torch.arange(n))
            energy = energy.new_zeros(n, n // 2 + 1).index_add(1, folded, energy)
        symbol = multiply_along(energy.to(symbol.dtype).to(symbol.device), symbol, axis)
    return symbol
