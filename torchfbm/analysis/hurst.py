"""The Hurst exponent of a given field."""

import math

import torch
from torch import Tensor

from ..core.checks import check_field, check_finite, check_flow
from ..core.defaults import Omitted, marks_omitted
from ..core.precision import as_double
from ..ops.grids.domain import Domain, Periodic, Spacing, domain_of
from ..ops.spectral.periodogram import Periodogram, differenced_periodogram
from ..ops.spectral.power_law import Scales, check_scales, difference_order, within
from ..ops.spectral.whittle import fit_spectrum


def _fit(field: Tensor, order: int, domain: Domain, scales: Scales) -> float:
    modes = differenced_periodogram(field, order, domain.in_cells())
    used = within(modes.log_k2.exp() / domain.unit**2, scales)
    modes = Periodogram(*(part[used] for part in modes))
    if len(modes.log_k2.unique()) < 3:
        raise ValueError(f"too few modes have a wavelength within scales={scales}; widen them")
    return fit_spectrum(modes, field.ndim - 2, noise=0).hurst


@marks_omitted("scales")
def fit_hurst(
    flow: Tensor,
    periodic: Periodic = False,
    *,
    spacing: Spacing = None,
    scales: Scales = (4.0, math.inf),
) -> Tensor:
    r"""Find the Hurst exponent H of a given flow or scalar field.

    It is the most likely H under Whittle's approximation, which compares the field's power P at
    each wavevector with the spectrum of a fractional Brownian motion:

    .. math::
        \min_{H, \sigma} \; \sum_k \log S(k) + \frac{P(k)}{S(k)},
        \qquad S(k) = \sigma^2 |k|^{-(2H + d)}

    Args:
        flow: `(B, d, *size)`, a scalar field `(B, 1, *size)`, or a single flow `(2, H, W)`.
        periodic: whether it wraps round: one flag, or one per axis as x, y, z. Periodic fields may
            leave it unset.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
        scales: the shortest and the longest wavelength to fit, in the unit of `spacing`. By default
            they start at 4 of the largest cells.

    Returns:
        H from 0 to 3, as `(B,)`, or one number for a single flow.

    Example:
        >>> import torchfbm
        >>> flow = torchfbm.sample_fbm(256, hurst=0.7)
        >>> round(torchfbm.fit_hurst(flow).item(), 1)
        0.7
    """
    if isinstance(flow, Tensor) and flow.ndim == 3:
        return fit_hurst(flow[None], periodic, spacing=spacing, scales=scales)[0]
    check_field(flow, "flow")
    if flow.shape[1] != 1:
        check_flow(flow)
    check_finite(flow, "flow", "fill the gaps first, for example with torchfbm.restore")
    domain = domain_of(flow.ndim - 2, periodic, spacing)
    if isinstance(scales, Omitted):
        scales = (scales.default[0] * max(domain.spacing), math.inf)
    check_scales(scales)
    if min(flow.shape[2:]) < 12:
        raise ValueError(f"flow must be at least 12 pixels a side, got {tuple(flow.shape)}")
    fitted = []
    for sample in as_double(flow.detach()).split(1):
        if not (sample.flatten(2).amax(2) > sample.flatten(2).amin(2)).any():
            raise ValueError("flow is constant, so it has no Hurst exponent")
        hurst = 1.0
        # How often to difference depends on H itself.
        for _ in range(1 if domain.is_torus else 3):
            order = difference_order(hurst + 0.25, flow.ndim - 2)
            hurst = _fit(sample / sample.abs().max(), order, domain, scales)
        fitted.append(hurst)
    return torch.tensor(fitted, device=flow.device)
