"""A uniform stream, rotation, shear and strain: the flows that cost the prior nothing."""

import torch
from torch import Tensor

from ...ops.grids.linear_flows import linear_flows
from ...ops.grids.torus import vector_grid
from .readings import NodeMap, Readings, Table

# A trend is free if some instrument sees this share of its power. Any other would be fitted to
# noise, and is left to the prior. One radar, for one, never sees a rotation about itself.
SEEN = 0.01


def _seen(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The combinations of trends that are seen, as columns, and the others."""
    shares, modes = torch.linalg.eigh(gram)
    return modes[:, shares > SEEN], modes[:, shares <= SEEN]


class Trends:
    """Those that the `table` sees, as `matrices`, (p, components, 1 + d), on (1, x, y, z).

    `rows`, (rows, p), is what the table would read of each. Only uniform streams are free, unless
    `linear`. `blind` tells whether one could pass unseen, and `complete` whether no trend could.
    """

    def __init__(self, table: Table, linear: bool = True) -> None:
        self.table, streams = table, table.components
        self.matrices = _orthonormal(table)[: None if linear else streams]
        rows = [self._of(p.operator) if p.operator else self._at(p) for p in table.parts]
        seen = table.stack(rows) * table.known[..., None]
        operators = (part.operator for part in table.parts)
        gram = torch.stack(list(map(self._gram, table.split(seen), operators))).sum(0)
        # Streams come first. A slope is seen only by what no stream could account for.
        uniform, unseen = _seen(gram[:streams, :streams])
        cross = gram[streams:, :streams] @ uniform
        explained = cross @ torch.linalg.solve(
            uniform.T @ gram[:streams, :streams] @ uniform, cross.T
        )
        slopes, hidden = _seen(gram[streams:, streams:] - explained)
        modes, others = torch.block_diag(uniform, slopes), torch.block_diag(unseen, hidden)
        self.matrices, self._others = (
            torch.einsum("pq,pij->qij", x, self.matrices) for x in (modes, others)
        )
        self.rows, self._streams = seen.flatten(0, 1) @ modes, uniform.shape[1]
        self.blind, self.complete = self._streams < streams, not len(self._others)

    def unseen(self, amounts: Tensor) -> Tensor:
        """The matrices of the other trends, each about as large as it may be.

        A slope is as large as the `amounts` of those that are seen, and a stream as the values.
        """
        table = self.table
        sizes = amounts[self._streams :].square().mean().nan_to_num().repeat(len(self._others))
        sizes[: table.components - self._streams] = table.values[table.known].square().mean()
        return self._others * sizes.sqrt()[:, None, None]

    def _at(self, part: Readings) -> Tensor:
        assert part.directions is not None
        slopes = torch.einsum("pij,nj->npi", self.matrices[..., 1:], part.places)
        return part.directions @ (self.matrices[..., 0] + slopes).mT

    def _of(self, operator: NodeMap) -> Tensor:
        nodes, like = self.table.nodes, self.matrices
        axes = zip(nodes.size, nodes.spacing, strict=True)
        lines = [h * torch.arange(n).to(like) for n, h in axes]
        flows = (trend_flow(like.new_ones(1, 1), one, lines) for one in like.split(1))
        return torch.stack([operator(flow).T for flow in flows], 2)

    def _gram(self, rows: Tensor, operator: NodeMap | None) -> Tensor:
        """One instrument's sums of products of the trends, against the most that it sees of any."""
        gram = rows.flatten(0, 1).T @ rows.flatten(0, 1)
        most = torch.linalg.eigvalsh(gram)[-1]
        if operator:  # it may answer to trends with round-off alone
            shape, generator = (1, self.table.components, *self.table.nodes.size), torch.Generator()
            white = torch.randn(shape, generator=generator.manual_seed(0)).to(rows)
            most = most.maximum(operator(white).square().sum())
        return gram / most.clamp_min(torch.finfo(gram.dtype).tiny)


def trend_flow(amounts: Tensor, matrices: Tensor, lines: list[Tensor]) -> Tensor:
    """The sums of `amounts`, (B, p), of trends, on the grid with such `lines` in tensor order.

    The `matrices` may have a batch axis too.
    """
    sums, places = (amounts[..., None, None] * matrices).sum(1), vector_grid(lines)
    flow = torch.baddbmm(sums[..., :1], sums[..., 1:], places.flatten(1).expand(len(sums), -1, -1))
    return flow.unflatten(2, places.shape[1:])


def _orthonormal(table: Table) -> Tensor:
    """A basis of all trends, in the mean over the nodes. The uniform streams come first."""
    nodes, components = table.nodes, table.components
    sides, wraps = table.values.new_tensor(nodes.sides[::-1]), nodes.periodic[::-1]
    slopes = [f for f in linear_flows(len(sides), components) if not any(wraps[j] for _, j, _ in f)]
    basis = sides.new_zeros(components + len(slopes), components, 1 + len(sides))
    basis[:components, :, 0].fill_diagonal_(1)
    for matrix, entries in zip(basis[components:], slopes, strict=True):
        for component, axis, value in entries:
            matrix[component, 1 + axis] = value
    spread = (basis * torch.cat([sides.new_ones(1), sides / 12**0.5])).flatten(1)
    factor = torch.linalg.cholesky(spread @ spread.T)
    basis = torch.linalg.solve_triangular(factor, basis.flatten(1), upper=False).view_as(basis)
    basis[..., 0] -= basis[..., 1:] @ sides / 2  # so that the slopes are about the middle
    return basis


def without(columns: Tensor, values: Tensor, trusted: Tensor) -> Tensor:
    """The `values` less the least-squares fit of the `columns` to those that are `trusted`."""
    kept = columns * trusted.reshape(-1, 1)
    return values - columns @ (torch.linalg.pinv(kept.T @ kept, hermitian=True) @ (kept.T @ values))
