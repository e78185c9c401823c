"""Draws of white noise and of fractional Brownian fields."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.checks import check_hurst, per_sample
from ..ops.fourier import fractional_laplacian
from ..ops.helmholtz import leray_project


def white_noise(
    size: int | Sequence[int],
    batch: int,
    channels: int | None,
    generator: torch.Generator | None,
    dtype: torch.dtype | None,
    device: torch.device | str | None,
) -> Tensor:
    """Unit Gaussian noise; `channels=None` gives one channel per axis."""
    shape = (size, size) if isinstance(size, int) else tuple(size)
    if len(shape) not in (2, 3) or min(shape) < 2:
        raise ValueError(f"size must be n, (H, W) or (D, H, W), each at least 2, got {size}")
    if batch < 1:
        raise ValueError(f"batch must be at least 1, got {batch}")
    if device is None and generator is not None:
        device = generator.device
    shape = (batch, channels or len(shape), *shape)
    return torch.randn(shape, generator=generator, dtype=dtype, device=device)


def colour(noise: Tensor, hurst: float | Tensor) -> Tensor:
    """Periodic white noise filtered to the spectrum |k|^-(2H+d)."""
    check_hurst(hurst)
    if isinstance(hurst, Tensor):
        hurst = per_sample(hurst, noise, "hurst")
    return fractional_laplacian(noise, -(hurst + (noise.ndim - 2) / 2) / 2, periodic=True)


def sample_fbm(
    size: int | Sequence[int],
    hurst: float | Tensor,
    batch: int = 1,
    generator: torch.Generator | None = None,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Draw periodic, divergence-free fBm with the spectrum (I - kkᵀ/|k|²) |k|^-(2H+d).

    `size` is n, (H, W) or (D, H, W), and `hurst` one number or one per sample. The result is
    (batch, d, *size), with zero mean and amplitude 1. Above H = 2, float32 rounds away the finest
    scales of a large field; pass `dtype=torch.float64`.
    """
    noise = white_noise(size, batch, None, generator, dtype, device)
    return leray_project(colour(noise, hurst), periodic=True)


def sample_scalar_fbm(
    size: int | Sequence[int],
    hurst: float | Tensor,
    batch: int = 1,
    generator: torch.Generator | None = None,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Draw periodic scalar fBm with the spectrum |k|^-(2H+d), as (batch, 1, *size)."""
    return colour(white_noise(size, batch, 1, generator, dtype, device), hurst)
