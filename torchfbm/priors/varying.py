"""An fBm whose amplitude varies over a plane frame. It is defined by its resolvent.

A stationary prior's resolvent is a Wiener filter, over the data term's mean curvature. This one
splits a flow into octaves, and gives each a Wiener gain of its own at each place. Such a filter is
symmetric and lies between 0 and 1, so it is the exact resolvent of some Gaussian prior. As a
preconditioner it leaves conjugate gradients only the frames' uneven texture to deal with.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.spectral.octave_filter import OctaveFilter
from ..ops.spectral.octaves import EDGES, below, octaves
from ..ops.spectral.wavenumbers import squared_wavenumber
from ..solvers.cg import Operator
from ..solvers.damping import Damping
from ..solvers.gauss_newton import StepRule, uniform_step
from ..solvers.quadratic import Quadratic
from .base import SHORTFALL, Gain, Prior, Sampler, wiener_gain
from .local_fit import LocalSpectrum
from .stationary import StationaryPrior
from .trend import resolvent_with_trends

# The local fit drops eddies that are no stronger than the noise, and a rough flow has more of them.
# So the posterior's variance falls short by about HIDDEN / H, for any H above ROUGHEST.
HIDDEN, ROUGHEST = 2.3, 1.15


@dataclass(frozen=True)
class VaryingFBM(Prior):
    """The fBm `whole`, which was fitted to the frame, with its `local` spectrum blended in."""

    whole: StationaryPrior
    local: LocalSpectrum
    free_trends: bool

    def describe(self) -> dict[str, Tensor]:
        return self.whole.describe()

    def value(self, flow: Tensor, grid: FlowGrid) -> Tensor:
        """That of `whole`, which stands in: a resolvent gives no closed form for the cost."""
        return self.whole.value(flow, grid)

    def filter(self, gain: Gain, torus: Torus, like: Tensor) -> Operator:
        return self.whole.filter(gain, torus, like)

    def _whole_filter(self, shift: Tensor, torus: Torus) -> Tensor:
        """The Wiener filter of `whole`, (B, parts, ...)."""
        symbols = self.whole.symbols(wiener_gain(shift), torus, shift)
        return torch.cat(symbols[: self.local.blend.shape[1]], 1) * shift

    def wiener_filter(self, shift: Tensor, torus: Torus) -> OctaveFilter:
        blend, k2 = self.local.blend, squared_wavenumber(torus, shift.dtype, shift.device)
        symbol = self._whole_filter(shift, torus) * (1 - blend * (1 - below(k2, EDGES[0])))
        gains = (blend[:, : v.shape[1]] * v / (v + 1 / shift) for v in self.local.variances)
        return OctaveFilter(torus, symbol, tuple(gains))

    def resolvent(self, shift: Tensor, grid: FlowGrid) -> Operator:
        resolvent = self.wiener_filter(shift, grid.torus).scaled(1 / shift)
        if self.free_trends and not grid.periodic:
            return resolvent_with_trends(resolvent, shift, grid)
        return resolvent

    def sampler(self, shift: Tensor, grid: FlowGrid) -> Sampler:
        wiener, blend = self.wiener_filter(shift, grid.torus), self.local.blend

        def draw(white: Callable[[Torus], Tensor]) -> Tensor:
            """With a of covariance T and b of covariance 1 - T, a - T (a + b) has T (1 - T)."""
            held = sum((octave.squared for octave in wiener.bank), shift.new_zeros(()))
            rest = OctaveFilter(
                grid.torus,
                (1 - wiener.symbol - blend * held).clamp_min(0),
                tuple((blend[:, : g.shape[1]] - g).clamp_min(0) for g in wiener.gains),
            )
            kept = wiener.draw(white)
            return (kept - wiener(kept + rest.draw(white))) * shift.rsqrt()

        local = HIDDEN / self.describe()["hurst"].clamp_min(ROUGHEST)
        shortfall = SHORTFALL + blend[:, :1] * (local - SHORTFALL)
        return Sampler(wiener.scaled(1 / shift), draw, shortfall)

    def amplitude(self, shift: Tensor, grid: FlowGrid) -> Tensor:
        """Each octave that passes beyond those that `whole` passes multiplies it by 2^(H + 1)."""
        wiener, torus = self.wiener_filter(shift, grid.torus), grid.torus
        weights = reduce(torch.add, (o.weights for o in octaves(torus, shift.dtype, shift.device)))
        lost = ((self._whole_filter(shift, torus) - wiener.symbol) * weights).sum(
            (2, 3), keepdim=True
        )
        passed = reduce(
            torch.add, (F.interpolate(g, torus.shape, mode="bilinear") for g in wiener.gains)
        )
        # The map is that of the part with more detail, among those that vary.
        parts = slice(passed.shape[1])
        gained = passed - lost[:, parts]
        gained = gained.where(self.local.blend[:, parts] > 0, gained[:, :1]).amax(1, keepdim=True)
        return grid.blend_to_pixels(torch.exp2((self.describe()["hurst"] + 1) * gained))

    def step_rule(self, grid: FlowGrid, exact_model: bool) -> StepRule:
        return Damping()

    def descend(self, model: Quadratic, resolvent: Operator, grid: FlowGrid) -> Tensor:
        return uniform_step(model, resolvent)
