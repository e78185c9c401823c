"""The image gradient of a pair of aligned frames, with the noise filtered out."""

import math
from functools import reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.precision import TINY
from ..core.reductions import binned
from ..core.shapes import Size, channel_mean, corner, fast_length, sample_mean, size_of
from ..core.tracing import overwrite
from ..ops.grids.borders import FADE, fade_out, pad_to
from ..ops.grids.torus import Torus, broadcast
from ..ops.spectral.fourier import from_fourier, squared_magnitude, to_fourier
from ..ops.spectral.wavenumbers import axis_wavenumbers, slope_wavenumbers
from .frames import Level
from .smoothing import line_symbol, round_symbol

RINGS = 16  # between k = 0 and Nyquist, for the Wiener filter
SAMPLED_ROWS = 64  # of a spectrum; they are enough for the rings' means
LEAST_GAIN = 0.02  # of the filter, so that frames of pure noise still have some curvature
# Whitening weighs each ring against the noise that the difference has in it.
# The weight is that noise to a negative power, which would be 1 if the noise were known exactly.
# Above the texture's middle wavenumber the power is the higher of these, since an excess there
# comes from interpolation, and brings a bias.
WHITENING = 0.25, 0.8
LEAST_WEIGHT = 0.1  # of a ring
TRUSTED_RINGS = (2, RINGS - 2)  # the filters of light and of aliasing leave too little of the rest
SMALLEST = 64  # pixels a side; a smaller frame has too few modes in a ring to be whitened


class _Rings(NamedTuple):
    shape: Size  # of the FFT
    ring: Tensor  # of each mode
    derivatives: list[Tensor]  # i k along x, y and z, each shaped to broadcast
    stride: int  # between the rows of the spectrum that are sampled
    sampled: Tensor  # the ring of each mode in them
    moments: Tensor  # each ring's k² and k⁴
    white: Tensor  # the power that white noise in the frames would leave in each, on the pixels


@cached
def _rings(
    pixels: Torus, cover: Size, spectral: bool, dtype: torch.dtype, device: torch.device
) -> _Rings:
    # An image needs less padding than a flow: just room to fade out.
    shape = tuple(map(min, (fast_length(n + 2 * FADE, 8) for n in cover), pixels.shape))
    cycles = axis_wavenumbers(Torus.of(shape), dtype, device)
    ring = reduce(torch.add, (line * line for line in broadcast(cycles))).sqrt_()
    ring = ring.mul_(RINGS / math.pi).round_().int().clamp_max_(RINGS)
    slopes = zip(slope_wavenumbers(Torus.of(shape), dtype, device), pixels.spacing, strict=True)
    k = broadcast([line / spacing for line, spacing in slopes])
    stride = max(n for n in range(1, max(shape[0] // SAMPLED_ROWS, 1) + 1) if shape[0] % n == 0)
    radii = torch.linspace(0, math.pi / min(pixels.spacing), RINGS + 1, dtype=dtype, device=device)
    moments = torch.stack([radii**2, radii**4], 1)
    sampled = ring[::stride].flatten().long()
    if pixels.shape != pixels.period or spectral:  # as the level's own frames were filtered
        white = sampled.bincount(minlength=RINGS + 1) * round_symbol(radii**2, 1) ** 2
    else:
        passed = reduce(torch.mul, (line_symbol(line, 1) for line in (k[0][::stride], *k[1:])))
        white = binned(passed.flatten() ** 2, sampled, RINGS + 1).to(dtype)
    derivatives = [1j * line for line in reversed(k)]
    return _Rings(shape, ring.flatten(), derivatives, stride, sampled, moments, white)


def _sampled_spectrum(field: Tensor, rings: _Rings) -> Tensor:
    """Every n-th row of a spectrum is the spectrum of the field folded n times."""
    folds = pad_to(field, rings.shape).chunk(rings.stride, 2)
    return to_fourier(reduce(torch.add, folds))


class Filtered(NamedTuple):
    gradient: list[Tensor]  # of what both frames show, along x, y and z: (B, C, ...) each
    bandwidth: Tensor  # its RMS wavenumber, (B, 1)
    difference: Tensor


def _whitening(noise: Tensor, information: Tensor, rings: _Rings) -> Tensor:
    """Each ring's gain. It damps those with more noise than is typical where the texture lies.

    A camera's noise is white. Lost particles add their own spectrum, and interpolation its errors.
    """
    index = torch.arange(RINGS + 1, device=noise.device).clamp(*TRUSTED_RINGS)
    colour = (noise[:, index] / rings.white[index] + TINY).log()
    shares, k2 = information / information.sum(1, keepdim=True), rings.moments[:, 0]
    typical, middle = ((field * shares).sum(1, keepdim=True) for field in (colour, k2))
    power = torch.where(k2 < middle, *WHITENING)
    return (power * (typical - colour)).clamp(math.log(LEAST_WEIGHT), 0).div(2).exp()


class SceneModes(NamedTuple):
    """The spectrum of what both aligned frames show."""

    spectrum: Tensor
    rings: _Rings

    @classmethod
    def of(cls, scene: Tensor, level: Level) -> Self:
        rings = _rings(level.cells, size_of(scene), level.spectral, scene.dtype, scene.device)
        return cls(to_fourier(fade_out(scene, rings.shape)), rings)


def scene_gradient(
    scene: SceneModes, difference: Tensor, valid: Tensor, whiten: bool = False
) -> Filtered:
    """The scene's gradient. With `whiten`, it and the difference are filtered to even out noise.

    The difference holds as much noise as the mean and none of the scene, which gives the Wiener
    filter. Noise left in the gradient would pass for texture, and the flow would be under-smoothed.
    Both `scene` and `difference` are overwritten.
    """
    (spectrum, rings), size = scene, size_of(difference)
    if whiten and min(size) >= SMALLEST:
        errors = to_fourier(pad_to(difference * valid, rings.shape))
        sampled = errors[:, :, :: rings.stride]
    else:
        errors, sampled = None, _sampled_spectrum(difference * valid, rings)
    both = channel_mean(squared_magnitude(torch.cat([spectrum[:, :, :: rings.stride], sampled])))
    both = both.flatten(1)
    power, noise = binned(both, rings.sampled, RINGS + 1).chunk(2)
    # The difference of two frames has four times the noise variance of their mean.
    power, noise = power + TINY, noise / (4 * sample_mean(valid).reshape(-1, 1) + TINY)
    gain = (1 - noise / power).clamp_min(LEAST_GAIN)

    def filtered(modes: Tensor, of_rings: Tensor) -> Tensor:
        symbol = of_rings.to(modes.dtype).squeeze(0).index_select(-1, rings.ring)
        return overwrite(modes).mul_(symbol.view(-1, 1, *size_of(modes)))

    def field(modes: Tensor) -> Tensor:
        return from_fourier(modes, rings.shape)[corner(size)]

    if errors is not None:
        weight = _whitening(noise, power * gain * gain * rings.moments[:, 0], rings)
        difference = overwrite(difference).add_(field(filtered(errors, weight - 1)))
        gain = gain * weight
    del errors, sampled
    second, fourth = ((power * gain * gain).detach() @ rings.moments).chunk(2, 1)
    spectrum = filtered(spectrum, gain)
    gradient = [field(spectrum * derivative) for derivative in rings.derivatives]
    return Filtered(gradient, (fourth / second).sqrt(), difference)
