"""Peak locking: a bias that draws displacements towards whole pixels, or towards even ones.

A bias A sin ωu multiplies the flow's gradient by 1 + Aω cos ωu, against that of a blurred flow.
That ripple gives A.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.shapes import axes_of, sample_mean
from ...ops.spectral.filters import gaussian_blur

LEAST_BIAS = 0.0012  # pixels; interpolation leaves about this much on any pair
# Pixels. A flow that spans so few periods that chance gives more than this tells nothing of a bias.
LARGEST_BIAS = 0.12
PERIODS = (1, 2)  # pixels
DECOYS = (0.75, 0.85, 1.15, 1.25)  # times each period's rate; they show what chance gives
BLUR, SLOPE = 8.0, 0.02  # pixels, and the gradient from which a ripple can show
SCALE = 2.25  # the blur and the weights hide about half of the ripple
# A bias is removed in part, and then in full, once its square is this many times the decoys' sum.
# Chance reaches the first on about one flow in a thousand.
SUSPECTED, CERTAIN = 2.0, 3.0
SAMPLING = 2  # pixels between those that are read to remove it, or on a frame with MANY
MANY = 600**2


class _Wave(NamedTuple):
    """The bias `amplitude` · sin(`rate` · u). Chance alone could make its square `chance`."""

    rate: float
    amplitude: Tensor
    chance: Tensor


def slopes(flow: Tensor) -> Tensor:
    """(d, B, d, ...): each component's derivative along each axis."""
    return torch.stack(torch.gradient(flow, dim=axes_of(flow)))


def _waves(flow: Tensor, measured: Tensor, periodic: bool, step: int) -> Iterator[_Wave]:
    """From every `step`-th pixel."""
    some: Any = (..., *[slice(None, None, step)] * (flow.ndim - 2))
    flow, measured = flow[some], measured[some]
    smooth = gaussian_blur(flow, BLUR / step, periodic)
    usual = slopes(smooth)
    steepness = usual.square().sum(0)
    # Bodies at rest are at the same phase of every period, so slow pixels are left out.
    weights = (smooth.abs() - 1).clamp(0, 1) * steepness / (steepness + (step * SLOPE) ** 2)
    weights = weights * measured
    ripple = (1 - (usual * slopes(flow)).sum(0) / steepness.clamp_min(1e-12)).clamp(-1, 1)
    ripple = ripple * weights / (sample_mean(weights) + SLOPE)

    def part(rate: float, wave: Callable[[Tensor], Tensor] = torch.cos) -> Tensor:
        return sample_mean(ripple * wave(rate * flow))

    for rate in (2 * math.pi / period for period in PERIODS):
        decoys = [part(rate * each, wave) for each in DECOYS for wave in (torch.cos, torch.sin)]
        scale = 2 * SCALE / rate
        yield _Wave(rate, -scale * part(rate), scale**2 * torch.stack(decoys).square().sum(0))


def peak_locking(flow: Tensor, measured: Tensor, periodic: bool) -> Tensor:
    """The bias's variance, (B, 1, ...)."""
    variance = torch.full_like(sample_mean(flow), LEAST_BIAS**2)
    step = SAMPLING if measured[0].numel() > MANY else 1
    for _, amplitude, chance in _waves(flow, measured, periodic, step):
        variance += (amplitude**2 - chance).clamp_min(0) / 2 * (chance < LARGEST_BIAS**2)
    return variance


def without_locking(flow: Tensor, measured: Tensor, periodic: bool) -> Tensor:
    """`flow`, less the part of the bias that is beyond doubt."""
    mended = flow
    for rate, amplitude, chance in _waves(flow, measured, periodic, SAMPLING):
        evidence = amplitude**2 / chance.clamp_min(1e-20)
        believed = ((evidence - SUSPECTED) / (CERTAIN - SUSPECTED)).clamp(0, 1)
        if believed.any():
            mended = mended - believed * amplitude * torch.sin(rate * flow)
    return mended
