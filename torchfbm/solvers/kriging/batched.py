"""Kriging for a batch whose samples each have points of their own, with gradients.

All that depends on the points alone is built once for the batch. Vecchia's blocks serve both to fit
the noise and to precondition the solve.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.autograd import refuse_second_derivative
from ...ops.grids.cells import Nodes
from ...ops.spectral.radial import Densities
from ..cg import Operator, dot
from .blocks import SiteBlocks, in_chunks, inverse_rows
from .dual import DualSystem, regression_of, times
from .neighbours import coarse_to_fine
from .preconditioner import apply_factors
from .readings import Readings, Table
from .trends import Trends

OWN, NEIGHBOURS = 16, 48  # sites in a block; larger blocks cost more than the iterations they save
ROUND_OFF = 1e-28  # of a sum of squares in float64


def _table(places: Tensor, values: Tensor, nodes: Nodes) -> Table:
    count, width = values.shape
    directions = torch.eye(width, dtype=values.dtype, device=values.device).expand(count, -1, -1)
    return Table([Readings(values=values, places=places, directions=directions)], nodes, width)


def _padded(matrices: list[Tensor], axis: int) -> Tensor:
    """A stack of them, with zeros to make up their lengths along one (negative) axis."""
    most = max(x.shape[axis] for x in matrices)
    return torch.stack(
        [F.pad(x, (0, 0) * (-1 - axis) + (0, most - x.shape[axis])) for x in matrices]
    )


class Sites:
    """The `places`, (B, n, d), at which a flow's components are `known`, (B, n, c).

    Attributes:
        known: the same, as (B, rows).
        trends: what the rows read of each sample's free trends, (B, rows, p).
        matrices: those trends, for `trend_flow`.
    """

    def __init__(self, places: Tensor, known: Tensor, nodes: Nodes) -> None:
        marks = places.new_zeros(known.shape).where(known, torch.nan)
        self.table = _table(places.flatten(0, 1), marks.flatten(0, 1), nodes)
        self.known = known.flatten(1)
        trends = [Trends(_table(*each, nodes)) for each in zip(places, marks, strict=True)]
        self.trends = _padded([each.rows for each in trends], -1)
        self.matrices = _padded([each.matrices for each in trends], -3)
        blocks, first = [], 0
        for own, located in zip(places.cpu().numpy(), known.any(2).cpu().numpy(), strict=True):
            levels = coarse_to_fine(own[located], nodes, OWN, NEIGHBOURS)
            blocks += [np.where(level < 0, -1, level + first) for level in levels]
            first += int(located.sum())
        self.chunks = list(in_chunks(self.table, np.vstack(blocks), OWN))

    def without_trends(self, values: Tensor) -> Tensor:
        """The `values`, (B, rows), less their least-squares trends."""
        return values - times(
            times(values, regression_of(self.trends, self.trends)), self.trends.mT
        )


class BlockModel:
    """A prior with these `densities`, as the blocks of the `sites` see it.

    Each row's error of prediction has `power` times the variance that the densities give it. That
    and all other arguments are (B, rows), and a noise is relative to the power.
    """

    def __init__(self, sites: Sites, densities: Densities, power: Tensor) -> None:
        self.sites, self.power = sites, power.flatten()
        self.covariances = [blocks.covariance(densities) for blocks in sites.chunks]

    def _factors(self, noise: Tensor) -> Iterator[tuple[SiteBlocks, Tensor, Tensor]]:
        for blocks, covariance in zip(self.sites.chunks, self.covariances, strict=True):
            yield blocks, *blocks.factor(covariance, noise, self.sites.known)

    def likelihood(self, values: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's log-determinant, up to a constant, and sum of whitened squares: (B,)."""
        sums = values.new_zeros(len(values), 2)
        for blocks, factor, live in self._factors(noise):
            given, own = values.flatten()[blocks.rows] * live, slice(-blocks.own, None)
            white = torch.linalg.solve_triangular(factor, given[..., None], upper=False)[:, own, 0]
            determinant = 2 * factor.diagonal(dim1=1, dim2=2)[:, own].log()
            terms = torch.stack([determinant, white.square() / self.power[blocks.rows[:, own]]], 1)
            sums = sums.index_add(0, blocks.rows[:, -blocks.own] // values.shape[1], terms.sum(2))
        return sums[:, 0], sums[:, 1]

    @torch.no_grad()
    def inverse(self, noise: Tensor) -> Operator:
        """About that of the covariance with this `noise`. It takes any leading axes."""
        factors, count = [], len(self.power)
        for blocks, factor, live in self._factors(noise):
            inverse = inverse_rows(factor, live, blocks.own)
            # A row's error of prediction arises between it and the neighbours that predict it.
            shares = (inverse.abs() / inverse.abs().amax(2, True)).nan_to_num(1)
            power = shares @ self.power[blocks.rows, None] / shares.sum(2, keepdim=True)
            factors.append((blocks.rows, (inverse / power.sqrt()).contiguous()))
        return lambda rows: apply_factors(factors, rows.reshape(-1, count)).view(rows.shape)


def _solve(system: DualSystem, values: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """λ and β, once the residual has shrunk by the `tolerance`."""
    # Values that are all trend leave only round-off, which must not be taken for something to fit.
    limit = ROUND_OFF * dot(values, system.precondition(values)) + torch.finfo(values.dtype).tiny
    rest = values - times(times(values, system.regression), system.trends.mT)
    limit += tolerance**2 * dot(rest, system.precondition(rest))

    weights, amounts, left = system.solve(values, lambda residual, norm: norm / limit)
    if (left >= 1).any():
        warnings.warn(
            "the reconstruction did not converge; raise std", RuntimeWarning, stacklevel=2
        )
    return weights, amounts


class _Implicit(torch.autograd.Function):
    """A system's `weights` and `amounts`, as functions of the `defect` that they leave in it."""

    @staticmethod
    def forward(
        ctx: Any, defect: Tensor, weights: Tensor, amounts: Tensor, system: DualSystem, limit: float
    ) -> tuple[Tensor, Tensor]:
        ctx.system, ctx.limit = system, limit
        return weights.clone(), amounts.clone()

    @staticmethod
    def backward(ctx: Any, by_weights: Tensor, by_amounts: Tensor) -> tuple[Any, ...]:
        """The system is symmetric. `start` meets its constraint, so the rest is a forward solve."""
        refuse_second_derivative("the reconstruction")
        system = ctx.system
        with torch.autocast(by_weights.device.type, enabled=False):
            start = times(by_amounts, system.regression.mT)
            rest = _solve(system, by_weights - system.covariance(start), ctx.limit)[0]
        return start + rest, None, None, None, None


def dual_weights(
    sites: Sites, covariance: Operator, inverse: Operator, values: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """The λ and β of a `DualSystem`, with gradients towards the `values` and the `covariance`."""
    with torch.no_grad():
        weighted = inverse(sites.trends.movedim(2, 0)).movedim(0, 2)
        regression = regression_of(sites.trends, weighted)
        system = DualSystem(covariance, inverse, sites.trends, regression)
        weights, amounts = _solve(system, values, tolerance)
    if not torch.is_grad_enabled():
        return weights, amounts
    return _Implicit.apply(values - covariance(weights), weights, amounts, system, tolerance)
