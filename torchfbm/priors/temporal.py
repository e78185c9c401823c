"""A prior over time: T flows are a sum of T temporal modes, each times an fBm of its own.

The modes are the principal components of the flows over time (their Karhunen-Loève basis). The
first holds what lasts, and the others how it changes. Each mode's spectrum is fitted as a pair's
is, so a change that the frames do not show gets a stiff prior, and the flows are tied there.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.precision import CPU
from ..ops.flow_grid import FlowGrid
from ..solvers.quadratic import Quadratic
from .base import Prior
from .whittle_flow import BAND, FlowSpectrum, fit_flow_spectrum

# A mode of change is mostly noise, which is not quite white. So that its slope does not pass for
# signal, such a mode is no rougher than this H, and is fitted up to this multiple of a pair's
# cutoff.
LEAST_HURST, CHANGE_BAND = 1.0, 1.0
# Below this share of a pair's cutoff, every change is free. One pair measures such long waves well,
# and fluid beyond the frame drives them, so that the fit cannot see all of their change.
FREE_BELOW = 0.17
SOFTENING = 0.7  # of the first mode's fitted weight; many pairs leave the texture less patchy


def principal_modes(fields: Tensor) -> Tensor:
    """Orthonormal columns, (T, T), in the order of how much of the T `fields` each explains."""
    rows = fields.flatten(1)
    return (
        torch.linalg.eigh((rows @ rows.T).to(CPU).double())[1]
        .flip(1)
        .to(fields.dtype)
        .to(fields.device)
    )


def mix(matrix: Tensor, fields: Tensor) -> Tensor:
    """A `matrix` over time, applied to T fields."""
    return (matrix @ fields.flatten(1)).view(len(matrix), *fields.shape[1:])


class FittedModes(NamedTuple):
    """A batch of priors, with one sample for each mode."""

    prior: Prior
    spectrum: FlowSpectrum


def fit_modes(prior: Prior, model: Quadratic, grid: FlowGrid, pair: FlowSpectrum) -> FittedModes:
    """Fit `prior` to each mode in the data terms' `model`, given a typical `pair`'s spectrum."""
    count = len(model.point)
    lasting = torch.arange(count, device=model.point.device).view(-1, 1) == 0
    bandwidth, cutoff, hurst = (x.view(1, 1) for x in (pair.bandwidth, pair.cutoff, pair.hurst))
    spectrum = fit_flow_spectrum(
        model,
        grid,
        pair.response.expand(count, -1, -1, -1),
        bandwidth.where(lasting, bandwidth.minimum(CHANGE_BAND * cutoff / BAND)),
        ~lasting * hurst.clamp_max(LEAST_HURST),
    )
    softer = SOFTENING ** (-1 / (2 * spectrum.hurst + 2))
    cutoffs = spectrum.cutoff * softer.where(lasting.view_as(softer), 1)
    spectrum = spectrum._replace(cutoff=cutoffs.maximum(FREE_BELOW * pair.cutoff))
    return FittedModes(prior.fit(model, grid, spectrum), spectrum)
