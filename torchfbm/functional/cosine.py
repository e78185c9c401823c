"""The orthonormal cosine transform (DCT-II): the Fourier transform of a mirrored field."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .grids import CPU, axes_of
from .runtime import cached

DENSE_LENGTH = 512  # up to here a matrix product beats an FFT of twice the length


def multiply_along(matrix: Tensor, x: Tensor, axis: int) -> Tensor:
    """Apply `matrix` to one (negative) axis of `x`."""
    if axis == -1:
        return x @ matrix.mT
    return (matrix @ x.movedim(axis, -2)).movedim(-2, axis)


@cached
def _twiddle(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(n, dtype=torch.float64)
    norms, angle = ((2.0 - (index == 0).double()) / n).sqrt(), -math.pi / (2 * n) * index
    return torch.polar(norms.to(device, dtype), angle.to(device, dtype))


def mirrored_matrix(symbol: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The filter with this symbol along one mirrored axis: half the work of `dct` and `idct`."""
    waves = _dense(len(symbol), 0, 0, torch.float64, CPU)
    matrix = (waves.T * symbol) @ waves
    return torch.where(matrix.abs() > 1e-16, matrix, 0).to(device, dtype)


def _dct_last(x: Tensor, differences: int, trim: int) -> Tensor:
    """Difference the last axis, restore its length with edge values, trim it, and transform it."""
    if differences:
        x, before = x.diff(differences), differences // 2
        x = torch.cat([*[x[..., :1]] * before, x, *[x[..., -1:]] * (differences - before)], -1)
    n = x.shape[-1] - 2 * trim
    spectrum = torch.fft.rfft(x.narrow(-1, trim, n), 2 * n)[..., :n]
    return (spectrum * _twiddle(n, x.dtype, x.device)).real


@cached
def _dense(n: int, differences: int, trim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    matrix = _dct_last(torch.eye(n, dtype=torch.float64), differences, trim).T
    return matrix.contiguous().to(device, dtype)


def dct(field: Tensor, differences: Sequence[int] = (0, 0, 0), trim: int = 0) -> Tensor:
    """Transform every spatial axis of a (B, C, ...) tensor.

    Each axis is first differenced as often as `differences` says, keeping its length, and loses
    `trim` pixels at both ends.
    """
    for axis, count in zip(axes_of(field), differences, strict=False):
        n = field.shape[axis]
        if n <= DENSE_LENGTH:
            field = multiply_along(_dense(n, count, trim, field.dtype, field.device), field, axis)
        else:
            field = _dct_last(field.movedim(axis, -1), count, trim).movedim(-1, axis)
    return field


def idct(field: Tensor) -> Tensor:
    """The inverse, and transpose, of `dct`."""
    for axis in axes_of(field):
        n = field.shape[axis]
        if n <= DENSE_LENGTH:
            field = multiply_along(_dense(n, 0, 0, field.dtype, field.device).mT, field, axis)
        else:
            spectrum = field.movedim(axis, -1) * _twiddle(n, field.dtype, field.device)
            field = torch.fft.fft(spectrum, 2 * n)[..., :n].real.movedim(-1, axis)
    return field
