"""The jitter: how far a particle's own motion strays from the flow.

Its causes are Brownian motion, eddies finer than the flow's cells, and the particle's depth in the
light sheet. The last grows with the local turbulence, and is larger for dim particles, since they
lie further from the sheet's middle.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.precision import TINY
from ...ops.grids.torus import Torus
from ...ops.interpolation.points import TAPS, Points
from ...ops.spectral.filters import gaussian
from ...ops.spectral.fourier import from_fourier, to_fourier
from ...ops.spectral.wavenumbers import squared_wavenumber
from ...solvers.scatter import NEIGHBOURHOOD
from .population import FLUX, PLACE, clamp

FIRST, LEAST = 0.015, 0.003  # pixels; less than the second gains nothing, and slows the solver
CHANGE = (0.25, 9.0)  # the least and the most that one step multiplies the variance by
# The variance falls as the flux to this power. By the misses alone it would be near 1, but a flow
# that dim particles rule is the mean over a thicker sheet, and no miss shows that.
POWER = 1.5
DIMMEST = 2.0  # the most that a spot's log flux counts as differing from the typical one
EVENNESS = 8.0  # the precision of the log variance from place to place, before any data


@dataclass(frozen=True)
class Jitter:
    """Its variance is `size`² · exp(`local`) / flux^(POWER · `depth`), for a typical flux of 1."""

    torus: Torus
    local: Tensor  # on the cells of the `torus`, (1, 1, ...)
    depth: float  # 1 in a 3D flow; 0 in a plane one, where dim particles move like the rest
    size: float = FIRST

    def of(self, spots: Tensor) -> Tensor:
        """Its standard deviation in pixels, (n,)."""
        local = Points(spots[PLACE], self.torus, TAPS)(self.local)[0]
        dimness = (spots[FLUX].median() / spots[FLUX]).log().clamp(-DIMMEST, DIMMEST)
        return (self.size * ((local + POWER * self.depth * dimness) / 2).exp()).clamp_min(LEAST)

    def refitted(self, spots: Tensor, score: Tensor, information: Tensor) -> "Jitter":
        """After a step of Fisher scoring. Both are of each spot's log variance, (n,)."""
        common = score.sum() / (information.sum() + TINY)
        size = max(self.size * math.sqrt(clamp(1 + float(common), CHANGE)), LEAST)
        rest = torch.stack([score - information * common, information])
        sums = Points(spots[PLACE], self.torus, TAPS).adjoint(rest)
        window = gaussian(squared_wavenumber(self.torus, sums.dtype, sums.device), NEIGHBOURHOOD)
        window = window * (2 * math.pi * NEIGHBOURHOOD**2)  # for a peak of 1
        near, known = from_fourier(to_fourier(sums) * window, self.torus.shape).split(1, 1)
        step = (near - EVENNESS * self.local) / (known.clamp_min(0) + EVENNESS)
        return Jitter(self.torus, self.local + step.clamp(-1, 1), self.depth, size)
