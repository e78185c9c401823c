"""The image gradient of a pair of aligned frames, with the noise filtered out."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.shapes import Size, channel_mean, corner, fast_length, sample_mean, size_of
from ..ops.borders import FADE, fade_out, pad_to
from ..ops.fourier import from_fourier, squared_magnitude, to_fourier
from ..ops.grid import Torus
from ..ops.wavenumbers import squared_wavenumber, wavevector

RINGS = 16  # between k = 0 and Nyquist, for the Wiener filter
SAMPLED_ROWS = 64  # of a spectrum; they are enough for the rings' means
LEAST_GAIN = 0.02  # of the filter, so that frames of pure noise still have some curvature
TINY = 1e-10  # keeps ratios finite on blank frames; frames have unit contrast


class _Rings(NamedTuple):
    shape: Size  # of the FFT
    ring: Tensor  # of each mode
    derivative: Tensor  # i k
    stride: int  # between the rows of the spectrum that are sampled
    sampled: Tensor  # the ring of each mode in them
    moments: Tensor  # each ring's k² and k⁴


@cached
def _rings(pixels: Torus, cover: Size, dtype: torch.dtype, device: torch.device) -> _Rings:
    # An image needs less padding than a flow: just room to fade out.
    shape = tuple(map(min, (fast_length(n + 2 * FADE, 8) for n in cover), pixels.shape))
    k = wavevector(Torus.of(shape), dtype, device)
    k = k / k.new_tensor(pixels.spacing[::-1]).reshape(-1, *[1] * len(shape))
    ring = squared_wavenumber(Torus.of(shape), dtype, device).sqrt() * (RINGS / math.pi)
    ring = ring.round().long().clamp_max(RINGS)
    stride = max(n for n in range(1, max(shape[0] // SAMPLED_ROWS, 1) + 1) if shape[0] % n == 0)
    radii = torch.linspace(0, math.pi / min(pixels.spacing), RINGS + 1, dtype=dtype, device=device)
    moments = torch.stack([radii**2, radii**4], 1)
    return _Rings(shape, ring.flatten(), 1j * k, stride, ring[::stride].flatten(), moments)


def _sampled_spectrum(field: Tensor, rings: _Rings) -> Tensor:
    """Every n-th row of a spectrum is the spectrum of the field folded n times."""
    folds = pad_to(field, rings.shape).chunk(rings.stride, 2)
    return to_fourier(reduce(torch.add, folds))


def scene_gradient(
    scene: Tensor, difference: Tensor, valid: Tensor, pixels: Torus
) -> tuple[Tensor, Tensor]:
    """The gradient of what both frames show, (B, C, d, ...), and its RMS wavenumber, (B, 1).

    The difference holds as much noise as the mean and none of the scene, which gives the Wiener
    filter. Noise left in the gradient would pass for texture, and the flow would be under-smoothed.
    """
    rings = _rings(pixels, size_of(scene), scene.dtype, scene.device)
    spectrum = to_fourier(fade_out(scene, rings.shape))
    rows = [spectrum[:, :, :: rings.stride], _sampled_spectrum(difference * valid, rings)]
    both = channel_mean(squared_magnitude(torch.cat(rows))).flatten(1)
    power, noise = both.new_zeros(len(both), RINGS + 1).index_add(1, rings.sampled, both).chunk(2)
    # The difference of two frames has four times the noise variance of their mean.
    power, noise = power + TINY, noise / (4 * sample_mean(valid).reshape(-1, 1) + TINY)
    gain = (1 - noise / power).clamp_min(LEAST_GAIN)
    second, fourth = ((power * gain * gain).detach() @ rings.moments).chunk(2, 1)
    gain = gain.gather(1, rings.ring.expand(len(gain), -1))
    spectrum = spectrum * gain.view(-1, 1, *size_of(spectrum))
    gradient = from_fourier(spectrum[:, :, None] * rings.derivative, rings.shape)
    return gradient[corner(size_of(scene))], (fourth / second).sqrt()
