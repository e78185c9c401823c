"""An fBm whose amplitude varies over a plane frame. It is defined by its resolvent.

A stationary prior's resolvent is a Wiener filter, over the data term's mean curvature. This one
splits a flow into octaves, and gives each a Wiener gain of its own at each place. Such a filter is
symmetric and lies between 0 and 1, so it is the exact resolvent of some Gaussian prior. As a
preconditioner it leaves conjugate gradients only the frames' uneven texture to deal with.
"""

from dataclasses import dataclass
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops.spectral.octave_filter import OctaveFilter
from ..ops.spectral.octaves import EDGES, below, octaves
from ..ops.spectral.wavenumbers import squared_wavenumber
from ..solvers.cg import Operator
from ..solvers.quadratic import Noise
from .gaussian import Gaussian, Sampler, wiener_gain
from .local_fit import LocalSpectrum


@dataclass(frozen=True, kw_only=True)
class VaryingFBM(Gaussian):
    """The fBm that was fitted to the whole frame, with its `local` spectrum blended in.

    A resolvent gives no closed form for the cost, so that of the whole frame's prior stands in.
    """

    local: LocalSpectrum

    def _whole_filter(self, curvature: Tensor) -> Tensor:
        """The Wiener filter of the whole frame's prior, (B, parts, ...)."""
        symbols = self.symbols(wiener_gain(curvature), self.grid.torus, curvature)
        return torch.cat(symbols[: self.local.blend.shape[1]], 1) * curvature

    def wiener_filter(self, curvature: Tensor) -> OctaveFilter:
        torus = self.grid.torus
        blend, k2 = self.local.blend, squared_wavenumber(torus, curvature.dtype, curvature.device)
        symbol = self._whole_filter(curvature) * (1 - blend * (1 - below(k2, EDGES[0])))
        gains = (blend[:, : v.shape[1]] * v / (v + 1 / curvature) for v in self.local.variances)
        return OctaveFilter(torus, symbol, tuple(gains))

    def _bare_resolvent(self, curvature: Tensor) -> Operator:
        return self.wiener_filter(curvature).scaled(1 / curvature)

    def sampler(self, curvature: Tensor) -> Sampler:
        wiener, blend = self.wiener_filter(curvature), self.local.blend

        def draw(noise: Noise) -> Tensor:
            """With a of covariance T and b of covariance 1 - T, a - T (a + b) has T (1 - T)."""
            held = sum((octave.squared for octave in wiener.bank), curvature.new_zeros(()))
            rest = OctaveFilter(
                self.grid.torus,
                (1 - wiener.symbol - blend * held).clamp_min(0),
                tuple((blend[:, : g.shape[1]] - g).clamp_min(0) for g in wiener.gains),
            )
            kept = wiener.draw(lambda cells: noise(cells, 2))
            return (
                kept - wiener(kept + rest.draw(lambda cells: noise(cells, 2)))
            ) * curvature.rsqrt()

        return Sampler(wiener.scaled(1 / curvature), draw)

    @property
    def blend(self) -> Tensor:
        return self.local.blend[:, :1]

    def amplitude(self, curvature: Tensor) -> Tensor:
        """Each octave that passes only here multiplies the amplitude by 2^(H + 1)."""
        wiener, torus = self.wiener_filter(curvature), self.grid.torus
        weights = reduce(
            torch.add, (o.weights for o in octaves(torus, curvature.dtype, curvature.device))
        )
        lost = ((self._whole_filter(curvature) - wiener.symbol) * weights).sum((2, 3), keepdim=True)
        passed = reduce(
            torch.add, (F.interpolate(g, torus.shape, mode="bilinear") for g in wiener.gains)
        )
        # The map is that of the part with more detail, among those that vary.
        parts = slice(passed.shape[1])
        gained = passed - lost[:, parts]
        gained = gained.where(self.local.blend[:, parts] > 0, gained[:, :1]).amax(1, keepdim=True)
        return self.grid.blend_to_pixels(torch.exp2((self.parameters["hurst"] + 1) * gained))
