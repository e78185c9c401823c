"""Scattered points in small clusters, each with the points round it. -1 marks an empty slot."""

import math

import numpy as np
import torch

from ...ops.grids.cells import Nodes

SPACING_RANK = 8  # the distance to this neighbour measures the points' density


class Neighbourhood:
    """A search tree over `places`, (n, d) in the order x, y, z, among the `nodes`."""

    def __init__(self, places: np.ndarray, nodes: Nodes) -> None:
        from scipy.spatial import cKDTree

        self.periods = np.where(nodes.periodic, nodes.sides, 0)[::-1]
        self.places = self._wrapped(places)
        self.tree = cKDTree(self.places, boxsize=self.periods if self.periods.any() else None)

    def _wrapped(self, places: np.ndarray) -> np.ndarray:
        periods = np.where(self.periods > 0, self.periods, 1)
        return np.where(self.periods > 0, places % periods % periods, places)  # -1e-20 % 1 is 1

    def nearest(self, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The distances and the indices of the nearest points, each (len(places), count)."""
        ranks, workers = np.arange(1, count + 1), torch.get_num_threads()
        distances, index = self.tree.query(self._wrapped(places), ranks, workers=workers)
        return distances, np.where(index < len(self.places), index, -1)

    def spacing(self) -> float:
        """That of a lattice as dense as the points typically are. It is 0 if they coincide."""
        count, ndim = self.places.shape
        if not (rank := min(SPACING_RANK, count - 1)):
            return 0.0
        radius = self.nearest(self.places[:: -(-count // 4096)], rank + 1)[0][:, -1]
        ball = math.pi if ndim == 2 else 4 * math.pi / 3
        return float(np.median(radius)) * (ball / rank) ** (1 / ndim)

    def around(self, members: np.ndarray, count: int, earlier: bool = False) -> np.ndarray:
        """`count` neighbours of each cluster: every member's nearest, then its second, and so on.

        With `earlier`, they are taken only from the clusters before it, or from none.
        """
        found = self.nearest(self.places[members.ravel()], count // 2 + 8)[1]
        found = np.where(members[..., None] < 0, -1, found.reshape(*members.shape, -1))
        found = found.swapaxes(1, 2).reshape(len(members), -1)
        order = found.argsort(1, kind="stable")
        is_first = np.diff(np.take_along_axis(found, order, 1), axis=1, prepend=-1) > 0
        usable = np.zeros_like(is_first)
        np.put_along_axis(usable, order, is_first, 1)
        own, owner = np.arange(len(members))[:, None], np.full(len(self.places) + 1, -1)
        owner[members] = own  # the last entry serves the empty slots
        usable &= owner[found] < own if earlier else owner[found] != own
        chosen = (~usable).argsort(1, kind="stable")[:, :count]
        return np.take_along_axis(np.where(usable, found, -1), chosen, 1)


def clusters(places: np.ndarray, size: int) -> np.ndarray:
    """The indices of the points, as compact clusters of this `size`."""

    def ordered(index: np.ndarray) -> list[np.ndarray]:
        if len(index) <= size:
            return [index]
        own, half = places[index], size * (-(-len(index) // size) // 2)
        index = index[own[:, np.ptp(own, axis=0).argmax()].argpartition(half)]
        return ordered(index[:half]) + ordered(index[half:])

    empty = np.full(-len(places) % size, -1)
    return np.concatenate([*ordered(np.arange(len(places))), empty]).reshape(-1, size)


def with_surroundings(points: Neighbourhood, size: int, neighbours: int) -> np.ndarray:
    """Blocks of indices, (G, neighbours + size): the points round a cluster, then the cluster."""
    members = clusters(points.places, size)
    return np.hstack([points.around(members, neighbours), members])


def coarse_to_fine(
    places: np.ndarray, nodes: Nodes, size: int, neighbours: int
) -> list[np.ndarray]:
    """Such blocks for Vecchia's approximation, in which a cluster sees only points before it.

    The points come in a random order, in levels that each double their number. So the first levels
    span the domain, and the last hold the closest neighbours. The result has a list entry for each.
    """
    order, levels, start = np.random.default_rng(0).permutation(len(places)), [], 0
    while start < len(places):
        stop = min(max(2 * start, size), len(places))
        points = Neighbourhood(places[order[:stop]], nodes)
        members = clusters(points.places[start:], size)
        members = np.where(members < 0, -1, members + start)
        block = np.hstack([points.around(members, neighbours, earlier=True), members])
        levels.append(np.where(block < 0, -1, order[block]))
        start = stop
    return levels
