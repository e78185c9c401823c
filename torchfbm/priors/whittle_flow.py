"""A form of `ops.spectral.whittle.fit_spectrum` quick enough to run between the solver's steps.

The observation's spectrum is modelled as noise · (1 + (cutoff / |k|)^(2H+d)), with the power law
scaled by the divergent share along k. A share of the noise may be the particles' scatter, which is
not white: a particle moves as a whole, so its error fades at wavelengths below its own size. Were
that fall not modelled, it would pass for the fall of a rough flow.

Whittle's likelihood is tabulated on a grid of parameters and averaged, so the fit has no iterations
to diverge, and takes a whole batch at once.
"""

import math
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.checks import MAX_HURST
from ..core.precision import LOG_NEGLIGIBLE, VANISHING
from ..core.reductions import binned
from ..core.shapes import Size, axes_of
from ..ops.grids.borders import taper
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.interpolation.resample import derivative
from ..ops.spectral.fourier import squared_magnitude
from ..ops.spectral.power_law import log_precision
from ..ops.spectral.wavenumbers import below_nyquist, mode_count, squared_wavenumber
from ..ops.spectral.whittle import profile_deviance
from ..solvers.quadratic import Quadratic
from ..solvers.spectrum import PLANE, WINDOW_EDGE, FlowSpectrum

RINGS_PER_OCTAVE = 4  # more resolve the bend of the spectrum better, and make a larger table
TOP_WAVENUMBER = 1.2  # radians per pixel; beyond it the noise is no longer flat
BAND = 0.75  # nor is it beyond this multiple of the images' bandwidth
BAND_SHARPNESS = 8  # per unit of log k: the band's edge is soft, so that the fit never jumps
NARROWEST_BAND = 2  # in log k; less would hold too few rings to tell signal from noise
EVIDENCE = 6.0  # the log-likelihood that a divergent part, or scatter, must gain to be believed
# A flow with the divergent share of a SLICE through a 3D one is a mean over the sheet, and so is
# smooth. Roughness there is more often scatter, so each unit of H below SMOOTH must gain more.
SLICE, SMOOTH, ROUGH_EVIDENCE = 0.2, 2.0, 20.0
LEAST_SHARE = 1e-4  # a smaller mean of the divergent share is taken for none
INDEPENDENT = 0.6  # the share of modes that the window leaves independent
# Guards for float32: the largest log of signal over noise and of the band's fall, and the least
# power of one ring beside the strongest.
LOG_RATIO_LIMIT, LOG_BAND_LIMIT, LEAST_RING = 40, 20, 1e-25
# The table: its number of H, its divergent shares, and in log k its step between cutoffs and their
# reach below the first ring and above the last. The posterior's mean falls between the entries.
HURSTS, SHARES = 13, (0.0, 0.003, 0.02, 0.08, 0.2, 0.35, 0.5)
CUTOFF_STEP, CUTOFFS_BELOW, CUTOFFS_ABOVE = 0.1, 1.5, 0.3
SCATTER_SHARES = (0.0, 0.2, 0.4, 0.6, 0.75, 0.9, 1.0)  # of the noise, on plane frames
# The scatter falls as exp(-x), for x = FOOTPRINT · (k / bandwidth)², up to the second number.
# Gaussian particles give 2, and the robust weights widen them a little.
FOOTPRINT, LONGEST_FALL = 2.4, 3.0
# Scatter shows in the fall of the noise floor, and on a short one a bent power law passes for it.
# So it must gain this much more for each pixel, times (the cutoff / the band's edge)². That holds
# for a PLANE flow only.
SCATTER_EVIDENCE = 0.004
LEAST_ALONG = 0.01  # of the scatter, where its part along k passes through 0


class _Rings(NamedTuple):
    used: Tensor  # the modes in use, in the flattened spectrum
    ring: Tensor  # the ring of each
    scale: Tensor  # what turns its power of curl or divergence into power of flow
    sizes: Tensor  # modes per ring
    log_k: Tensor


@cached
def _rings(torus: Torus, dtype: torch.dtype, device: torch.device) -> _Rings:
    k2 = squared_wavenumber(torus, dtype, device)
    kept = below_nyquist(torus.shape, torus.shape, dtype, device)
    top = min(TOP_WAVENUMBER, math.pi / max(torus.spacing))
    used = ((k2 > 0) & (k2 <= top**2)) * kept * mode_count(torus.shape, dtype, device)
    index = used.flatten().nonzero()[:, 0]
    k2, used = k2.flatten()[index], used.flatten()[index]
    ring = (k2.log2() * RINGS_PER_OCTAVE / 2).round().unique(return_inverse=True)[1]
    count, logs = binned(torch.stack([used, used * k2.log() / 2]), ring, int(ring.max()) + 1)
    log_k = logs / count
    return _Rings(index, ring, used / k2, count, log_k)


class _Table(NamedTuple):
    candidates: Tensor  # (n, 3): H, log cutoff and divergent share
    inverse: Tensor  # (2 · rings, n): 1 / spectrum
    log_determinant: Tensor  # (rings, n)
    belief: Tensor  # the log of the prior on each
    roughness: Tensor  # of a slice, in units of H
    doubt: Tensor  # what scatter must gain with it, for each pixel, at a band's edge of 1


@cached
def _table(torus: Torus, dtype: torch.dtype, device: torch.device) -> _Table:
    rings, ndim = _rings(torus, dtype, device), len(torus.shape)
    first, last = float(rings.log_k[0]), float(rings.log_k[-1])
    candidates = torch.cartesian_prod(
        torch.linspace(0, MAX_HURST, HURSTS),
        torch.arange(first - CUTOFFS_BELOW, last + CUTOFFS_ABOVE, CUTOFF_STEP),
        torch.tensor(SHARES),
    ).to(rings.log_k)
    hursts, cutoffs, shares = candidates.T
    signal = (
        log_precision(2 * (cutoffs - rings.log_k[:, None]), hursts, ndim)
        .clamp(-LOG_RATIO_LIMIT, LOG_RATIO_LIMIT)
        .exp()
    )
    spectrum = 1 + torch.cat([signal, signal * (ndim - 1) * shares / (1 - shares)])
    across, along = spectrum.log().chunk(2)
    log_determinant = rings.sizes[:, None] * ((ndim - 1) * across + along)
    roughness = (shares / SLICE).clamp_max(1) * (SMOOTH - hursts).clamp_min(0)
    belief = -EVIDENCE * (shares > 0).to(dtype)
    doubt = SCATTER_EVIDENCE * (2 * cutoffs).exp() * (shares < PLANE)
    return _Table(candidates, 1 / spectrum, log_determinant, belief, roughness, doubt)


class _Window(NamedTuple):
    density: Tensor  # scaled so that squared FFTs are spectral densities
    mean: Tensor  # scaled to a sum of 1


@cached
def _window(torus: Torus, size: Size, dtype: torch.dtype, device: torch.device) -> _Window:
    if size == torus.period:
        window = torch.ones(torus.shape, dtype=dtype, device=device)
    else:
        window = taper(torus.cover(size), WINDOW_EDGE, dtype, device)
    density = (math.prod(torus.spacing) / window.square().sum()).sqrt()
    return _Window(window * density, window / window.sum())


def _ring_power(flow: Tensor, torus: Torus, size: Size) -> Tensor:
    """The power across and along k, summed over each ring: (B, 2 · rings)."""
    axes, cover, like = axes_of(flow), torus.cover(size), (flow.dtype, flow.device)
    window, rings = _window(torus, size, *like), _rings(torus, *like)
    if flow.shape[1] != len(axes):  # the components along the axes, or else its first for each
        flow = flow[:, : len(axes)] if flow.shape[1] > len(axes) else flow[:, [0] * len(axes)]
    # Windowing the flow itself would turn some of its curl into divergence.
    du = [derivative(flow, axis, torus, cover).unbind(1) for axis in reversed(axes)]  # [i][j]: ∂ᵢuⱼ
    divergence = reduce(torch.add, (row[i] for i, row in enumerate(du)))
    curls = [du[i][j] - du[j][i] for i, j in combinations(range(len(du)), 2)]
    # Uniform rotation and shear are free of the prior.
    curls = [curl - (curl * window.mean).sum(axes, keepdim=True) for curl in curls]
    parts = torch.stack([*curls, divergence], 1) * window.density
    spectrum = torch.fft.rfftn(parts, torus.shape).flatten(2)
    spectrum = spectrum.gather(2, rings.used.expand(*parts.shape[:2], -1))
    power = squared_magnitude(spectrum) * rings.scale
    sums = binned(power, rings.ring, len(rings.sizes))
    return torch.cat([sums[:, :-1].sum(1), sums[:, -1]], 1)


def _colours(log_k: Tensor, bandwidth: Tensor, shares: Tensor) -> Tensor:
    """The noise across and along k, for each of the scatter's `shares`: (B, shares, 2 · rings).

    A particle pulls along its own gradient, which gives the part along k the factor (1 - x)².
    """
    x = (FOOTPRINT * (2 * log_k).exp() / bandwidth**2).clamp_max(LONGEST_FALL)
    scatter = torch.cat([(-x).exp(), (1 - x) ** 2 * (-x).exp() + LEAST_ALONG], 1)
    return 1 + shares * (scatter[:, None] - 1)


def fit_flow_spectrum(
    model: Quadratic,
    grid: FlowGrid,
    response: Tensor,
    bandwidth: Tensor,
    least_hurst: Tensor | None = None,
    scattered: bool = True,
    least_cutoff: Tensor | None = None,
) -> FlowSpectrum:
    """Fit the flow that a data term's `model` alone leads to: the true one plus noise.

    Smooth images carry neither signal nor noise far above their gradient's `bandwidth`, (B, 1).
    Those rings are left out, or the fall of the noise would be taken for signal. `least_hurst`,
    (B, 1), rules out rougher spectra, and `least_cutoff` smoother flows. Unless it may be
    `scattered`, the noise is white.
    """
    size, torus = grid
    observation = torch.addcdiv(model.point, model.gradient, response, value=-1)
    like = (observation.dtype, observation.device)
    table, rings = _table(torus, *like), _rings(torus, *like)
    edge = (BAND * bandwidth).log().clamp_min(rings.log_k[0] + NARROWEST_BAND)
    band = torch.sigmoid((BAND_SHARPNESS * (edge - rings.log_k)).clamp_min(-LOG_BAND_LIMIT))
    count = len(size) * band @ rings.sizes[:, None]
    power = _ring_power(observation, torus, size) * torch.cat([band, band], 1)
    unit = power.amax(1, keepdim=True) + VANISHING
    scattered &= len(size) == 2
    shares = power.new_tensor(SCATTER_SHARES if scattered else [0])[:, None]
    colours = _colours(rings.log_k, bandwidth, shares)
    log_noise = (((power / unit + LEAST_RING) / count)[:, None] / colours @ table.inverse).log_()
    tint = colours.log() @ (band * rings.sizes).repeat(1, 2)[..., None]
    log_determinant = (band @ table.log_determinant)[:, None] + tint
    cost = profile_deviance(log_noise, log_determinant, count[..., None])
    independent = INDEPENDENT * math.prod(size) / math.prod(torus.period)
    pixels = math.prod(size) * (-2 * edge.clamp_max(rings.log_k[-1])).exp()
    doubt = EVIDENCE + pixels[..., None] * table.doubt
    belief = table.belief - scattered * ROUGH_EVIDENCE * table.roughness
    score = torch.add(belief - doubt * (shares > 0), cost, alpha=-independent / 2)
    if least_hurst is not None:
        score = score.masked_fill(table.candidates[:, 0] < least_hurst[..., None], -math.inf)
    if least_cutoff is not None:
        lower = table.candidates[:, 1] < least_cutoff.view(-1, 1, 1).log()
        score = score.masked_fill(lower, -math.inf)
    # The floor keeps the weights of hopeless candidates from turning subnormal, which is slow.
    posterior = (score - score.amax((1, 2), keepdim=True)).clamp_min_(LOG_NEGLIGIBLE).exp_()
    posterior /= posterior.sum((1, 2), keepdim=True)
    log_noise = (posterior * log_noise).sum((1, 2))[:, None] + unit.log()
    means = posterior.sum(1) @ table.candidates, posterior.sum(2) @ shares, log_noise
    fitted = torch.cat(means, 1).T.reshape(5, -1, *[1] * (len(size) + 1))
    hurst, log_cutoff, share, scatter, log_noise = fitted
    # Rounding must not carry a mean past the ends of its range.
    hurst, share = hurst.clamp_max(MAX_HURST), torch.where(share > LEAST_SHARE, share, 0)
    return FlowSpectrum(
        hurst, log_cutoff.exp(), share, log_noise.exp(), response, bandwidth.view_as(hurst), scatter
    )
