"""The jitter: how far a particle's own motion strays from the flow.

Its causes are Brownian motion, eddies finer than the flow's cells, and the particle's depth in the
light sheet. The last grows with the local turbulence, and is larger for dim particles, since they
lie further from the sheet's middle.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.precision import TINY
from ...ops.grids.torus import Torus
from ...ops.interpolation.points import Points
from ...ops.spectral.filters import gaussian
from ...ops.spectral.fourier import from_fourier, to_fourier
from ...ops.spectral.wavenumbers import squared_wavenumber
from ...solvers.scatter import NEIGHBOURHOOD
from ..scattered import TAPS
from .population import FLUX, PLACE, clamp

FIRST, LEAST = 0.015, 0.003  # pixels; less gains nothing, and slows conjugate gradients
CHANGE = (0.25, 9.0)  # the least and the most that one step multiplies the variance by
POWERS = (1.5, 2.0)
EVENNESS = 8.0  # the precision of the log variance from place to place, before any data
RANGE = 2.0


def _dimness(spots: Tensor) -> Tensor:
    """Minus the log of each spot's flux, against the typical one's."""
    flux = spots[FLUX]
    return (flux.median() / flux).log().clamp(-RANGE, RANGE)


@dataclass(frozen=True)
class Jitter:
    """Its variance is `size`² · exp(`local`) / flux^`power`, for a typical flux of 1."""

    torus: Torus
    local: Tensor  # on the cells of the `torus`, (1, 1, ...)
    size: float = FIRST
    power: float = 0.0

    def of(self, spots: Tensor) -> Tensor:
        """Its standard deviation in pixels, (n,)."""
        local = Points(spots[PLACE], self.torus, TAPS)(self.local)[0]
        return (self.size * ((local + self.power * _dimness(spots)) / 2).exp()).clamp_min(LEAST)

    def refitted(self, spots: Tensor, score: Tensor, information: Tensor) -> "Jitter":
        """After a step of Fisher scoring. Both are of each spot's log variance, (n,)."""
        total, dimness = information.sum() + TINY, _dimness(spots)
        change = clamp(1 + float(score.sum() / total), CHANGE)
        score = score - information * score.sum() / total
        middle = (information * dimness).sum() / total
        dimness = dimness - middle
        slope = (score * dimness).sum() / ((information * dimness**2).sum() + EVENNESS)
        power = clamp(self.power + float(slope), POWERS)
        sums = Points(spots[PLACE], self.torus, TAPS).adjoint(torch.stack([score, information]))
        window = gaussian(squared_wavenumber(self.torus, sums.dtype, sums.device), NEIGHBOURHOOD)
        window = window * (2 * math.pi * NEIGHBOURHOOD**2)  # for a peak of 1
        near, known = from_fourier(to_fourier(sums) * window, self.torus.shape).split(1, 1)
        step = (near - EVENNESS * self.local) / (known.clamp_min(0) + EVENNESS)
        change *= math.exp((self.power - power) * middle)
        size = max(self.size * math.sqrt(change), LEAST)
        return replace(self, local=self.local + step.clamp(-1, 1), size=size, power=power)
