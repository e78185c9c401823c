"""The orthonormal cosine transform (DCT-II): the Fourier transform of a mirrored field.

Where some axes are periodic, they take Hartley's transform, the real form of Fourier's.
"""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.cache import cached
from ...core.dense import map_along, multiply_along
from ...core.precision import CPU
from ...core.shapes import axes_of
from ..grids.domain import Borders, as_domain
from .wavenumbers import line_wavenumbers


@cached
def _twiddle(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(n, dtype=torch.float64)
    norms, angle = ((2.0 - (index == 0).double()) / n).sqrt(), -math.pi / (2 * n) * index
    return torch.polar(norms.to(device, dtype), angle.to(device, dtype))


def _dct_last(x: Tensor, differences: int = 0, trim: int = 0) -> Tensor:
    """Difference the last axis, restore its length with edge values, trim it, and transform it."""
    if differences:
        x, before = x.diff(differences), differences // 2
        x = torch.cat([*[x[..., :1]] * before, x, *[x[..., -1:]] * (differences - before)], -1)
    n = x.shape[-1] - 2 * trim
    spectrum = torch.fft.rfft(x.narrow(-1, trim, n), 2 * n)[..., :n]
    return (spectrum * _twiddle(n, x.dtype, x.device)).real


def _idct_last(x: Tensor) -> Tensor:
    n = x.shape[-1]
    return torch.fft.fft(x * _twiddle(n, x.dtype, x.device), 2 * n)[..., :n].real


def _hartley_last(x: Tensor, differences: int = 0) -> Tensor:
    """Difference the periodic last axis, and sum it against cos + sin. That is its own inverse."""
    for count in range(differences):
        x = x - x.roll(1, -1) if count % 2 else x.roll(-1, -1) - x
    spectrum = torch.fft.fft(x, norm="ortho")
    return spectrum.real - spectrum.imag


def hartley_matrix(n: int) -> Tensor:
    """The modes of a periodic axis, in float64 on the CPU."""
    return _hartley_last(torch.eye(n, dtype=torch.float64, device=CPU))


def dct(
    field: Tensor, differences: Sequence[int] = (0, 0, 0), trim: int = 0, borders: Borders = False
) -> Tensor:
    """Transform every spatial axis of a (B, C, ...) tensor.

    Each axis is first differenced as often as `differences` says, keeping its length, and unless
    periodic loses `trim` pixels at both ends.
    """
    periodic = as_domain(borders, field.ndim - 2).periodic
    for axis, count in zip(axes_of(field), differences[: len(periodic)], strict=True):
        if periodic[axis]:
            field = map_along(_hartley_last, field, axis, count)
        else:
            field = map_along(_dct_last, field, axis, count, trim)
    return field


def idct(field: Tensor, borders: Borders = False) -> Tensor:
    """The inverse, and transpose, of `dct`."""
    periodic = as_domain(borders, field.ndim - 2).periodic
    for axis in axes_of(field):
        field = map_along(_hartley_last if periodic[axis] else _idct_last, field, axis)
    return field


@cached
def _second_difference_factors(
    n: int, axis: int, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """The symbol between mirrors, what the two end pixels lack, and those pixels' modes."""
    k = line_wavenumbers(n, False, torch.float64, CPU)
    symbol = -(2 * torch.sin(k / 2)).square().reshape(-1, *[1] * (-1 - axis))
    first = F.pad(k.new_tensor([[2, -3, 1], [1, 0, 0]]), (0, n - 3))
    lack, ends = _dct_last(torch.stack([first, first.flip(1)], 1))
    return [x.contiguous().to(device, dtype) for x in (symbol, lack, ends.T)]


def second_difference(modes: Tensor, axis: int) -> Tensor:
    """From `dct(field)`, the `dct` of the field's second difference along one (negative) axis.

    Between mirrors that difference is diagonal, and ours departs from it in the end pixels alone.
    """
    n = modes.shape[axis]
    symbol, lack, ends = _second_difference_factors(n, axis, modes.dtype, modes.device)
    return multiply_along(ends, multiply_along(lack, modes, axis), axis).addcmul(modes, symbol)


def _filter_last(
    x: Tensor, periodic: bool, symbol: Callable[..., Tensor], *options: float
) -> Tensor:
    n = x.shape[-1]
    k = line_wavenumbers(n, periodic, x.dtype, x.device)
    if periodic:
        return torch.fft.irfft(torch.fft.rfft(x) * symbol(k, *options), n)
    return _idct_last(_dct_last(x) * symbol(k, *options))


def separable_filter(
    field: Tensor, borders: Borders, symbol: Callable[..., Tensor], *options: float
) -> Tensor:
    """Filter each axis by `symbol(k, *options)`. Borders that are not periodic are mirrors."""
    flags = as_domain(borders, field.ndim - 2).periodic
    for axis, periodic in zip(axes_of(field), flags, strict=True):
        kind = "fourier" if periodic else "cosine"
        field = map_along(_filter_last, field, axis, periodic, symbol, *options, kind=kind)
    return field
