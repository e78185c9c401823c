"""Whittle's likelihood of a spectrum, and the fBm plus white noise that maximises it.

It takes the modes of a field for independent Gaussians, each with the variance that the spectrum
gives it. `whittle_flow` holds a quicker, tabulated form of the fit for the flow solver.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.autograd import with_autograd
from ...core.checks import MAX_HURST
from .periodogram import Periodogram
from .power_law import log_precision

QUIETEST = 1e-3  # the least noise, relative to the signal at |k| = 1, that gaps can be filled at
# The search starts from the best of a few H and logs of (noise / amplitude)², which go lower where
# the noise is given, since the ratio then sets the amplitude.
FIRST_HURSTS, FIRST_RATIOS, LOW_RATIOS = (0.15, 0.8, 1.5, 2.2), range(-10, 20, 3), range(-40, 20, 3)
LOG_RATIO_LIMITS = (-60, 40)  # within which float64 holds every term


class Spectrum(NamedTuple):
    """amplitude² |k|^-(2H+d) · gain + noise²."""

    hurst: float
    amplitude: float
    noise: float


def negative_log_likelihood(
    whitened: Tensor, log_determinant: Tensor, count: Tensor | float, variance: Tensor
) -> Tensor:
    """For `count` modes with the spectrum variance · shape.

    `whitened` is the sum of their power / shape, and `log_determinant` the sum of log shape.
    """
    return (whitened / variance + log_determinant + count * (2 * math.pi * variance).log()) / 2


def profile_deviance(log_variance: Tensor, log_determinant: Tensor, count: Tensor) -> Tensor:
    """Twice `negative_log_likelihood`, less a constant, at its best variance: whitened / count."""
    return torch.addcmul(log_determinant, count, log_variance)


@with_autograd
@torch.enable_grad()
def fit_spectrum(
    modes: Periodogram,
    ndim: int,
    hurst: float | None = None,
    noise: float | None = None,
) -> Spectrum:
    """The most likely spectrum. A given `hurst` or `noise` is kept, and the noise may be 0."""
    from scipy.optimize import minimize

    log_k2, power, count, gain = (part.detach().clone() for part in modes)
    count = count / count.sum()
    hurst, noise = (
        x if x is None else float(torch.as_tensor(x, dtype=torch.float64).detach())
        for x in (hurst, noise)
    )

    def model(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The cost, and the variances of signal and noise, from H and the log of their ratio."""
        bare = x[1].exp()
        ratio = 0 * bare if noise == 0 else bare + QUIETEST**2
        shape = gain * torch.exp(-log_precision(log_k2, x[0], ndim)) + ratio
        whitened = (count * power / shape).sum()
        variance = noise**2 / bare if noise else whitened
        cost = negative_log_likelihood(whitened, (count * shape.log()).sum(), 1, variance)
        return cost, variance, variance * ratio

    def cost_and_slope(values: Any) -> tuple[float, Any]:
        x = power.new_tensor(values).requires_grad_()
        cost = model(x)[0]
        return cost.item(), torch.autograd.grad(cost, x)[0].cpu().numpy()

    hursts = FIRST_HURSTS if hurst is None else (hurst,)
    ratios = range(1) if noise == 0 else LOW_RATIOS if noise else FIRST_RATIOS
    start = min(product(hursts, ratios), key=lambda x: float(model(power.new_tensor(x))[0]))
    bounds = (0, MAX_HURST) if hurst is None else (hurst, hurst), LOG_RATIO_LIMITS
    options = {"ftol": 1e-14, "gtol": 1e-9, "maxiter": 100}
    best = minimize(cost_and_slope, start, jac=True, bounds=bounds, options=options).x
    cost, signal, hiss = model(power.new_tensor(best))
    if not cost.isfinite():
        raise ValueError("the field has no power at the wavelengths that are fitted")
    return Spectrum(float(best[0]), math.sqrt(signal), math.sqrt(hiss))
