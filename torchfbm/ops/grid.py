"""Pixel and wavenumber grids. Vectors run x, y, z: the reverse of the tensor axes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.shapes import Size, fast_length, size_of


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


def extent(field: Tensor) -> Tensor:
    """The field's size as a (1, d, 1, ...) vector, in the order x, y, z."""
    return field.new_tensor(size_of(field)[::-1]).reshape(1, -1, *[1] * (field.ndim - 2))


class Torus(NamedTuple):
    """`shape` equal cells over `period` pixels, sampled at their centres."""

    period: Size
    shape: Size

    @classmethod
    def with_spacing(cls, period: Size, spacing: float) -> "Torus":
        return cls(period, tuple(max(round(n / spacing), 2) for n in period))

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(n / cells for n, cells in zip(self.period, self.shape, strict=True))

    def cover(self, size: Size) -> Size:
        """How many cells it takes to cover the first `size` pixels."""
        return tuple(-(-n * c // p) for n, c, p in zip(size, self.shape, self.period, strict=True))


class Modes(NamedTuple):
    """A torus's |k|² and k / |k|, in radians per pixel; `kept` is 0 on its Nyquist planes."""

    k2: Tensor
    direction: Tensor
    kept: Tensor


def _cycles(shape: Size, device: torch.device) -> list[Tensor]:
    """The signed number of cycles of each mode, per axis, in the layout of `rfftn`."""
    axes = [(torch.arange(n, device=device) + n // 2) % n - n // 2 for n in shape[:-1]]
    return [*axes, torch.arange(shape[-1] // 2 + 1, device=device)]


def _wavevector(torus: Torus, shape: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    cycles = _cycles(shape, device)
    return vector_grid(
        [m.to(dtype) * (2 * math.pi / n) for m, n in zip(cycles, torus.period, strict=True)]
    )


def _below_nyquist(shape: Size, device: torch.device) -> Tensor:
    cycles = _cycles(shape, device)
    return vector_grid([2 * m.abs() < n for m, n in zip(cycles, shape, strict=True)]).all(0)


@cached
def modes(torus: Torus, dtype: torch.dtype, device: torch.device) -> Modes:
    k = _wavevector(torus, torus.shape, dtype, device)
    k2 = k.square().sum(0)
    unit = k / k2.sqrt().clamp_min(torch.finfo(dtype).tiny)
    kept = _below_nyquist(torus.shape, device).to(dtype)
    return Modes(k2, torch.complex(unit, torch.zeros_like(unit)), kept)


def beyond(torus: Torus, dtype: torch.dtype, device: torch.device) -> Tensor:
    """1 on the modes that the pixels hold and the torus's cells do not."""
    cycles = _cycles(torus.period, device)
    lost = [2 * m.abs() >= n for m, n in zip(cycles, torus.shape, strict=True)]
    return vector_grid(lost).any(0).to(dtype)


def padded(n: int, ndim: int) -> int:
    """The period for n pixels. The flow has to wrap round in the gap, where no data hold it."""
    gap = max(min(n // 2, 64), n // 10) if ndim == 2 else n // 4
    return fast_length(n + gap, 32 if n >= 256 else 8)
