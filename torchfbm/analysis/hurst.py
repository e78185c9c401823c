"""The Hurst exponent of a given field."""

import math

import torch
from torch import Tensor

from ..core.checks import check_field, check_finite, check_flow
from ..core.defaults import Omitted, marks_omitted
from ..core.precision import as_double
from ..ops.domain import Domain, Periodic, Spacing, domain_of
from ..ops.periodogram import Periodogram, differenced_periodogram
from ..priors.power_law import Scales, check_scales, difference_order, within
from ..priors.whittle import fit_spectrum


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
    """The most likely H, from 0 to 3, over the wavelengths `scales`.

    `flow` is (B, d, *size), or a scalar field (B, 1, *size), and the result is (B,); a single
    flow (2, H, W) gives a scalar. Periodic fields may leave `periodic` unset. It and `spacing`,
    the cell size, may be given per axis as x, y, z. `scales` are in the unit of `spacing`, and by
    default start at 4 of the largest cells.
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
