"""The covariance of a stationary flow on a grid with open borders, as an operator.

On a torus, long waves would tie opposite borders together, unless the padding were as large as the
domain. So the spectrum is split. Its short waves, whose correlation ends within a narrow padding,
live on the cells' own torus. Longer waves live on a torus of twice the domain, and the longest on a
far larger one. Those need few cells.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..grids.cells import Cells
from ..grids.domain import Domain
from ..grids.linear_flows import planar_components
from ..grids.torus import Torus
from .helmholtz import helmholtz_filter
from .radial import Densities
from .wavenumbers import below_nyquist, squared_wavenumber

# The short waves' share is the regularised gamma function P(ORDER, (k · gap / DECAY)²).
ORDER = 5.0  # it falls as k¹⁰ towards k = 0, faster than any spectrum of ours rises
DECAY = 5.0  # their correlation across the padding is then a few per cent
TAIL = 3.5  # times DECAY / gap: above this wavenumber, the longer waves' share is under 1%
LONGEST_PERIOD = 8  # times the domain's length; smooth flows need waves several times as long as it


def _along_axes(field: Tensor, matrices: list[Tensor]) -> Tensor:
    """Apply one matrix along each spatial axis."""
    *others, last = matrices
    for axis, matrix in enumerate(others, 2):
        field = (matrix @ field.flatten(axis + 1)).unflatten(-1, field.shape[axis + 1 :])
    return field @ last.T


def _shorter(k2: Tensor, gap: float) -> Tensor:
    """The share of the waves whose correlation ends within a padding of this width."""
    if gap == math.inf:
        return torch.ones_like(k2)
    return torch.special.gammainc(k2.new_tensor(ORDER), k2 * (gap / DECAY) ** 2)


class Waves(NamedTuple):
    """Part of a spectrum on a `torus`, as the symbols of `helmholtz_filter`."""

    torus: Torus
    across: Tensor
    along: Tensor

    @classmethod
    def of(cls, densities: Tensor, torus: Torus, components: int) -> "Waves":
        """From the three `densities` on the modes of the torus."""
        across, along, normal = densities[:3] / math.prod(torus.spacing)
        planar = planar_components(len(torus.shape), components)
        return cls(torus, torch.stack([across] * planar + [normal] * (components - planar)), along)

    def filter(self, power: float) -> Callable[[Tensor], Tensor]:
        symbols = self.across**power, self.along**power
        return helmholtz_filter(*symbols, self.torus, len(self.across))


class OpenCovariance:
    """For a flow with these `densities` and so many `components`, on the `cells`.

    A call takes weights on the cells, (B, components, *cells), to the covariance between the flow
    in each cell and its weighted sum.
    """

    def __init__(self, densities: Densities, cells: Cells, components: int, like: Tensor) -> None:
        nodes, kind = cells.nodes, (like.dtype, like.device)
        length = nodes.length + 2 * cells.reach
        gaps = [cells.gap, max(length, 2 * cells.gap)]
        tori = [cells.torus]
        for gap, side in zip(gaps, (length + gaps[1], LONGEST_PERIOD * gaps[1]), strict=True):
            axes = zip(nodes.sides, nodes.periodic, strict=True)
            period = [own if periodic else side for own, periodic in axes]
            shape = tuple(2 * math.floor(TAIL * DECAY / gap * p / math.tau) + 1 for p in period)
            spacing = tuple(p / n for p, n in zip(period, shape, strict=True))
            tori.append(Domain(nodes.domain.boundary, spacing).torus(shape))
        self.bands = []
        for torus, narrow, wide in zip(tori, [0.0, *gaps], [*gaps, math.inf], strict=True):
            k2 = squared_wavenumber(torus, *kind)
            kept = _shorter(k2, wide) - _shorter(k2, narrow)
            kept *= below_nyquist(torus.shape, torus.shape, *kind)
            self.bands.append(Waves.of(densities(k2.sqrt()) * kept.clamp_min(0), torus, components))
        lines = cells.positions(like)
        self.syntheses = [
            list(map(self._interpolation, lines, x.period, x.shape)) for x in tori[1:]
        ]
        self.filters = [band.filter(1) for band in self.bands]

    @staticmethod
    def _interpolation(positions: Tensor, period: float, count: int) -> Tensor:
        """The matrix from an odd `count` of samples of a `period` to the `positions`."""
        phase = positions[:, None] / period - torch.arange(count).to(positions) / count
        phase = phase - phase.round()
        return (count * phase).sinc() / phase.sinc()

    def __call__(self, weights: Tensor) -> Tensor:
        flow = self.filters[0](weights)
        for apply, synthesis in zip(self.filters[1:], self.syntheses, strict=True):
            coarse = apply(_along_axes(weights, [matrix.T for matrix in synthesis]))
            flow += _along_axes(coarse, synthesis)
        return flow

    @cached_property
    def _roots(self) -> list[Callable[[Tensor], Tensor]]:
        return [band.filter(0.5) for band in self.bands]

    def draw(self, white: Callable[..., Tensor]) -> Tensor:
        """Flows with this covariance. `white(*shape)` gives a batch of standard normal arrays."""
        flow, *longer = (
            root(white(len(band.across), *band.torus.shape))
            for root, band in zip(self._roots, self.bands, strict=True)
        )
        for coarse, synthesis in zip(longer, self.syntheses, strict=True):
            flow += _along_axes(coarse, synthesis)
        return flow
