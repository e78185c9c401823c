"""Wavenumbers in radians per pixel, or per unit length. A torus's are laid out as by `rfftn`."""

import math
from functools import reduce

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.shapes import Size
from ..grids.domain import Domain
from ..grids.torus import Torus, broadcast, vector_grid


def _cycles(shape: Size, device: torch.device) -> list[Tensor]:
    """The signed number of cycles of each mode, per axis."""
    axes = [(torch.arange(n, device=device) + n // 2) % n - n // 2 for n in shape[:-1]]
    return [*axes, torch.arange(shape[-1] // 2 + 1, device=device)]


def axis_wavenumbers(torus: Torus, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """The wavenumbers along each axis, in tensor order. Every other grid is built from these."""
    cycles = _cycles(torus.shape, device)
    return [m.to(dtype) * (2 * math.pi / n) for m, n in zip(cycles, torus.period, strict=True)]


def line_wavenumbers(n: int, periodic: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Those of n pixels' Fourier modes, or of their cosine modes, which have twice the period."""
    return axis_wavenumbers(Torus.of((n if periodic else 2 * n,)), dtype, device)[0][:n]


@cached
def squared_wavenumber(torus: Torus, dtype: torch.dtype, device: torch.device) -> Tensor:
    return reduce(torch.add, (k * k for k in broadcast(axis_wavenumbers(torus, dtype, device))))


def slope_wavenumbers(torus: Torus, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """The `axis_wavenumbers` of first derivatives.

    A Nyquist wave has zero slope at every sample, so its wavenumber is zero. That keeps odd
    symbols Hermitian, and identities between derivatives exact.
    """
    axes = axis_wavenumbers(torus, dtype, device)
    for axis, n in zip(axes, torus.shape, strict=True):
        if n % 2 == 0:
            axis[n // 2] = 0
    return axes


@cached
def wavevector(torus: Torus, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The k of first derivatives, (d, ...)."""
    return vector_grid(slope_wavenumbers(torus, dtype, device))


@cached
def unit_wavevector(torus: Torus, dtype: torch.dtype, device: torch.device) -> Tensor:
    """k / |k|, zero where k is. Complex, since torch multiplies like types fastest."""
    k = vector_grid(slope_wavenumbers(torus, dtype, device))
    unit = k / k.square().sum(0).sqrt().clamp_min(torch.finfo(dtype).tiny)
    return torch.complex(unit, torch.zeros_like(unit))


@cached
def below_nyquist(shape: Size, cells: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """1 on those modes of `shape` that lie below the Nyquist planes of `cells` samples."""
    held = [2 * m.abs() < n for m, n in zip(_cycles(shape, device), cells, strict=True)]
    return vector_grid(held).all(0).to(dtype)


@cached
def mode_count(size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """How many modes of the full spectrum each column of `rfftn` stands for."""
    column = torch.arange(size[-1] // 2 + 1, device=device)
    return 2 - ((column == 0) | (2 * column == size[-1])).to(dtype)


def cosine_wavevector(
    size: Size, domain: Domain, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The k of the modes of `dct`, (d, *size), in radians per cell."""
    axes = [line_wavenumbers(n, False, dtype, device) for n in size]
    for axis, periodic in enumerate(domain.periodic):
        if periodic:
            axes[axis] = 2 * torch.minimum(axes[axis], math.pi - axes[axis])
    return vector_grid(axes)


def per_length(vectors: Tensor, domain: Domain) -> Tensor:
    """(d, *size) wavenumbers or slopes per cell, as those per unit length."""
    return torch.stack([v / h for v, h in zip(vectors.unbind(), domain.spacing[::-1], strict=True)])


@cached
def squared_mode_wavenumber(
    size: Size, domain: Domain, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """|k|² of the domain's modes: those of `rfftn` on a torus, and otherwise those of `dct`."""
    if domain.is_torus:
        return squared_wavenumber(domain.torus(size), dtype, device)
    return per_length(cosine_wavevector(size, domain, dtype, device), domain).square().sum(0)
