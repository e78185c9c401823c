"""Spurious vectors: those that their neighbours predict far worse than the model expects."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.reductions import median as median_of
from ...ops.spectral.radial import Densities
from ...solvers.kriging.blocks import in_chunks, inverse_rows
from ...solvers.kriging.neighbours import Neighbourhood, with_surroundings
from ...solvers.kriging.readings import Table

CLUSTER, NEIGHBOURS = 20, 28  # sites in a block, and round it
PEERS = 16  # the neighbours whose misses tell how rough the flow is locally
RIVALS = 8  # the neighbours that one spurious vector can make look spurious too
SOUND_FREEDOM, SPURIOUS_FREEDOM = 6.0, 2.0  # of the Student distributions of either kind's misses
WILD = 100.0  # wild values lie this many times further from the median than any others
FEW = 0.05  # of the sites; more that are wild, and unlike each other, are a jet in still fluid
COMMON = 0.004  # the share of spurious vectors from which they may hide one another
BOLD = 4.0  # times the median squared miss, which one sound vector in sixteen exceeds
WIDER = 16.0  # spurious misses have at least this many times the variance of sound ones


def wild_sites(table: Table) -> Tensor:
    """Those so far out that no fit could start: a few, or many with one code for a gap."""
    found = []
    for part in table.parts:
        distance = torch.zeros_like(part.values[:, 0])
        if part.places is not None and len(distance):
            distance = (part.values - median_of(part.values.T)).abs().nan_to_num().amax(1)
        ranked = distance[~part.values.isnan().all(1)].sort().values
        below, above = ranked[len(ranked) // 2 : -1], ranked[len(ranked) // 2 + 1 :]
        few = torch.arange(len(above), 0, -1, device=above.device) <= FEW * len(ranked)
        leaps = above[(above > WILD * below) & (below > 0) & (few | (2 * above > above[-1:]))]
        found.append(distance >= (leaps[0] if len(leaps) else torch.inf))
    return torch.cat(found)


class Misses(NamedTuple):
    """How each located site differs from what its trusted neighbours predict: (n, c), (n, c, c)."""

    values: Tensor
    covariance: Tensor


def _own_blocks(matrices: Tensor, width: int) -> Tensor:
    """The (width, width) blocks on the diagonal, (G, sites, width, width)."""
    return (
        matrices.unflatten(2, (-1, width))
        .unflatten(1, (-1, width))
        .diagonal(dim1=1, dim2=3)
        .movedim(-1, 1)
    )


def _student(misses: Tensor, covariance: Tensor, count: Tensor, freedom: float) -> Tensor:
    """The log-density of the `count` known components of each of the misses."""
    factor = torch.linalg.cholesky_ex(covariance).L
    squares = (
        torch.linalg.solve_triangular(factor, misses[..., None], upper=False).square().sum((1, 2))
    )
    constant = ((freedom + count) / 2).lgamma() - count.new_tensor(freedom / 2).lgamma()
    constant -= count / 2 * count.new_tensor(freedom).log()
    spread = factor.diagonal(dim1=1, dim2=2).log().sum(1)
    return constant - spread - (freedom + count) / 2 * (squares / freedom).log1p()


class Validation:
    """Leave-one-out tests of the located sites of a `table`, which are its `points`."""

    def __init__(self, table: Table, points: Neighbourhood) -> None:
        self.table, self.sites = table, with_surroundings(points, CLUSTER, NEIGHBOURS)
        nearest = points.nearest(points.places, PEERS + 1)[1]
        self.peers = torch.from_numpy(nearest).to(table.located.device)  # each site among its own
        self.known = table.known[table.located]

    def misses(
        self, residuals: Tensor, trusted: Tensor, densities: Densities, variance: Tensor
    ) -> Misses:
        """For the `residuals` of the trends, of which only the rows `trusted` predict others."""
        table, width = self.table, self.table.width
        values, covariances = (
            torch.zeros_like(residuals),
            residuals.new_zeros(*residuals.shape, width),
        )
        identity = torch.eye(width).to(residuals)
        for blocks in in_chunks(table, self.sites, CLUSTER):
            own, prior = blocks.own, blocks.covariance(densities)
            factor, live = blocks.factor(prior, variance, trusted)
            given = residuals.flatten()[blocks.rows]
            columns = torch.cat([given[..., None], prior[:, :, -own:]], 2) * live[..., None]
            solved = torch.linalg.solve_triangular(factor, columns, upper=False)
            white, gains = solved.tensor_split([1], 2)
            # A trusted site is taken out of its block by the block's inverse, which is triangular.
            corner = inverse_rows(factor[:, -own:, -own:], live[:, -own:], own)
            is_live = live[:, -own:].unflatten(1, (-1, width))
            precision = _own_blocks(corner.mT @ corner, width) + identity * ~is_live[..., None]
            left_out = torch.linalg.inv_ex(precision).inverse
            miss = left_out @ (corner.mT @ white[:, -own:]).unflatten(1, (-1, width))
            # Any other is predicted outright.
            noise = variance.flatten()[blocks.rows[:, -own:]]
            plain = (given[:, -own:, None] - gains.mT @ white).view_as(miss)
            rest = _own_blocks(
                prior[:, -own:, -own:] - gains.mT @ gains + noise.diag_embed(), width
            )
            present, inside = blocks.present[:, -CLUSTER:], is_live.any(2)[..., None, None]
            sites = blocks.sites[:, -CLUSTER:][present]
            values[sites] = miss.where(inside, plain)[present][..., 0]
            covariances[sites] = left_out.where(inside, rest)[present]
        both = self.known[:, :, None] & self.known[:, None]
        return Misses(
            values[table.located] * self.known, covariances[table.located].where(both, identity)
        )

    def _local_scale(self, squares: Tensor, sound: Tensor) -> Tensor:
        """The factor on the covariance of each site's miss, from its peers' `squares` per row."""
        others = (self.peers != torch.arange(len(sound), device=sound.device)[:, None]) & (
            self.peers >= 0
        )
        overall = squares[sound].median()
        local = median_of(squares[self.peers].where(others & sound[self.peers], torch.nan))
        return local.nan_to_num(float(overall)).maximum(overall / 4).clamp_min(1e-3)

    def spurious(self, misses: Misses, sound: Tensor, spread: Tensor, bold: bool) -> Tensor:
        """Which sites are more likely spurious than not, given those that were taken for `sound`.

        A spurious value is as good as random, within about the `spread` of its instrument's, (n,).
        Where they are common, a `bold` test also takes those that merely stand out.
        """
        values, covariance = misses
        count, both = self.known.sum(1).to(values), self.known[:, :, None] & self.known[:, None]
        squares = (torch.linalg.solve_ex(covariance, values).result * values).sum(1)
        median = count * (1 - 2 / (9 * count)) ** 3  # of a chi-square (Wilson and Hilferty)
        scale = self._local_scale(squares / median, sound)[:, None, None]
        narrow = covariance * torch.where(both, scale, 1)
        wide = (
            narrow * torch.where(both, WIDER, 1) + (self.known * spread[:, None] ** 2).diag_embed()
        )
        odds = _student(values, wide, count, SPURIOUS_FREEDOM) - _student(
            values, narrow, count, SOUND_FREEDOM
        )
        odds = odds.nan_to_num(0)
        share = odds.new_tensor(0.01)
        for _ in range(20):  # expectation-maximisation; one vector alone does not make them common
            share = ((odds + share.logit()).sigmoid().sum() - 1).clamp(0.01, len(odds) / 2) / len(
                odds
            )
        suspect = odds + share.logit() > 0
        if bold and suspect.sum() > COMMON * len(suspect):
            typical = (squares / median)[sound].median()
            suspect |= squares > BOLD * median * typical
        rivals = self.peers[:, : RIVALS + 1]
        worst = squares >= squares[rivals].where(
            sound[rivals] & suspect[rivals] & (rivals >= 0), 0
        ).amax(1)
        return suspect & (worst | ~sound)
