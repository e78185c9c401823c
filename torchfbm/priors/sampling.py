"""Draws of white noise and of fractional Brownian fields."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.checks import check_hurst, per_sample
from ..core.shapes import Size, corner
from ..ops.domain import Domain, Periodic, Spacing, domain_of
from ..ops.fourier import fractional_laplacian
from ..ops.helmholtz import leray_project

Device = torch.device | str | None


def as_size(size: int | Sequence[int]) -> Size:
    shape = (size, size) if isinstance(size, int) else tuple(size)
    if len(shape) not in (2, 3) or min(shape) < 2:
        raise ValueError(f"size must be n, (H, W) or (D, H, W), each at least 2, got {size}")
    return shape


def draw_device(generator: torch.Generator | None, device: Device) -> Device:
    """Where to draw numbers that are bound for `device`: a generator works on its own alone."""
    return device if generator is None else generator.device


def white_noise(
    size: int | Sequence[int],
    batch: int,
    channels: int | None,
    generator: torch.Generator | None,
    dtype: torch.dtype | None,
    device: Device,
) -> Tensor:
    """Unit Gaussian noise; `channels=None` gives one channel per axis."""
    shape = as_size(size)
    if batch < 1:
        raise ValueError(f"batch must be at least 1, got {batch}")
    shape = (batch, channels or len(shape), *shape)
    noise = torch.randn(
        shape, generator=generator, dtype=dtype, device=draw_device(generator, device)
    )
    return noise if device is None else noise.to(device)


def colour(noise: Tensor, hurst: float | Tensor, domain: Domain) -> Tensor:
    """Unit white noise on a torus, filtered to the spectral density |k|^-(2H+d)."""
    check_hurst(hurst)
    if isinstance(hurst, Tensor):
        hurst = per_sample(hurst, noise, "hurst")
    field = fractional_laplacian(noise, -(hurst + (noise.ndim - 2) / 2) / 2, domain.in_cells())
    return field if domain.unit == 1 else field * domain.unit**hurst


def _enclose(size: Size, periodic: Periodic, spacing: Spacing) -> tuple[Size, Domain]:
    """A torus to cut a draw from, so long that no two samples are nearer round the back."""
    domain = domain_of(len(size), periodic, spacing)
    sides = zip(size, domain.periodic, strict=True)
    return tuple(n if wraps else 2 * n for n, wraps in sides), domain.wrapped()


def sample_fbm(
    size: int | Sequence[int],
    hurst: float | Tensor,
    batch: int = 1,
    generator: torch.Generator | None = None,
    *,
    periodic: Periodic = True,
    spacing: Spacing = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Draw divergence-free fBm with the spectral density (I - kkᵀ/|k|²) |k|^-(2H+d).

    `size` is n, (H, W) or (D, H, W), and `hurst` one number or one per sample. The result is
    (batch, d, *size), with amplitude 1, and with zero mean if periodic. Above H = 2, float32 rounds
    away the finest scales of a large field; pass `dtype=torch.float64`.

    `periodic` and `spacing`, the cell size, may each be given per axis, as x, y, z. With a spacing,
    k is per unit length, and a finer grid only adds finer scales. An axis that is not periodic is
    cut from one twice as long.
    """
    period, torus = _enclose(as_size(size), periodic, spacing)
    noise = white_noise(period, batch, None, generator, dtype, device)
    return leray_project(colour(noise, hurst, torus), torus)[corner(as_size(size))].contiguous()


def sample_scalar_fbm(
    size: int | Sequence[int],
    hurst: float | Tensor,
    batch: int = 1,
    generator: torch.Generator | None = None,
    *,
    periodic: Periodic = True,
    spacing: Spacing = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Draw scalar fBm with the spectral density |k|^-(2H+d), as (batch, 1, *size).

    The arguments are those of `sample_fbm`.
    """
    period, torus = _enclose(as_size(size), periodic, spacing)
    noise = white_noise(period, batch, 1, generator, dtype, device)
    return colour(noise, hurst, torus)[corner(as_size(size))].contiguous()
