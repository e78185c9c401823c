"""Draws of white noise and of fractional Brownian fields."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.checks import check_hurst, per_sample
from ..core.shapes import Size, corner
from ..ops.grids.domain import Domain, Periodic, Spacing, domain_of
from ..ops.spectral.fourier import fractional_laplacian
from ..ops.spectral.helmholtz import leray_project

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


def enclose(size: Size, periodic: Periodic, spacing: Spacing) -> tuple[Size, Domain]:
    """A torus to cut a draw from, so long that no two samples are nearer round the back."""
    domain = domain_of(len(size), periodic, spacing)
    sides = zip(size, domain.periodic, strict=True)
    return tuple(n if wraps else 2 * n for n, wraps in sides), domain.wrapped()


def mirrored(field: Tensor, period: Size) -> Tensor:
    """A `field` on the torus of `enclose`, by reflection at its open borders."""
    for axis, n in enumerate(period, 2):
        field = field if field.shape[axis] == n else torch.cat([field, field.flip(axis)], axis)
    return field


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
    r"""Draw a random divergence-free flow: a fractional Brownian motion of amplitude 1.

    It is Gaussian, and its spectral density at the wavevector k is

    .. math:: S(k) = \left(I - \frac{k k^\top}{|k|^2}\right) |k|^{-(2H + d)}

    Args:
        size: the side of a square, `(H, W)` or `(D, H, W)`.
        hurst: the Hurst exponent H, from 0 (rough) to 3 (smooth): one number, or one per sample.
        batch: how many samples to draw.
        generator: the source of random numbers; torch's global one by default.
        periodic: whether the flow wraps round: one flag, or one per axis as x, y, z. An axis that
            does not is cut from one twice as long.
        spacing: the cell size: one number, or one per axis. k is then per unit length, and a finer
            grid only adds finer scales.
        dtype: the result's type. Above H = 2, float32 rounds away the finest scales of a large
            field, so pass `torch.float64`.
        device: where the result is placed.

    Returns:
        `(batch, d, *size)`, with zero mean if it is periodic.

    Example:
        >>> import torchfbm
        >>> flow = torchfbm.sample_fbm(64, hurst=1 / 3, batch=5)
        >>> flow.shape
        torch.Size([5, 2, 64, 64])
        >>> bool(torchfbm.analysis.divergence(flow, periodic=True).abs().max() < 1e-4)
        True
    """
    period, torus = enclose(as_size(size), periodic, spacing)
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
    """Draw a random scalar field: a fractional Brownian motion of amplitude 1.

    .. math:: S(k) = |k|^{-(2H + d)}

    Args:
        size: the side of a square, `(H, W)` or `(D, H, W)`.
        hurst: the Hurst exponent H, from 0 (rough) to 3 (smooth): one number, or one per sample.
        batch: how many samples to draw.
        generator: the source of random numbers; torch's global one by default.
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z. An axis that
            does not is cut from one twice as long.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
        dtype: the result's type; torch's default if None.
        device: where the result is placed.

    Returns:
        `(batch, 1, *size)`.
    """
    period, torus = enclose(as_size(size), periodic, spacing)
    noise = white_noise(period, batch, 1, generator, dtype, device)
    return colour(noise, hurst, torus)[corner(as_size(size))].contiguous()
