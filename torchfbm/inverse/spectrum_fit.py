"""Fit a blurred fBm plus white noise to a complete field, by Whittle's likelihood."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.checks import MAX_HURST
from ..core.shapes import axes_of, size_of
from ..ops.borders import taper
from ..ops.fourier import squared_magnitude, to_fourier
from ..ops.grid import mode_count, squared_wavenumber
from ..solvers import lbfgs

MOST_MODES = 20_000
QUIETEST = 1e-3  # the least noise, relative to the signal at |k| = 1, that gaps can be filled at


class Spectrum(NamedTuple):
    """amplitude² |k|^-(2H+d) |transfer|² + noise²."""

    hurst: float
    amplitude: float
    noise: float


def _periodogram(field: Tensor, transfer: Tensor, periodic: bool) -> list[Tensor]:
    """log |k|², |transfer|², the power and the multiplicity of the modes to fit."""
    size, like = size_of(field), (field.dtype, field.device)
    k2, lowest = squared_wavenumber(size, *like), 0.0
    if not periodic:
        # A squared Hann window leaks less than the steepest spectrum holds.
        window = taper(size, 0.5, *like).square()
        field = field - (field * window).sum(axes_of(field), keepdim=True) / window.sum()
        field, lowest = field * window / window.square().mean().sqrt(), 6 * math.pi / max(size)
    power = squared_magnitude(to_fourier(field)).mean((0, 1)) / math.prod(size)
    parts = [k2.clamp_min(1e-30).log(), transfer, power, mode_count(size, *like)]
    modes = torch.stack([part.expand_as(k2)[k2 > lowest**2] for part in parts])
    if (stride := modes.shape[1] // MOST_MODES) > 1:
        # Large fields keep all their coarse modes, and every few of the rest.
        modes = modes[:, modes[0].argsort()]
        fine = modes[:, MOST_MODES // 2 :: stride] * modes.new_tensor([1, 1, 1, stride])[:, None]
        modes = torch.cat([modes[:, : MOST_MODES // 2], fine], 1)
    return list(modes)


def fit_field(
    field: Tensor,
    transfer: Tensor,
    share: float,
    periodic: bool,
    hurst: float | None,
    noise: float | None,
) -> Spectrum:
    """Fit one sample, (1, C, *size), whose channels each hold `share` of the signal's spectrum."""
    log_k2, gain, power, count = _periodogram(field, transfer, periodic)
    ndim, power, count = field.ndim - 2, power + 1e-24, count / count.sum()

    def model(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """H, and the variances of signal and noise, from H's logit and their log ratio."""
        exponent = MAX_HURST * x[0].sigmoid() if hurst is None else x.new_tensor(hurst)
        bare = x[1].clamp(-60, 40).exp()
        ratio = bare + QUIETEST**2
        shape = share * gain * torch.exp(-(exponent + ndim / 2) * log_k2) + ratio
        variance = (count * power / shape).sum() if not noise else noise**2 / bare
        return exponent, torch.stack([variance, variance * ratio]), variance * shape

    def cost(x: Tensor) -> Tensor:
        expected = model(x)[2]
        return 1 + (count * (power / expected - (power / expected).log())).sum()

    grid = torch.cartesian_prod(
        torch.tensor([-3.0, -1, 0, 1]), torch.arange(-40.0 if noise else -10.0, 20, 3)
    ).to(field)
    start = min(grid, key=lambda x: float(cost(x)))
    exponent, variances, _ = model(lbfgs(cost, start, tolerance=1e-9, max_iterations=60).value)
    amplitude, level = variances.sqrt().tolist()
    return Spectrum(float(exponent), amplitude, level)
