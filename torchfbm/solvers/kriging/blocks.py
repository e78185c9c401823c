"""Small blocks of a table's rows, whose covariance matrices can be formed and factorised."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...ops.spectral.radial import Densities, Pairs
from .readings import Table

CHUNK = 2**20  # matrix entries that are worked on at once, so that they stay in a CPU's cache
JITTER = 1e-8  # of a row's semivariance across its block: above the errors of the tables
ROUND_OFF = 1e-13  # of the variance itself


class Blocks(ABC):
    """G blocks of m rows each. The last `own` rows of each are predicted from the rows before.

    `rows`, (G, m), index the flattened table, wherever they are `filled`.
    """

    rows: Tensor
    filled: Tensor
    own: int

    @abstractmethod
    def covariance(self, densities: Densities) -> Tensor:
        """That of the flow's part in the rows, (G, m, m). It is linear in the `densities`."""

    def factor(self, covariance: Tensor, variance: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factors with noise of this `variance`, and which rows are in them.

        A row that is not `known` is left out: it gets a variance of 1, and no covariance.
        """
        live = self.filled & known.flatten()[self.rows]
        least, largest = covariance.detach().flatten(1).aminmax(dim=1, keepdim=True)
        share = JITTER * (1 - least / largest).nan_to_num() + ROUND_OFF
        jitter = share * covariance.diagonal(dim1=1, dim2=2)
        matrix, (block, row) = covariance.clone(), (~live).nonzero().unbind(1)
        matrix[block, row] = matrix[block, :, row] = 0
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal += torch.where(live, variance.flatten()[self.rows] + jitter, 1)
        factor, failed = torch.linalg.cholesky_ex(matrix.mT)  # in LAPACK's order
        for _ in range(4):  # up to a jitter as large as the matrix
            if not failed.any():
                break
            jitter = 100 * jitter
            diagonal += jitter * (failed > 0)[:, None]
            factor, failed = torch.linalg.cholesky_ex(matrix)
        return factor, live


def inverse_rows(factor: Tensor, live: Tensor, count: int) -> Tensor:
    """The last `count` rows of the factors' inverses, with zeros on those that are not `live`."""
    picked = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)[-count:]
    return torch.linalg.solve_triangular(factor.mT, picked.T, upper=True).mT.mul_(live[:, None])


def together(places: Tensor, anchors: Tensor, table: Table) -> Tensor:
    """`places`, (G, m, d), from their `anchors`: along a periodic axis, by the shortest way."""
    nodes, offsets = table.nodes, places - anchors
    periods = places.new_tensor(nodes.sides[::-1])
    return offsets - places.new_tensor(nodes.periodic[::-1]) * periods * (offsets / periods).round()


class SiteBlocks(Blocks):
    """The blocks of the `sites`, (G, any): indices among the table's located sites, or -1.

    The last `own` sites of each are its own. The first of those is never missing.
    """

    def __init__(self, table: Table, sites: np.ndarray, own: int) -> None:
        given = torch.from_numpy(sites).to(table.located.device)
        self.sites = table.located[torch.where(given < 0, given[:, -own, None], given)]
        self.present, self.rings, self.own = given >= 0, table.rings, own * table.width
        columns = torch.arange(table.width, device=given.device)
        self.rows = (table.width * self.sites[..., None] + columns).flatten(1)
        self.filled = self.present.repeat_interleave(table.width, 1)
        places = table.places[self.sites]
        places = together(places, places[:, -own, None], table)
        self.pairs = Pairs(
            self.rings, places, table.kinds[self.sites], table.directions[self.sites]
        )

    def covariance(self, densities: Densities) -> Tensor:
        return self.pairs.covariance(self.rings.tables(densities))


def in_chunks(table: Table, sites: np.ndarray, own: int) -> Iterator[SiteBlocks]:
    """The `SiteBlocks`, a few at a time."""
    step = max(CHUNK // (sites.shape[1] * table.width) ** 2, 1)
    for start in range(0, len(sites), step):
        yield SiteBlocks(table, sites[start : start + step], own)
