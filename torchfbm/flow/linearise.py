"""The solver's data term: a robust frame difference, and its quadratic model near a flow."""

import math
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from ..functional.filters import fade_out, local_mean, sample_mean, shifted, surround
from ..functional.grids import axes_of, corner, size_of
from ..functional.runtime import cached
from ..functional.spectral import squared_magnitude, to_fourier
from ..functional.torus import Torus, modes, pool, resample
from ..solvers.gauss_newton import Quadratic
from .frames import BACKGROUND_WIDTH, Aligned, Level

RINGS = 16  # between k = 0 and Nyquist, for the Wiener filter
SAMPLED_ROWS = 64  # of a spectrum; they are enough for the rings' means
OUTLIER = 4.0  # squared differences count less from this multiple of the typical one on
TINY = 1e-10


@cached
def _gradient_modes(
    torus: Torus, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Each mode's ring, and i k."""
    k2, direction, kept = modes(torus, dtype, device)
    ring = (k2.sqrt() * (min(torus.spacing) * RINGS / math.pi)).round().long().clamp_max(RINGS)
    return ring, 1j * k2.sqrt() * kept * direction


@cached
def _ring_moments(torus: Torus, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Each ring's k² and k⁴."""
    k = torch.arange(RINGS + 1, dtype=dtype, device=device) * (math.pi / RINGS / min(torus.spacing))
    return torch.stack([k**2, k**4], 1)


class Texture(NamedTuple):
    """How strongly the frames answer to motion, and up to which wavenumber."""

    curvature: Tensor
    bandwidth: Tensor


def _channel_mean(x: Tensor) -> Tensor:
    return x[:, 0] if x.shape[1] == 1 else x.mean(1)


def scene_gradient(
    scene: Tensor, difference: Tensor, valid: Tensor, torus: Torus
) -> tuple[Tensor, Tensor]:
    """The gradient of what both frames show, (B, C, d, ...), and its RMS wavenumber, (B, 1).

    The difference holds as much noise as the mean and none of the scene, which gives the Wiener
    filter. Noise left in the gradient would pass for texture, and the flow would be under-smoothed.
    """
    axes = axes_of(scene)
    ring, derivative = _gradient_modes(torus, scene.dtype, scene.device)
    stride = max(len(ring) // SAMPLED_ROWS, 1)

    def ring_power(spectrum: Tensor) -> Tensor:
        power = _channel_mean(squared_magnitude(spectrum[:, :, ::stride])).flatten(1)
        return power.new_zeros(len(power), RINGS + 1).index_add(1, ring[::stride].flatten(), power)

    spectrum = to_fourier(fade_out(scene, torus.shape))
    noise = ring_power(torch.fft.rfftn(difference * valid, torus.shape, axes))
    noise = noise / (4 * sample_mean(valid).reshape(-1, 1) + TINY)
    power = ring_power(spectrum) + TINY
    gain = (1 - noise / power).clamp_min(0.02)
    moments = (power * gain * gain).detach() @ _ring_moments(torus, scene.dtype, scene.device)
    spectrum = spectrum * gain.index_select(1, ring.flatten()).reshape(-1, 1, *ring.shape)
    gradient = torch.fft.irfftn(spectrum[:, :, None] * derivative, torus.shape, axes)
    return gradient[corner(size_of(scene))], (moments[:, 1:] / moments[:, :1]).sqrt()


def strain_response(scene: Tensor, flow: Tensor, periodic: bool) -> Tensor:
    """Σ ∂ᵢuⱼ ∂ᵢ∂ⱼ scene.

    A particle's image, like any blur, keeps its shape while warping stretches it. For a blur of
    variance s², that leaves -s² times this in the frame difference at the true flow.
    """
    centre, scene, flow = scene, surround(scene, periodic), surround(flow, periodic)
    axes = axes_of(scene)

    def slope(component_axis: int, axis: int) -> Tensor:
        component = flow.narrow(1, -1 - component_axis, 1)
        return shifted(component, (axis, 1)) - shifted(component, (axis, -1))

    total = torch.zeros_like(centre)
    for i in axes:
        bend = (shifted(scene, (i, 1)) + shifted(scene, (i, -1))).sub_(centre, alpha=2)
        total.addcmul_(slope(i, i), bend, value=1 / 2)
    for i, j in combinations(axes, 2):
        twist = shifted(scene, (i, 1), (j, 1)) + shifted(scene, (i, -1), (j, -1))
        twist.sub_(shifted(scene, (i, 1), (j, -1))).sub_(shifted(scene, (i, -1), (j, 1)))
        total.addcmul_(slope(i, j).add_(slope(j, i)), twist, value=1 / 8)
    return total


def _photometric(level: Level, scene: Tensor, aligned: Aligned) -> Tensor:
    """The frame difference, less what uneven light and rigid particles put into it."""
    difference = aligned.frame1 - aligned.frame0
    if not level.photometric:
        return difference
    # Light is evened out after warping: a high-pass filter before it would not move with a dye.
    difference = difference - local_mean(
        difference, aligned.valid, BACKGROUND_WIDTH, level.periodic
    )
    response = strain_response(scene, aligned.flow, level.periodic)
    counted = response * aligned.valid
    blur = sample_mean(counted * difference) / (sample_mean(counted * response) + 1e-6)
    return torch.addcmul(difference, blur, response, value=-1)


def linearise(
    level: Level, flow: Tensor, typical: Tensor | None = None
) -> tuple[Quadratic, Texture]:
    """The data term near `flow`, and its true mean curvature and bandwidth.

    The penalty's slope is r (1 + r²/ε²)^(-3/4), with ε set by the differences r themselves.
    The model reweights a square, so its curvature is above the true one and its steps are safe.
    `typical` keeps an earlier model's `level`, so that its resolvent serves again.
    """
    aligned = level.align(flow)
    scene, valid = torch.lerp(aligned.frame0, aligned.frame1, 0.5), aligned.valid
    difference = _photometric(level, scene, aligned)
    gradient, bandwidth = scene_gradient(scene, difference, valid, level.pixels)
    del aligned, scene
    area = sample_mean(valid) * flow.shape[1] + TINY
    if level.weights is not None:
        valid = valid * level.weights
    texture = _channel_mean(gradient.square().sum(2, keepdim=True)) * valid
    error = _channel_mean(difference.square()[:, :, None]) + TINY
    scale = sample_mean(error.sqrt() * texture) / (sample_mean(texture) + TINY)
    inlier = (error / (OUTLIER * scale**2 + TINY) + 1).reciprocal()
    root = inlier.sqrt()
    robust = root * root.sqrt()
    texture = texture * robust
    mean = sample_mean(texture) / area + TINY
    typical = mean.detach() if typical is None else typical
    true = 1.5 * sample_mean(texture * inlier) / area - 0.5 * mean
    weighted = gradient * (robust * valid)[:, None]
    force = resample(_channel_mean(weighted * difference[:, :, None]), level.pixels, level.grid)
    # The curvature only shapes the steps, not where they end, so block means of it will do.
    with torch.no_grad():
        columns = [
            pool(_channel_mean(weighted * gradient[:, :, j, None]), level.pixels, level.grid)
            for j in range(flow.shape[1])
        ]
        for j, column in enumerate(columns):
            column[:, j] -= typical[:, 0]

    def excess(x: Tensor) -> Tensor:
        parts = x.split_with_sizes([1] * len(columns), 1)
        result = columns[0] * parts[0]
        for j in range(1, len(columns)):
            result.addcmul_(columns[j], parts[j])
        return result

    return Quadratic(flow, force, typical, excess), Texture(
        torch.maximum(true, 0.3 * mean), bandwidth
    )
