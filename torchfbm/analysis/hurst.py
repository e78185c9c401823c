"""The Hurst exponent of a given field."""

import math

import torch
from torch import Tensor

from ..core.checks import MAX_HURST, check_field, check_finite, check_flow
from ..ops.periodogram import periodogram
from ..priors.fbm import Scales, check_scales, difference_order, within

BISECTIONS = 20


def _whittle(field: Tensor, order: int, periodic: bool, scales: Scales) -> float:
    """The H at which the whitened spectrum has no trend in log k: the likelihood's maximum."""
    spectrum, k2, share = periodogram(field, order, periodic)
    used = within(k2, scales) & (share > 0)
    log_k2, spectrum, share = k2[used].log(), spectrum[0][used], share.expand_as(k2)[used]
    if len(log_k2.unique()) < 3:
        raise ValueError(f"too few modes have a wavelength within scales={scales}; widen them")
    log_k2 = log_k2 - (share * log_k2).sum() / share.sum()
    low, high = 0.0, MAX_HURST
    for _ in range(BISECTIONS):
        hurst = (low + high) / 2
        whitened = share * spectrum * torch.exp((hurst + k2.ndim / 2) * log_k2)
        low, high = (low, hurst) if (whitened * log_k2).sum() > 0 else (hurst, high)
    return hurst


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
        if not (sample.flatten(2).std(2) > 0).any():
            raise ValueError("flow is constant, so it has no Hurst exponent")
        hurst = 1.0
        # How often to difference depends on H itself.
        for _ in range(1 if periodic else 3):
            order = difference_order(hurst + 0.25, flow.ndim - 2)
            hurst = _whittle(sample, order, periodic, scales)
        fitted.append(hurst)
    return torch.tensor(fitted, device=flow.device)
