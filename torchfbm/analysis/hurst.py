"""The Hurst exponent of a given field."""

import math

import torch
from torch import Tensor

from ..core.checks import check_field, check_finite, check_flow
from ..ops.periodogram import Periodogram, differenced_periodogram
from ..priors.power_law import Scales, check_scales, difference_order, within
from ..priors.whittle import fit_spectrum


def _fit(field: Tensor, order: int, periodic: bool, scales: Scales) -> float:
    modes = differenced_periodogram(field, order, periodic)
    used = within(modes.log_k2.exp(), scales)
    modes = Periodogram(*(part[used] for part in modes))
    if len(modes.log_k2.unique()) < 3:
        raise ValueError(f"too few modes have a wavelength within scales={scales}; widen them")
    return fit_spectrum(modes, field.ndim - 2, noise=0).hurst


def fit_hurst(flow: Tensor, periodic: bool = False, *, scales: Scales = (4.0, math.inf)) -> Tensor:
    """The most likely H, from 0 to 3, over the wavelengths `scales` in pixels.

    `flow` is (B, d, *size), or a scalar field (B, 1, *size), and the result is (B,); a single
    flow (2, H, W) gives a scalar. Periodic fields may leave `periodic` unset.
    """
    if isinstance(flow, Tensor) and flow.ndim == 3:
        return fit_hurst(flow[None], periodic, scales=scales)[0]
    check_field(flow, "flow")
    if flow.shape[1] != 1:
        check_flow(flow)
    check_finite(flow, "flow", "fill the gaps first, for example with torchfbm.restore")
    check_scales(scales)
    if min(flow.shape[2:]) < 12:
        raise ValueError(f"flow must be at least 12 pixels a side, got {tuple(flow.shape)}")
    fitted = []
    for sample in flow.detach().double().split(1):
        if not (sample.flatten(2).amax(2) > sample.flatten(2).amin(2)).any():
            raise ValueError("flow is constant, so it has no Hurst exponent")
        hurst = 1.0
        # How often to difference depends on H itself.
        for _ in range(1 if periodic else 3):
            order = difference_order(hurst + 0.25, flow.ndim - 2)
            hurst = _fit(sample / sample.abs().max(), order, periodic, scales)
        fitted.append(hurst)
    return torch.tensor(fitted, device=flow.device)
