"""What stands in for places, where the measurements come from a linear operator."""

import math

import torch
from torch import Tensor

from ...core.shapes import corner, fast_length
from ...ops.grids.linear_flows import planar_components
from ...ops.spectral.fourier import filter_field, to_fourier
from ...ops.spectral.radial import Densities
from ...ops.spectral.wavenumbers import mode_count, squared_wavenumber, unit_wavevector
from ..cg import Operator
from .blocks import Blocks
from .readings import NodeMap, Table

BAND = 1 / 8  # the width, in log k, over which the spectrum counts as constant
PADDING = 1.5  # the period of the rows' transforms, over the domain's side
MOST_ROWS, FEWEST_ROWS = 192, 32  # in a block; within these, it gets as many as fit into:
MOST_ENTRIES = 2**25
GROUPS = 4  # blocks; one is spread over all rows, and each of the others is a neighbourhood


class OperatorBlocks(Blocks):
    """A few blocks of an `operator`'s `rows`, whose covariance is kept for each band of |k|."""

    def __init__(self, table: Table, operator: NodeMap, rows: Tensor) -> None:
        self.operator, self.table, nodes, like = operator, table, table.nodes, table.values
        shape = tuple(
            n if wraps else fast_length(math.ceil(PADDING * n), 2)
            for n, wraps in zip(nodes.size, nodes.periodic, strict=True)
        )
        self.torus = nodes.domain.torus(shape)
        self.k2 = squared_wavenumber(self.torus, like.dtype, like.device)
        k = self.k2.sqrt().flatten()
        bands = (k / k[k > 0].min()).log().div(BAND).round().clamp_min(-1).long() + 1
        self.order, counts = bands.argsort(), bands.bincount()
        self.counts = counts[counts > 0].tolist()
        self.k = torch.stack([band.mean() for band in k[self.order].split(self.counts)])
        size = MOST_ENTRIES // (table.components * math.prod(shape))
        self.count, known = len(rows), table.known.flatten()[rows].nonzero()[:, 0]
        groups = self._groups(known, min(max(size, FEWEST_ROWS), MOST_ROWS))
        self.rows, self.own = rows[groups], groups.shape[1]
        self.filled = torch.ones_like(self.rows, dtype=torch.bool)
        self.bands = torch.stack([self._by_band(group) for group in groups], 2)

    def _kernel(self, row: Tensor) -> Tensor:
        """The weights of one row on the nodes, padded to the torus."""
        unit = self.table.values.new_zeros(1, self.count).index_fill_(1, row.view(1), 1)
        weights = self.operator.adjoint(unit)
        padded = weights.new_zeros(*weights.shape[:2], *self.torus.shape)
        padded[corner(weights.shape[2:])] = weights
        return padded

    def _nearness(self, row: Tensor) -> Tensor:
        """How much each row answers to the surroundings of what this one reads."""
        nodes, weights = self.table.nodes, self._kernel(row).abs().sum(1, keepdim=True)
        near = filter_field(
            weights, (self.k2 + (8 / nodes.length) ** 2) ** -(len(nodes.size) / 2 + 0.5), True
        )
        near = near[corner(nodes.size)]
        units = (
            torch.eye(self.table.components)
            .to(near)
            .view(-1, self.table.components, *[1] * len(nodes.size))
        )
        return self.operator(near * units).abs().sum(0)

    def _groups(self, known: Tensor, size: int) -> Tensor:
        """Disjoint sets of the `known` rows, (groups, size)."""
        count = min(-(-len(known) // size), GROUPS)
        size = min(size, len(known) // count)
        left = known[
            torch.randperm(len(known), generator=torch.Generator().manual_seed(0)).to(known)
        ]
        groups = []
        for _ in range(count - 1):
            nearest = self._nearness(left[0])[left].argsort(descending=True)
            groups.append(left[nearest[:size]])
            left = left[nearest[size:].sort().values]
        return torch.stack([*groups, left[:size]])

    def _by_band(self, group: Tensor) -> Tensor:
        """The group's covariance for a unit density in each part and band, (3, bands, m, m)."""
        like, ndim = self.table.values, len(self.torus.shape)
        spanning = planar_components(ndim, self.table.components)
        weight = mode_count(self.torus.shape, like.dtype, like.device) / math.prod(
            self.torus.period
        )
        direction = unit_wavevector(self.torus, like.dtype, like.device).flatten(1)[
            :spanning, self.order
        ]
        modes = torch.cat(
            [
                (to_fourier(self._kernel(row)) * weight.sqrt()).flatten(2)[..., self.order]
                for row in group
            ]
        )
        products = []
        for band, unit in zip(
            modes.split(self.counts, 2), direction.split(self.counts, 1), strict=True
        ):
            planar, normal = band[:, :spanning], band[:, spanning:]
            whole, along, normal = (
                (flat := torch.view_as_real(x.contiguous()).flatten(1)) @ flat.T
                for x in (planar, (planar * unit).sum(1), normal)
            )
            products.append(torch.stack([whole - along, along, normal]))
        return torch.stack(products, 1)

    def covariance(self, densities: Densities) -> Tensor:
        return torch.tensordot(densities(self.k)[:3], self.bands, 2)


def nystrom(covariance: Operator, variance: Tensor, rank: int) -> tuple[Operator, Tensor]:
    """About the inverse of `covariance` + diag(`variance`), on (B, n) values, and its diagonal.

    It is exact on the `rank` strongest modes, which random probes find (Nyström's approximation).
    An infinite variance leaves a row out.
    """
    scale, generator = variance.rsqrt(), torch.Generator().manual_seed(0)
    probes = torch.randn(len(variance), min(rank, int((scale > 0).sum())), generator=generator).to(
        variance
    )
    probes = torch.linalg.qr(probes * (scale > 0)[:, None]).Q
    images = (covariance(probes.T * scale) * scale).T
    powers, modes = torch.linalg.eigh(probes.T @ images)
    kept = powers > 1e-14 * powers[-1]
    basis, strengths, _ = torch.linalg.svd(images @ (modes[:, kept] * powers[kept].rsqrt()), False)
    gains = 1 / (1 + strengths.square())
    rest = gains[-1] if len(gains) else 1

    def apply(values: Tensor) -> Tensor:
        white = values * scale
        return (rest * white + (white @ basis * (gains - rest)) @ basis.T) * scale

    return apply, (rest + basis.square() @ (gains - rest)) / variance
