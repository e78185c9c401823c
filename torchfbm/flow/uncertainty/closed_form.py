"""The posterior's variance over a plane frame, in closed form.

Waves of one length are taken to meet the data term's curvature as it is on average round each
place, over about that length. Each such band then has the variance that it would have if the whole
frame were so. Short waves thus feel each gap between particles, and long ones only wide gaps.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.cache import cached
from ...core.precision import VANISHING
from ...core.reductions import binned
from ...core.shapes import size_of
from ...ops.grids.borders import shifted, surround
from ...ops.grids.torus import Torus
from ...ops.spectral.filters import binomial_blur, block_mean, enlarge
from ...ops.spectral.octave_filter import OctaveFilter
from ...ops.spectral.wavenumbers import below_nyquist, mode_count, squared_wavenumber
from ...solvers.quadratic import JITTER, Quadratic, probe_axes

# The window and the discount were fitted for the result to match that of many draws.
WINDOW = 1.1  # radians in one of a level's cells, for its longest waves; more narrows the window
ONE_SIDED = 0.24  # times the squared change of log curvature across two cells
BANDS, FINEST_BANDS = 2, 4  # on a level, which holds an octave; the finest holds all shorter waves
LEAST_GAIN = 1e-6  # keeps the precision finite and above 0


class _Bands(NamedTuple):
    band: Tensor  # each mode's band, from the shortest waves to the longest
    weights: Tensor  # how many modes of the whole spectrum it stands for
    counts: Tensor  # the modes in each band
    levels: list[slice]  # the bands that each level of a pyramid holds


@cached
def _bands(torus: Torus, dtype: torch.dtype, device: torch.device) -> _Bands:
    k2, shape = squared_wavenumber(torus, dtype, device), torus.shape
    count = FINEST_BANDS + BANDS * (min(shape).bit_length() - 2)
    levels = [
        slice(FINEST_BANDS),
        *(slice(n, n + BANDS) for n in range(FINEST_BANDS, count, BANDS)),
    ]
    octaves = -(k2 * (max(torus.spacing) / WINDOW) ** 2).log2() / 2
    band = (FINEST_BANDS + BANDS * octaves).clamp(0, count - 1).long().flatten()
    weights = mode_count(shape, dtype, device) * below_nyquist(shape, shape, dtype, device)
    return _Bands(band, weights, binned(weights.flatten(), band, count), levels)


def _band_means(symbol: Tensor, bands: _Bands) -> Tensor:
    """(..., bands, 1, 1)."""
    sums = binned((symbol * bands.weights).flatten(-2), bands.band, len(bands.counts))
    return (sums / bands.counts.clamp_min(1))[..., None, None]


def _one_part(precision: Tensor, curvature: Tensor) -> Tensor:
    """The diagonal of the mean of e eᵀ / (eᵀ A e) over all directions e, for A = precision + J.

    That mean is A^(-1/2) / tr A^(1/2).
    """
    diagonal = precision + curvature[:, :2]
    xx, yy = diagonal.split(1, 1)
    root = (xx * yy - curvature[:, 2:].square()).clamp_min(VANISHING).sqrt()
    return (diagonal.flip(1) + root) / (root * (xx + yy + 2 * root))


def precision_of(gain: Tensor) -> Tensor:
    """The prior's, over the data's mean curvature, for a Wiener `gain`."""
    return 1 / gain.clamp(LEAST_GAIN, 1 - LEAST_GAIN) - 1


def _band_variance(gain: Tensor, curvature: Tensor) -> Tensor:
    """For Wiener gains, (B, parts, bands, ...), and the curvature, (B, 3, 1, ...)."""
    precision = precision_of(gain)
    if gain.shape[1] == 1:
        return _one_part(precision, curvature)
    # As far as both parts are equally free, they make up a flow of two independent components.
    looser, tighter = precision.aminmax(dim=1, keepdim=True)
    diagonal = tighter + curvature[:, :2]
    both = diagonal.flip(1) / (diagonal.prod(1, True) - curvature[:, 2:].square()).clamp_min(
        VANISHING
    )
    return _one_part(looser, curvature) - _one_part(tighter, curvature) + both


def _discounted(curvature: Tensor) -> Tensor:
    """Data that lie to one side of a place tell less about it than data all round it."""
    trace = curvature[:, :1] + curvature[:, 1:2]
    around = surround(trace, True)
    down, across = (shifted(around, (axis, 1)) - shifted(around, (axis, -1)) for axis in (-2, -1))
    return curvature / (1 + ONE_SIDED * (down.square() + across.square()) / trace.square()) ** 2


def _pyramid(model: Quadratic, depth: int, seen: Tensor | None) -> list[Tensor]:
    """The curvature's xx, yy and xy against its mean, on cells that double from level to level."""
    (_, first), (_, second) = probe_axes(model)
    curvature = torch.cat([first[:, :1], second[:, 1:], first[:, 1:]], 1) / model.mean_curvature
    curvature[:, :2] += 1
    levels = [binomial_blur(curvature if seen is None else curvature * seen, True)]
    # Scattered points are spread over the cells with some negative weights, which must not show.
    xx, yy, xy = levels[0].split(1, 1)
    most = (xx.clamp_min_(0) * yy.clamp_min_(0)).sqrt()
    xy.clamp_min_(-most).clamp_max_(most)
    levels[0][:, :2] += JITTER
    while len(levels) < depth:
        levels.append(binomial_blur(block_mean(levels[-1], 2), True))
    return [_discounted(level) for level in levels]


class Level(NamedTuple):
    """Some bands, from the shortest waves to the longest, on the cells that suit them."""

    gain: Tensor  # Wiener's, (B, parts, bands, ...)
    curvature: Tensor  # the data's xx, yy and xy against its mean, (B, 3, 1, ...)
    share: Tensor  # of all modes, in each band: (bands, 1, 1), like the next
    k2: Tensor  # their mean squared wavenumber


def levels(model: Quadratic, wiener: OctaveFilter, seen: Tensor | None = None) -> Iterator[Level]:
    """From the coarsest to the finest. Data count only on the cells `seen`, if those are given."""
    like = model.point.dtype, model.point.device
    bands = _bands(wiener.torus, *like)
    even, k2 = (
        _band_means(x, bands) for x in (wiener.symbol, squared_wavenumber(wiener.torus, *like))
    )
    shares = [_band_means(octave.squared, bands) for octave in wiener.bank]
    weights = bands.counts[:, None, None] / math.prod(wiener.torus.shape)
    pyramid = _pyramid(model, len(bands.levels), seen)
    for curvature, held in zip(pyramid[::-1], bands.levels[::-1], strict=True):
        size, gain = size_of(curvature), even[:, :, held]
        for local, share in zip(wiener.gains, shares, strict=True):
            if share[held].any():
                local = F.pad(local, (0, 0, 0, 0, 0, gain.shape[1] - local.shape[1]))
                gain = gain + F.interpolate(local, size, mode="bilinear")[:, :, None] * share[held]
        yield Level(gain, curvature[:, :, None], weights[held], k2[held])


def _summed(model: Quadratic, wiener: OctaveFilter, variance: Callable[[Level], Tensor]) -> Tensor:
    """The sum over all modes of the `variance` of one in each band."""
    total = None
    for level in levels(model, wiener):
        own = (variance(level) * level.share).sum(2)
        total = own if total is None else own + enlarge(total, 2, size_of(own))
    assert total is not None
    return total


def local_variance(model: Quadratic, wiener: OctaveFilter) -> Tensor:
    """The diagonal of (J + R)⁻¹ on the cells, (B, 2, ...), times the mean of the curvature J.

    `wiener` is the Wiener filter of the prior R, for that mean.
    """
    return _summed(model, wiener, lambda level: _band_variance(level.gain, level.curvature))


def local_vorticity_variance(model: Quadratic, wiener: OctaveFilter) -> Tensor:
    """The same for the vorticity, (B, 1, ...). Only the divergence-free part has any."""

    def variance(level: Level) -> Tensor:
        both = _band_variance(level.gain[:, :1], level.curvature)
        # Central differences see a wave along an axis as if it had the wavenumber sin k.
        return both.sum(1, keepdim=True) * level.k2.sqrt().sin().square()

    return _summed(model, wiener, variance)
