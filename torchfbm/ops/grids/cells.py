"""The cells on which a flow is found from vectors: the caller's nodes, refined and padded."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.checks import check_finite
from ...core.shapes import Size, fast_length
from .domain import Domain
from .torus import Torus

# The padding keeps the short waves of opposite borders apart; `OpenCovariance` adds the long ones.
GAP = {2: 1 / 8, 3: 1 / 4}  # of the longest side, by the number of axes
LEAST_GAP = 10  # cells
OVERHANG = 1.0  # node spacings, by which a point may lie past the outer nodes
STENCIL = 3  # cells that an interpolation reaches, with one to spare


class Nodes(NamedTuple):
    """A regular grid whose first node lies at zero. All three are in tensor order."""

    size: Size
    spacing: tuple[float, ...]
    periodic: tuple[bool, ...]

    @property
    def sides(self) -> tuple[float, ...]:
        return tuple(n * h for n, h in zip(self.size, self.spacing, strict=True))

    @property
    def length(self) -> float:
        return max(self.sides)

    @property
    def domain(self) -> Domain:
        return Domain(
            tuple("periodic" if wraps else "open" for wraps in self.periodic), self.spacing
        )


class Cells(NamedTuple):
    """A torus with `refinement` cells to each spacing of the `nodes`, and a cell on every node.

    Measurements may `reach` so far past the outer nodes.
    """

    nodes: Nodes
    refinement: Size
    reach: float

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(h / n for h, n in zip(self.nodes.spacing, self.refinement, strict=True))

    @property
    def gap(self) -> float:
        """The least distance between the measured parts of opposite borders, round the torus."""
        return max(GAP[len(self.refinement)] * self.nodes.length, LEAST_GAP * max(self.spacing))

    @property
    def torus(self) -> Torus:
        shape = [
            round(side / h)
            if periodic
            else fast_length(math.ceil((side + 2 * self.reach + self.gap) / h) + STENCIL, 2)
            for side, h, periodic in zip(
                self.nodes.sides, self.spacing, self.nodes.periodic, strict=True
            )
        ]
        return Domain(self.nodes.domain.boundary, self.spacing).torus(tuple(shape))

    @property
    def on_nodes(self) -> tuple[slice, ...]:
        """The index of the nodes in a field, (B, C, *cells)."""
        axes = zip(self.nodes.size, self.refinement, strict=True)
        return slice(None), slice(None), *(slice(0, n * step, step) for n, step in axes)

    def positions(self, like: Tensor) -> list[Tensor]:
        """Those of the cells along each axis. The far half of the padding lies before zero."""
        lines, torus = [], self.torus
        for n, h, side in zip(torus.shape, self.spacing, self.nodes.sides, strict=True):
            x = h * torch.arange(n, dtype=like.dtype, device=like.device)
            lines.append(torch.where(x > (side + n * h - h) / 2, x - n * h, x))
        return lines


def check_inside(
    points: Tensor, index: Tensor, size: Size, origin: Sequence[float], spacing: Sequence[float]
) -> None:
    """Refuse `points` whose fractional `index` is off the nodes. All but `size` run x, y, z."""
    check_finite(points, "points", "leave those out")
    last = index.new_tensor(size[::-1]) - 1
    outside = ((index - last / 2).abs() > last / 2 + 1.001 * OVERHANG).any(-1)
    if outside.any():
        axes = zip("xyz", origin, spacing, size[::-1], strict=False)
        spans = ", ".join(f"{x} from {at:g} to {at + (n - 1) * h:g}" for x, at, h, n in axes)
        example = ", ".join(f"{x:g}" for x in points[outside][0].tolist())
        raise ValueError(
            f"{int(outside.sum())} of the points lie outside the grid, such as ({example}); it has "
            f"{spans}. Points, spacing and origin run x, y, z, and size the other way"
        )
