"""A prior over time: T flows are a sum of T temporal modes, each times an fBm of its own.

The modes are the principal components of the flows over time (their Karhunen-Loève basis). The
first holds what lasts, and the others how it changes. Each mode's spectrum is fitted as a pair's
is, so a change that the frames do not show gets a stiff prior, and the flows are tied there.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.precision import CPU
from ..ops.grids.flow_grid import FlowGrid
from ..solvers.quadratic import Quadratic
from .base import Prior
from .whittle_flow import BAND, FlowSpectrum, fit_flow_spectrum

# A mode of change is mostly noise, which is not quite white. So that its slope does not pass for
# signal, such a mode is fitted only up to a pair's cutoff, and is no rougher than this H.
LEAST_HURST = 1.0
# Below this share of a pair's cutoff, every change is free. One pair measures such long waves well,
# and fluid beyond the frame drives them, so that the fit cannot see all of their change.
FREE_BELOW = 0.2
# An error that every pair shares, as from stuck particles, would pass for fine detail that lasts.
# So a mode's signal over noise is at most this many times its share of the pairs' own, and the
# first is rougher than they are by at most this much in H.
MOST_GAIN, ROUGHER = 2.0, 0.3
SOFTENING = 0.7  # of the first mode's fitted weight; many pairs leave the texture less patchy


def principal_modes(fields: Tensor) -> Tensor:
    """Orthonormal columns, (T, T), in the order of how much of the T `fields` each explains."""
    rows = fields.flatten(1)
    vectors = torch.linalg.eigh((rows @ rows.T).to(CPU).double()).eigenvectors
    return vectors.flip(1).to(fields.dtype).to(fields.device)


def mix(matrix: Tensor, fields: Tensor) -> Tensor:
    """A `matrix` over time, applied to T fields."""
    return (matrix @ fields.flatten(1)).view(len(matrix), *fields.shape[1:])


class Mode(NamedTuple):
    """One temporal mode's fitted prior."""

    prior: Prior
    spectrum: FlowSpectrum


def fit_mode(
    prior: Prior, model: Quadratic, grid: FlowGrid, pair: FlowSpectrum, index: int, count: int
) -> Mode:
    """Fit `prior` to the data terms' `model` of one of `count` modes, given a typical `pair`."""
    bandwidth, least_hurst = pair.bandwidth, pair.hurst - ROUGHER
    if index:
        bandwidth = bandwidth.minimum(pair.cutoff / BAND)
        least_hurst = pair.hurst.clamp_max(LEAST_HURST)
    spectrum = fit_flow_spectrum(
        model, grid, pair.response, bandwidth.view(1, 1), least_hurst.view(1, 1)
    )
    softer = 1 if index else SOFTENING ** (-1 / (2 * spectrum.hurst + 2))
    highest = pair.cutoff * (MOST_GAIN * count / (index + 1)) ** (1 / (2 * pair.hurst + 2))
    cutoff = (softer * spectrum.cutoff).clamp(FREE_BELOW * pair.cutoff, highest)
    spectrum = spectrum._replace(cutoff=cutoff)
    return Mode(prior.fit(model, grid, spectrum), spectrum)
