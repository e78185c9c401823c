"""The nodes that the caller asks for, and where points lie among them."""

from typing import Any, NamedTuple

from torch import Tensor

from ...core.arrays import as_tensor
from ...ops.grids.cells import Nodes, check_inside
from ...ops.grids.domain import Periodic, Spacing, domain_of

FEWEST_NODES = 2


class Grid(NamedTuple):
    """The `nodes`, of which the first lies at `origin`. That and `spacing` run x, y, z."""

    nodes: Nodes
    origin: tuple[float, ...]

    @classmethod
    def of(cls, size: Any, spacing: Spacing, origin: Any, periodic: Periodic) -> "Grid":
        counts = as_tensor(size, "size")
        if (
            counts.shape not in ((2,), (3,))
            or not ((counts % 1 == 0) & (counts >= FEWEST_NODES)).all()
        ):
            raise ValueError(
                f"size must be (H, W) or (D, H, W), with at least {FEWEST_NODES} nodes along each "
                f"axis; got {size}"
            )
        domain, first = domain_of(len(counts), periodic, spacing), as_tensor(origin, "origin")
        if first.shape not in ((), counts.shape) or not first.isfinite().all():
            raise ValueError(
                f"origin must be one finite number, or one for each of x, y, z; got {origin}"
            )
        nodes = Nodes(tuple(map(int, counts)), domain.spacing, domain.periodic)
        return cls(nodes, tuple(first.expand(len(counts)).tolist()))

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.nodes.spacing[::-1]

    def places(self, points: Tensor) -> Tensor:
        """The caller's `points`, from the first node. Along a periodic axis they are wrapped."""
        nodes = self.nodes
        if points.shape[-1] != len(nodes.size):
            raise ValueError(
                f"points of shape {tuple(points.shape)} do not suit the size {nodes.size}; "
                "give one column for each axis"
            )
        places = points - points.new_tensor(self.origin)
        wrapped = places % places.new_tensor(nodes.sides[::-1])
        places = wrapped.where(places.new_tensor(nodes.periodic[::-1]) > 0, places)
        check_inside(
            points, places / places.new_tensor(self.spacing), nodes.size, self.origin, self.spacing
        )
        return places
