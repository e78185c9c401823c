"""Derivatives, spectra and structure functions of flows, (B, d, *size).

`periodic` is one flag, or one per axis. `spacing` is the cell size, one number or one per axis;
without it, lengths are in pixels. Per-axis values run x, y, z.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.checks import check_choice, check_field, check_flow
from ..core.precision import full_precision, widen
from ..core.shapes import axes_of, size_of
from ..ops.grids import derivatives
from ..ops.grids.borders import taper
from ..ops.grids.domain import Boundary, Domain, Periodic, Spacing, domain_of
from ..ops.spectral.fourier import power, squared_magnitude, to_fourier
from ..ops.spectral.wavenumbers import mode_count, squared_wavenumber

SLACK = 1e-6  # of a cell: a length this near a whole number of cells counts as that


def _settle(derivative: str | None, flow: Tensor, domain: Domain) -> str:
    check_choice(derivative, (None, *derivatives.DERIVATIVES), "derivative")
    if min(size_of(flow)) < 2 and not domain.is_torus:
        raise ValueError(f"a derivative needs 2 cells along each axis, got size {size_of(flow)}")
    return derivative or ("spectral" if domain.is_torus else "central")


@full_precision
def vorticity(flow: Tensor, periodic: Periodic = False, *, spacing: Spacing = None) -> Tensor:
    r"""The local rotation of a flow. With y down, clockwise is positive.

    .. math:: \omega = \partial u_y / \partial x - \partial u_x / \partial y

    Derivatives are spectral if every axis is periodic, and central differences if not.

    Args:
        flow: `(B, d, *size)`.
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.

    Returns:
        `(B, 1, H, W)`; or in 3D the curl, `(B, 3, D, H, W)`.
    """
    check_flow(flow)
    domain = domain_of(flow.ndim - 2, periodic, spacing)
    kind = _settle(None, flow, domain)

    def slope(i: int, j: int) -> Tensor:
        return derivatives.partial_derivative(flow, i, j, domain, kind)

    pairs = [(1, 0)] if flow.ndim == 4 else [(2, 1), (0, 2), (1, 0)]
    return torch.cat([slope(i, j) - slope(j, i) for i, j in pairs], 1)


@full_precision
def divergence(
    flow: Tensor,
    periodic: Periodic = False,
    *,
    spacing: Spacing = None,
    boundary: Boundary = None,
    derivative: str | None = None,
) -> Tensor:
    r"""The local expansion of a flow, which is zero in an incompressible fluid.

    .. math:: \nabla \cdot u = \sum_i \partial u_i / \partial x_i

    Args:
        flow: `(B, d, *size)`.
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
        boundary: in place of `periodic`: `"open"`, `"periodic"` or `"wall"`, or one per axis, as in
            `nn.LerayProjector`.
        derivative: `"spectral"`, `"central"` or `"staggered"`. By default it is spectral if every
            axis is periodic, and central if not. Under `"staggered"`, a cell whose near face is an
            open border has no known inflow, and gets 0.

    Returns:
        `(B, 1, *size)`.
    """
    check_flow(flow)
    domain = domain_of(flow.ndim - 2, periodic, spacing, boundary)
    return derivatives.divergence(flow, domain, _settle(derivative, flow, domain))


def radial_spectrum(
    field: Tensor, periodic: Periodic = False, *, spacing: Spacing = None
) -> tuple[Tensor, Tensor]:
    r"""The energy spectrum E(k): a field's variance per unit of wavenumber, over all channels.

    .. math:: \operatorname{var} f \approx \int E(k) \, dk

    A fractional Brownian motion has :math:`E \propto k^{-(2H + 1)}`.

    Args:
        field: `(B, C, *size)`.
        periodic: whether it wraps round: one flag, or one per axis as x, y, z. An axis that does
            not gets a Hann window.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.

    Returns:
        The wavenumbers k, `(n,)`, and E, `(B, n)`. k is in radians per unit length, and runs from
        one cycle across the shorter side to the Nyquist limit of the coarsest axis.

    Example:
        >>> import torchfbm
        >>> k, energy = torchfbm.analysis.radial_spectrum(torchfbm.sample_fbm(64, 1.0), True)
        >>> k.shape, energy.shape
        (torch.Size([32]), torch.Size([1, 32]))
    """
    check_field(field)
    field, size = widen(field), size_of(field)
    domain, like = domain_of(len(size), periodic, spacing), (field.dtype, field.device)
    if not domain.is_torus:
        window = taper(size, 0.5, *like, domain)
        mean = (field * window).sum(axes_of(field), keepdim=True) / window.sum()
        field = (field - mean) * window / window.square().mean().sqrt()
    torus = domain.torus(size)
    step = 2 * math.pi / min(torus.period)
    rings = int(min(torus.period) / max(domain.spacing) / 2 + SLACK)
    if not rings and spacing is not None:
        raise ValueError(
            f"no wavelength fits every axis: the shortest side, {min(torus.period):.3g}, is under "
            f"two of the largest cells, {max(domain.spacing):.3g}"
        )
    ring = (squared_wavenumber(torus, *like).sqrt() / step).round().long().clamp_max(rings + 1)
    count = mode_count(size, *like).expand_as(ring)
    energy = squared_magnitude(to_fourier(field)).sum(1) * count / math.prod(size)
    energy = torch.cat([energy, count[None]]).flatten(1)
    sums = energy.new_zeros(energy.shape[0], rings + 2).index_add(1, ring.flatten(), energy)[
        :, 1:-1
    ]
    k = step * torch.arange(1, rings + 1, dtype=field.dtype, device=field.device)
    # The mean over a ring, times its exact area, is smoother than the sum over its few modes.
    shell = 2 * math.pi * k if len(size) == 2 else 4 * math.pi * k**2
    return k, sums[:-1] / sums[-1] * shell * (domain.cell_volume / (2 * math.pi) ** len(size))


def _increments(flow: Tensor, lag: float, axis: int, periodic: bool) -> Tensor:
    """Each component's mean squared increment over `lag` cells: a power law between whole ones."""
    if abs(lag - round(lag)) > SLACK:
        low = math.floor(lag)
        share = math.log(lag / low) / math.log((low + 1) / low)
        below, above = (_increments(flow, cells, axis, periodic) for cells in (low, low + 1))
        return power(below, 1 - share) * power(above, share) + 0 * below  # a NaN stays one
    increment = flow.roll(-round(lag), axis) - flow
    if not periodic:
        increment = increment.narrow(axis, 0, flow.shape[axis] - round(lag))
    return increment.square().flatten(2).mean(2)


def structure_function(
    flow: Tensor, lags: Sequence[float], periodic: Periodic = False, *, spacing: Spacing = None
) -> tuple[Tensor, Tensor]:
    r"""The mean squared change of velocity over a separation r, along it and across it.

    .. math:: D_\parallel(r) = \operatorname{mean} \big( u_\parallel(x + r) - u_\parallel(x) \big)^2

    Separations are taken along every axis. For a divergence-free fractional Brownian motion in 2D
    with H below 1, both grow as :math:`r^{2H}`, and the second is 2H + 1 times the first.

    Args:
        flow: `(B, d, *size)`.
        lags: the n separations, in pixels or the unit of `spacing`.
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.

    Returns:
        The longitudinal and the transverse structure function, each `(B, n)`.
    """
    check_flow(flow)
    flow, ndim = widen(flow), flow.shape[1]
    domain = domain_of(ndim, periodic, spacing)
    low = max(domain.spacing)
    high = min((n - 1) * h for n, h in zip(size_of(flow), domain.spacing, strict=True))
    slack = SLACK * min(domain.spacing)
    if not len(lags) or not all(low - slack <= lag <= high + slack for lag in lags):
        raise ValueError(f"lags must lie between {low:.8g} and {high:.8g}, got {lags}")
    along, total = [], []
    for lag in lags:
        rows = [
            _increments(flow, float(lag) / domain.spacing[axis], axis, domain.periodic[axis])
            for axis in axes_of(flow)[::-1]
        ]
        moments = torch.stack(rows, 1) / ndim
        along.append(moments.diagonal(dim1=1, dim2=2).sum(1))
        total.append(moments.sum((1, 2)))
    longitudinal = torch.stack(along, 1)
    return longitudinal, (torch.stack(total, 1) - longitudinal) / (ndim - 1)
