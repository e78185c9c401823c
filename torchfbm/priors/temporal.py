"""A prior over time: T flows are a sum of T temporal modes, each times an fBm of its own.

The modes are the principal components of the flows over time (their Karhunen-Loève basis). The
first holds what lasts, and the others how it changes. Each mode's spectrum is fitted as a pair's
is, so a change that the frames do not show gets a stiff prior, and the flows are tied there.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any

import torch
from torch import Tensor

from ..core.precision import CPU, LOG_NEGLIGIBLE
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.spectral.power_law import log_precision
from ..ops.spectral.wavenumbers import squared_wavenumber
from ..solvers.cg import Operator
from ..solvers.gauss_newton import FittedPrior
from ..solvers.quadratic import Quadratic
from ..solvers.spectrum import FlowSpectrum
from .base import Prior
from .gaussian import Gain, Gaussian
from .whittle_flow import BAND, fit_flow_spectrum

# A mode of change is mostly noise, which is not quite white. So that its slope does not pass for
# signal, such a mode is fitted only up to a pair's cutoff, and is no rougher than this H. The
# particles' scatter lasts, so it has none of that.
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


def _mode_spectrum(
    model: Quadratic, grid: FlowGrid, pair: FlowSpectrum, index: int, count: int
) -> FlowSpectrum:
    """What the data's `model` of one of `count` modes shows, given a typical `pair`."""
    bandwidth, least_hurst = pair.bandwidth, pair.hurst - ROUGHER
    if index:
        bandwidth = bandwidth.minimum(pair.cutoff / BAND)
        least_hurst = pair.hurst.clamp_max(LEAST_HURST)
    spectrum = fit_flow_spectrum(
        model, grid, pair.response, bandwidth.view(1, 1), least_hurst.view(1, 1), not index
    )
    softer = 1 if index else SOFTENING ** (-1 / (2 * spectrum.hurst + 2))
    # A particle keeps its depth, so more pairs do not average its scatter away.
    most = MOST_GAIN * count / (index + 1)
    gain = most / (1 + pair.scatter_share * (most - 1))
    highest = pair.cutoff * gain ** (1 / (2 * pair.hurst + 2))
    cutoff = (softer * spectrum.cutoff).clamp(FREE_BELOW * pair.cutoff, highest)
    return spectrum._replace(cutoff=cutoff)


def _stiffened(prior: Gaussian, mode: FlowSpectrum, pair: FlowSpectrum, least: float) -> Gaussian:
    """The `prior` of one flow, made as much stiffer as the `mode` is weaker than a `pair`."""

    def symbols(gain: Gain, torus: Torus, like: Tensor) -> tuple[Tensor, Tensor]:
        k2 = squared_wavenumber(torus, like.dtype, like.device)
        k2 = k2.clamp_min((FREE_BELOW * pair.cutoff) ** 2)
        own, usual = (log_precision((k2 / s.cutoff**2).log(), s.hurst, 2) for s in (mode, pair))
        factor = (own - usual).clamp_max(-LOG_NEGLIGIBLE).exp().clamp_min(least)
        return prior.symbols(lambda precision, ratio: gain(factor * precision, ratio), torus, like)

    return replace(prior, symbols=symbols)


def _mode_by_mode(operators: list[Operator], coefficients: Tensor) -> Tensor:
    return torch.cat(list(map(call, operators, coefficients.split(2, 1))), 1)


@dataclass(frozen=True)
class Modes(FittedPrior):
    """The fitted prior and spectrum of each mode, for changes to the `coefficients`.

    Under a callable prior, the data term holds that prior's own cost. `base` then stands for it,
    and the modes add only what they have beyond that.
    """

    priors: list[Gaussian]
    spectra: list[FlowSpectrum]
    coefficients: Tensor
    base: Gaussian

    def resolvent(self, curvature: Tensor) -> Operator:
        return partial(_mode_by_mode, [prior.resolvent(curvature) for prior in self.priors])

    def centred(self, model: Quadratic) -> Quadratic:
        return replace(model, point=model.point + self.coefficients)

    @property
    def stiffness(self) -> float:
        return self.base.stiffness

    def add_to(self, model: Quadratic) -> Quadratic:
        modes, base = model.point + self.coefficients, self.base.hessian()
        own = _mode_by_mode([prior.hessian() for prior in self.priors], modes)
        ties = own - _mode_by_mode([base] * len(self.priors), modes)
        return replace(model, gradient=model.gradient + ties, value=None)


class OverTime(Prior):
    """The prior of changes to the modes' `coefficients`, (1, 2 T, ...), of T plane flows.

    `prior` is that of one flow, and `pair` the spectrum of a typical one. If that prior fits its
    weight, it is fitted to each mode. If not, it is scaled to each.
    """

    def __init__(
        self, prior: Prior, pair: FlowSpectrum, coefficients: Tensor, base: Gaussian
    ) -> None:
        self.prior, self.pair, self.coefficients, self.base = prior, pair, coefficients, base
        self.exact = prior.exact

    def spectrum_of(self, model: Quadratic, grid: FlowGrid) -> FlowSpectrum:
        return self.pair

    def fit(self, model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum) -> Modes:
        points, gradients = (
            (model.point + self.coefficients).split(2, 1),
            model.gradient.split(2, 1),
        )
        priors: list[Any] = []
        spectra = []
        for index, (point, gradient) in enumerate(zip(points, gradients, strict=True)):
            own = replace(model, point=point, gradient=gradient)
            spectra.append(found := _mode_spectrum(own, grid, spectrum, index, len(points)))
            if self.prior.fits_weight:
                priors.append(self.prior.fit(own, grid, found))
            else:  # a callable's own cost cannot be softened
                priors.append(_stiffened(self.base, found, spectrum, 0 if self.exact else 1))
        return Modes(priors, spectra, self.coefficients, self.base)
