"""About the inverse of the measurements' covariance, at a cost that grows with their number."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ...ops.spectral.radial import Densities
from ..cg import Operator
from .blocks import in_chunks, inverse_rows
from .neighbours import coarse_to_fine
from .observer import Observer, unresolved_share
from .operated import nystrom

# Rows in a block. With half as many, data without noise take five times the iterations; with twice
# as many, the factors cost more than they save.
BLOCK_ROWS = 256
OWN_SHARE = 1 / 4  # of a block's sites; the others are their neighbours
MOST_RANK, LEAST_RANK = 768, 32  # for an operator; within these, it gets as many probes as:
MOST_PROBED = 2**26  # cells, over all probes


def apply_factors(factors: Iterable[tuple[Tensor, Tensor]], values: Tensor) -> Tensor:
    """Vecchia's inverse times `values`, (B, rows), from blocks' rows and their `inverse_rows`."""
    result = torch.zeros_like(values)
    for rows, inverse in factors:
        index = rows.flatten().expand(len(values), -1)
        given = values.gather(1, index).view(-1, *rows.shape).transpose(0, 1)
        result.scatter_add_(1, index, (given @ inverse.mT @ inverse).transpose(0, 1).flatten(1))
    return result


class Preconditioner:
    """Vecchia's sparse inverse for the sites with a place, and Nyström's for each operator.

    `covariance` is the flow's part in the rows of the `observer`, and a block has about so many
    `rows`. `diagonal` is about that of the inverse.
    """

    def __init__(
        self, observer: Observer, densities: Densities, covariance: Operator, rows: int
    ) -> None:
        table, cell = observer.table, max(observer.cells.spacing)
        self.diagonal = torch.zeros_like(observer.variance)
        self.factors: list[tuple[Tensor, Tensor]] = []
        self.operated: list[tuple[Tensor, Operator]] = []

        def resolved(k: Tensor) -> Tensor:
            return densities(k) * (1 - unresolved_share(k, cell))

        places = table.places[table.located].cpu().numpy()
        sites = rows // max(table.width, 2)
        own = round(OWN_SHARE * sites)
        for level in coarse_to_fine(places, table.nodes, own, sites - own):
            for blocks in in_chunks(table, level, own):
                factored = blocks.factor(
                    blocks.covariance(resolved), observer.variance, table.known
                )
                inverse = inverse_rows(*factored, blocks.own).contiguous()
                self.diagonal.index_add_(
                    0, blocks.rows.flatten(), inverse.square().sum(1).flatten()
                )
                self.factors.append((blocks.rows, inverse))
        rank = min(max(MOST_PROBED // math.prod(observer.shape), LEAST_RANK), MOST_RANK)
        for _, index in table.operated:
            variance = observer.variance.where(observer.known, torch.inf)[index]
            apply, self.diagonal[index] = nystrom(self._within(covariance, index), variance, rank)
            self.operated.append((index, apply))

    def _within(self, covariance: Operator, rows: Tensor) -> Operator:
        def apply(values: Tensor) -> Tensor:
            padded = values.new_zeros(len(values), len(self.diagonal)).index_copy_(1, rows, values)
            return covariance(padded)[:, rows]

        return apply

    def __call__(self, values: Tensor) -> Tensor:
        """For (B, rows)."""
        result = apply_factors(self.factors, values)
        for rows, apply in self.operated:
            result[:, rows] = apply(values[:, rows])
        return result
