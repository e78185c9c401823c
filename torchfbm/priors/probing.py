"""The stationary Gaussian prior that has about the curvature of any other, by wave packets."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.shapes import size_of
from ..ops.grids.borders import taper
from ..ops.grids.torus import pixel_grid
from ..ops.spectral.fourier import gradient
from ..solvers.cg import Operator, dot
from .stationary import LOG_EXTREME, StationaryPrior

TOP_PROBE = 3.0  # radians per pixel, along a diagonal
PROBE_RATIO = 2.5  # between one packet's wavenumber and the next; closer costs more gradients
FEWEST_CYCLES = 3  # in a packet; fewer have no clear wavenumber
AMPLITUDE = 0.03  # pixels; about a step's size, so that a kink in the prior is seen as steps see it
NEGLIGIBLE = 0.1  # of the data's curvature; below it, longer waves are not measured
FLOOR = 1e-4  # of the data's curvature: the least precision, also where the prior is not convex


@dataclass(frozen=True, eq=False)
class _Tabulated(StationaryPrior):
    """Power laws between the precisions at a few wavenumbers, and beyond them."""

    log_k2: Tensor  # (n,), rising
    logs: Tensor  # (2, B, n): of the precision across k, and along it

    def _interpolate(self, table: Tensor, k2: Tensor) -> Tensor:
        x = k2.clamp_min(math.exp(-LOG_EXTREME)).log()
        right = torch.searchsorted(self.log_k2, x).clamp(1, len(self.log_k2) - 1)
        share = (x - self.log_k2[right - 1]) / (self.log_k2[right] - self.log_k2[right - 1])
        return torch.lerp(table[:, right - 1], table[:, right], share)[:, None]

    def precision(self, k2: Tensor) -> Tensor:
        return self._interpolate(self.logs[0], k2).exp()

    def divergent_ratio(self, k2: Tensor) -> Tensor:
        within = k2.clamp(*self.log_k2[[0, -1]].exp())
        return self._interpolate(self.logs[0] - self.logs[1], within).exp() * (k2 > 0) + (k2 == 0)


def _packets(flow: Tensor, k: float) -> tuple[Tensor, Tensor]:
    """A divergence-free and a curl-free wave packet, which vanish at the borders and cross."""
    size, like = size_of(flow), (flow.dtype, flow.device)
    x = pixel_grid(size, *like) * (k / math.sqrt(len(size)))
    phases = torch.stack([x.sum(0), x.sum(0) - 2 * x[0]])
    potentials = taper(size, 0.5, *like).square() * phases.cos() * (AMPLITUDE / k)
    stream, along = gradient(potentials[None])[0]
    return torch.cat([stream[1:2], -stream[:1], 0 * stream[2:]]), along


def measure_precision(answer: Operator, flow: Tensor, data_curvature: Tensor) -> StationaryPrior:
    """The prior whose gradient gives the same `answer` to packets, from short waves to long."""
    k, least = TOP_PROBE, NEGLIGIBLE * data_curvature
    wavenumbers: list[float] = []
    rows: list[Tensor] = []
    while len(rows) < 2 or (
        k * min(size_of(flow)) >= 2 * math.pi * FEWEST_CYCLES and (rows[0] > least).any()
    ):
        packets = _packets(flow, k)
        change = answer((packets[0] + packets[1]).expand_as(flow))
        quotients = torch.stack([dot(change, z).flatten() / z.square().sum() for z in packets])
        rows.insert(0, quotients.maximum(FLOOR * data_curvature))
        wavenumbers.insert(0, k)
        k /= PROBE_RATIO
    # The lowest two set the power law of all longer waves, which must not rise towards k = 0.
    rows[0] = rows[0].minimum(rows[1])
    return _Tabulated(2 * flow.new_tensor(wavenumbers).log(), torch.stack(rows, -1).log())
