"""Derivatives, spectra and structure functions. Flows are (B, d, *size), in pixels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.checks import check_field, check_flow
from ..core.precision import widen
from ..core.shapes import axes_of, size_of
from ..ops.borders import taper
from ..ops.fourier import gradient, squared_magnitude, to_fourier
from ..ops.grid import Torus
from ..ops.wavenumbers import mode_count, squared_wavenumber


def _jacobian(flow: Tensor, periodic: bool) -> Tensor:
    """∂uᵢ/∂xⱼ as (B, i, j, *size): spectral if periodic, else by central differences."""
    check_flow(flow)
    flow = widen(flow)
    if periodic:
        return gradient(flow)
    return torch.stack(torch.gradient(flow, dim=axes_of(flow)[::-1]), 2)


def vorticity(flow: Tensor, periodic: bool = False) -> Tensor:
    """∂v/∂x - ∂u/∂y, (B, 1, H, W), or the curl in 3D. With y down, clockwise is positive."""
    jacobian = _jacobian(flow, periodic)
    pairs = [(1, 0)] if flow.ndim == 4 else [(2, 1), (0, 2), (1, 0)]
    return torch.stack([jacobian[:, i, j] - jacobian[:, j, i] for i, j in pairs], 1)


def divergence(flow: Tensor, periodic: bool = False) -> Tensor:
    """Σ ∂uᵢ/∂xᵢ, (B, 1, *size)."""
    return _jacobian(flow, periodic).diagonal(dim1=1, dim2=2).sum(-1)[:, None]


def radial_spectrum(field: Tensor, periodic: bool = False) -> tuple[Tensor, Tensor]:
    """Wavenumbers k up to π radians per pixel, (n,), and E(k), (B, n), summed over channels.

    E is variance per unit k, from one cycle across the shorter side on, and an fBm has
    E ∝ k^-(2H+1). Unless `periodic`, a Hann window is used.
    """
    check_field(field)
    field, size = widen(field), size_of(field)
    like = (field.dtype, field.device)
    if not periodic:
        window = taper(size, 0.5, *like)
        mean = (field * window).sum(axes_of(field), keepdim=True) / window.sum()
        field = (field - mean) * window / window.square().mean().sqrt()
    step, rings = 2 * math.pi / min(size), min(size) // 2
    ring = (
        (squared_wavenumber(Torus.of(size), *like).sqrt() / step)
        .round()
        .long()
        .clamp_max(rings + 1)
    )
    count = mode_count(size, *like).expand_as(ring)
    power = squared_magnitude(to_fourier(field)).sum(1) * count / math.prod(size)
    power = torch.cat([power, count[None]]).flatten(1)
    sums = power.new_zeros(len(power), rings + 2).index_add(1, ring.flatten(), power)[:, 1:-1]
    k = step * torch.arange(1, rings + 1, dtype=field.dtype, device=field.device)
    # The mean over a ring, times its exact area, is smoother than the sum over its few modes.
    shell = 2 * math.pi * k if len(size) == 2 else 4 * math.pi * k**2
    return k, sums[:-1] / sums[-1] * shell / (2 * math.pi) ** len(size)


def structure_function(
    flow: Tensor, lags: Sequence[int], periodic: bool = False
) -> tuple[Tensor, Tensor]:
    """The mean squared increments along and across the separation, each (B, lags).

    Separations of `lags` pixels are taken along every axis. For a divergence-free fBm in 2D both
    grow as lag^2H, and the second is 2H + 1 times the first.
    """
    check_flow(flow)
    flow, ndim = widen(flow), flow.shape[1]
    if not lags or not all(0 < lag < min(size_of(flow)) for lag in lags):
        raise ValueError(f"lags must lie between 1 and {min(size_of(flow)) - 1}, got {lags}")
    along, total = flow.new_zeros(2, len(flow), len(lags))
    for index, lag in enumerate(lags):
        for component in range(ndim):
            axis = -1 - component
            increment = flow.roll(-lag, axis) - flow
            if not periodic:
                increment = increment.narrow(axis, 0, flow.shape[axis] - lag)
            moments = increment.square().flatten(2).mean(2) / ndim
            along[:, index] += moments[:, component]
            total[:, index] += moments.sum(1)
    return along, (total - along) / (ndim - 1)
