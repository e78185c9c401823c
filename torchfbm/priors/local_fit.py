"""A plane flow's spectrum from place to place: its local power in each octave, less the noise.

As in `whittle_flow`, what is observed is the flow that the data term alone leads to.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.precision import LOG_NEGLIGIBLE, VANISHING
from ..core.shapes import corner, sample_mean, squared_length
from ..ops.grids.flow_grid import FlowGrid
from ..ops.spectral.filters import gaussian
from ..ops.spectral.fourier import from_fourier, to_fourier
from ..ops.spectral.octave_filter import to_parts
from ..ops.spectral.octaves import octaves
from ..ops.spectral.wavenumbers import mode_count, squared_wavenumber
from ..solvers.quadratic import Quadratic
from ..solvers.spectrum import FlowSpectrum, Scatter

SMALLEST = 64  # pixels a side; a smaller frame holds too few eddies to compare its parts
# Whether the flow varies is judged on a band below the cutoff, where its signal is clear.
BAND, BAND_LIMITS = 0.6, (0.06, 0.6)  # times the cutoff, and in radians per pixel
BAND_WINDOW = 4.0  # radians of that band; the Gaussian window that its power is averaged over
# The log of that power's mean over its geometric mean. It is under 0.1 for a Gaussian flow and up
# to 0.35 for intermittent turbulence, where local fits add more noise than they remove. The same
# measure of the noise's level is added, UNEVEN_NOISE times: scatter is largest where the flow is.
# Between these limits the local spectrum takes over from that of the whole frame.
UNEVEN, UNEVEN_NOISE = (0.45, 0.65), 2.0
WINDOW = 2.8  # radians of an octave, for its local power; wider is steadier, and blurs layers
NARROWEST = 4.0  # pixels, for that window
# Times the local noise, which is taken off the power so that chance does not count. In frames that
# match badly, lost particles pair up by chance, and it takes up to the second number more. Half of
# that is added at a typical misfit of POOR_MATCH pixels.
MARGIN, MORE_MARGIN, POOR_MATCH = 1.85, 1.9, 1.0
LEAST_LEVEL = 0.1  # of the frame's noise; a lower local level would hardly be smoothed at all
FALL = 0.25  # of the octave below, the most that one may hold; more is a lost particle, not flow
ACTIVE = 0.003  # of the frame; an octave with signal on less of it is not worth its cost
MOST_SIGNAL = 1e4  # over the noise; the little precision that is left bridges blank regions


class LocalSpectrum(NamedTuple):
    """For a flow's divergence-free part and, if it has one, its divergent part.

    `blend`, (B, parts, 1, 1), runs from 0 for an even flow to 1 for an uneven one. `variances`
    holds 1 / precision for each octave, on its own cells, for the parts that are ever uneven.
    """

    blend: Tensor
    variances: tuple[Tensor, ...]


def _log_spread(power: Tensor) -> Tensor:
    """The log of its mean over its geometric mean."""
    return power.mean((2, 3), keepdim=True).log() - power.log().mean((2, 3), keepdim=True)


def _unevenness(
    parts: Tensor, grid: FlowGrid, spectrum: FlowSpectrum, noise: Tensor, scatter: Scatter | None
) -> Tensor:
    like, torus = (noise.dtype, noise.device), grid.torus
    middle = (BAND * spectrum.cutoff).clamp(*BAND_LIMITS)
    k2 = squared_wavenumber(torus, *like)
    ratio = k2 / middle**2
    band = ratio.square() * (2 - 2 * ratio).clamp_min(LOG_NEGLIGIBLE).exp()
    passed = (band.square() * mode_count(torus.shape, *like)).sum((2, 3), keepdim=True)
    power = from_fourier(parts * band, torus.shape).square()
    window = (-((BAND_WINDOW / middle) ** 2) / 2 * k2).clamp_min(LOG_NEGLIGIBLE).exp()
    power = from_fourier(to_fourier(power) * window, torus.shape)[corner(grid.cover)]
    power = power.clamp_min(0) / (noise * passed / math.prod(torus.shape) + VANISHING)
    if scatter is None:
        return _log_spread(1 + power)
    level = scatter.noise[corner(grid.cover)]
    return _log_spread(level.clamp_max(1) + power) + UNEVEN_NOISE * _log_spread(level)


def _chance(model: Quadratic, grid: FlowGrid) -> Tensor:
    """The power that noise may reach at each place, in units of the frame's noise."""
    if model.scatter and model.misfit is not None:
        poor = model.misfit**2 / (model.misfit**2 + POOR_MATCH**2)
        return (MARGIN + MORE_MARGIN * poor) * model.scatter.spread
    # Each cell's own pull is mostly noise, so its square tells where the noise lies.
    spread = squared_length(model.gradient / model.mean_curvature, 1)
    return spread * (MARGIN / (sample_mean(spread[corner(grid.cover)]) + VANISHING))


def fit_local_spectrum(
    model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum, share: Tensor
) -> LocalSpectrum | None:
    """None if one spectrum describes each frame. `share` is the divergent one."""
    if model.point.shape[1] != 2 or len(grid.size) != 2 or min(grid.size) < SMALLEST:
        return None
    torus, like = grid.torus, (model.point.dtype, model.point.device)
    step, noise = model.gradient / spectrum.response, spectrum.noise / math.prod(torus.spacing)
    parts = to_parts(model.point - step, torus, 2 if share.any() else 1)[0]
    low, high = UNEVEN
    unevenness = _unevenness(parts, grid, spectrum, noise, model.scatter)
    blend = ((unevenness - low) / (high - low)).clamp(0, 1)
    blend[:, 1:] *= share > 0
    blend[:, :1] = blend.amax(1, keepdim=True)
    if not blend.any():
        return None
    parts = parts[:, : int(blend.any(0).sum())]
    chance, level = (
        to_fourier(_chance(model, grid)),
        model.scatter and to_fourier(model.scatter.noise),
    )
    variances: list[Tensor] = []
    wanted = torch.ones_like(blend[:, : parts.shape[1]], dtype=torch.bool)
    for octave in octaves(torus, *like):
        power = to_fourier(octave.split(parts).square()) / (noise * octave.share + VANISHING)
        width, shape = max(WINDOW / octave.wavenumber, NARROWEST), octave.torus.shape
        window = gaussian(squared_wavenumber(octave.torus, *like), width)
        signal = from_fourier((power - octave.restrict(chance)) * window, shape).clamp_min(0)
        if level is not None:  # the gain is then that for the noise of its own place
            signal /= from_fourier(octave.restrict(level), shape).clamp_min(LEAST_LEVEL)
        if variances:
            below = F.interpolate(variances[-1], shape, mode="bilinear")
            signal = signal.minimum(FALL * below)
            wanted = wanted & (signal.clamp_max(1).mean((2, 3), keepdim=True) > ACTIVE)
            if not wanted.any():
                break
        variances.append(signal * wanted)
    scaled = tuple(signal.clamp_max(MOST_SIGNAL) / spectrum.response for signal in variances)
    return LocalSpectrum(blend, scaled)
