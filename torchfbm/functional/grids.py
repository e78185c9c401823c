"""Pixel and wavenumber grids. Vectors run x, y, z: the reverse of the tensor axes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .runtime import cached

Size = tuple[int, ...]

CPU = torch.device("cpu")  # where constants are built in float64, which not every device has


def size_of(field: Tensor) -> Size:
    return tuple(field.shape[2:])


def axes_of(field: Tensor) -> tuple[int, ...]:
    """The spatial axes of a (B, C, ...) tensor, counted from the end."""
    return tuple(range(2 - field.ndim, 0))


def corner(size: Sequence[int]) -> tuple[Any, ...]:
    """The index of the first `size` pixels along a tensor's last axes."""
    return (..., *(slice(n) for n in size))


def vector_grid(axes: Sequence[Tensor]) -> Tensor:
    """The (d, *size) field whose components run through `axes`, given in tensor order."""
    return torch.stack(torch.meshgrid(*axes, indexing="ij")[::-1])


def pixel_grid(size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    return vector_grid([torch.arange(n, dtype=dtype, device=device) for n in size])


def _fourier_axes(size: Size, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    full = [torch.fft.fftfreq(n, dtype=dtype, device=device) for n in size[:-1]]
    half = torch.fft.rfftfreq(size[-1], dtype=dtype, device=device)
    return [2 * math.pi * frequency for frequency in (*full, half)]


@cached
def squared_wavenumber(size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """|k|² in (radians per pixel)², laid out like the output of `rfftn`."""
    return vector_grid(_fourier_axes(size, dtype, device)).square().sum(0)


@cached
def wavevector(size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The k of first derivatives, (d, ...), laid out like the output of `rfftn`.

    A Nyquist wave has zero slope at every pixel, so its component is zero. That keeps odd
    symbols Hermitian, and identities between derivatives exact.
    """
    axes = _fourier_axes(size, dtype, device)
    for axis, n in zip(axes, size, strict=True):
        if n % 2 == 0:
            axis[n // 2] = 0
    return vector_grid(axes)


@cached
def unit_wavevector(size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """k / |k|, zero where k is. Complex, since torch multiplies like types fastest."""
    k = wavevector(size, dtype, device)
    unit = k / k.square().sum(0).sqrt().clamp_min(torch.finfo(dtype).tiny)
    return torch.complex(unit, torch.zeros_like(unit))


@cached
def mode_count(size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """How many modes of the full spectrum each column of `rfftn` stands for."""
    column = torch.arange(size[-1] // 2 + 1, device=device)
    return 2 - ((column == 0) | (2 * column == size[-1])).to(dtype)


@cached
def cosine_squared_wavenumber(size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """|k|² of the cosine transform's modes."""
    axes = [torch.arange(n, dtype=dtype, device=device) * (math.pi / n) for n in size]
    return vector_grid(axes).square().sum(0)


def fast_length(least: int, multiple: int = 1) -> int:
    """The smallest 2-, 3- and 5-smooth multiple of `multiple` that is at least `least`."""
    n = -(-least // multiple)
    while 30 ** n.bit_length() % n:
        n += 1
    return n * multiple
