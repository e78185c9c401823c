"""A table of measurements as a linear map of the flow on the cells."""

import math

from torch import Tensor

from ...core.shapes import Size
from ...ops.grids.cells import Cells
from ...ops.grids.torus import Torus
from ...ops.interpolation.points import TAPS, ManyPoints
from ...ops.interpolation.windows import WindowMeans
from ...ops.spectral.radial import Densities
from .readings import NodeMap, Readings, Table

CUBIC_ERROR = 0.017  # the RMS error of cubic interpolation for a unit wave, over (k · cell)⁴
LEAST_NOISE = 1e-10  # of the flow's variance; with less, round-off would stall the solve
ROUND_OFF = 1e-7  # of a value, which was most likely kept in single precision


def unresolved_share(k: Tensor, cell: float) -> Tensor:
    """The share of a wave's variance that is lost when it is interpolated between cells."""
    error = (CUBIC_ERROR * (k * cell) ** 4) ** 2
    return error / (1 + error)


def unresolved_variance(table: Table, densities: Densities, cell: float) -> Tensor:
    """That of each component of the flow, for each kind of window: (kinds, components)."""
    rings = table.rings
    share = unresolved_share(rings.k, cell) + LEAST_NOISE
    lost = rings.gains[rings.alike] @ (rings.variances(densities, table.components) * share).T
    return lost + rings.window_noise(densities)[rings.alike] @ share[:, None]


class _AtPlaces:
    def __init__(self, part: Readings, cells: Cells) -> None:
        assert part.places is not None
        assert part.directions is not None
        places = part.places / part.places.new_tensor(cells.spacing[::-1])
        points = ManyPoints(places.T, Torus.of(cells.torus.shape), TAPS)
        self.directions = part.directions.permute(1, 2, 0).contiguous()
        sides = [part.window / h for h in cells.spacing]
        self.points = WindowMeans(points, sides) if part.window else points

    def __call__(self, flow: Tensor) -> Tensor:
        vectors = self.points(flow.flatten(0, 1)[None]).unflatten(0, flow.shape[:2])
        return (self.directions * vectors[:, None]).sum(2).permute(2, 1, 0)

    def adjoint(self, values: Tensor) -> Tensor:
        vectors = (self.directions * values.permute(2, 1, 0)[:, :, None]).sum(1)
        return self.points.adjoint(vectors.flatten(0, 1))[0].unflatten(0, vectors.shape[:2])


class _OnNodes:
    def __init__(self, operator: NodeMap, cells: Cells) -> None:
        self.operator, self.cells = operator, cells

    def __call__(self, flow: Tensor) -> Tensor:
        return self.operator(flow[self.cells.on_nodes]).T[:, None]

    def adjoint(self, values: Tensor) -> Tensor:
        weights = self.operator.adjoint(values[:, 0].T)
        flow = weights.new_zeros(*weights.shape[:2], *self.cells.torus.shape)
        flow[self.cells.on_nodes] = weights
        return flow


class Observer:
    """From flows, (B, components, *cells), to what the `table` would read of them, (B, rows).

    Attributes:
        variance: of each row's noise, (rows,). What the cells cannot hold of a flow with these
            `densities` counts as noise too.
        white: the variance in each cell of the noise that windows average, and so share.
    """

    def __init__(self, table: Table, cells: Cells, densities: Densities) -> None:
        self.table, self.cells, self.known = table, cells, table.known.flatten()
        self._windowed = (table.kinds > 0).repeat_interleave(table.width)
        self.maps = [
            _OnNodes(p.operator, cells) if p.operator else _AtPlaces(p, cells) for p in table.parts
        ]
        lost = unresolved_variance(table, densities, max(cells.spacing))[table.kinds]
        variance = table.variance + (table.directions.square() * lost[:, None]).sum(2)
        floors = [
            (ROUND_OFF**2 * x.square().mean()).expand_as(x) for x in table.split(table.values)
        ]
        self.variance = (variance + table.stack(floors)).flatten().where(self.known, 1)
        self.white = float(densities(table.rings.k[:1])[3:].sum()) / math.prod(cells.spacing)

    @property
    def shape(self) -> Size:
        return self.table.components, *self.cells.torus.shape

    def __call__(self, flow: Tensor) -> Tensor:
        return self.table.stack([read(flow) for read in self.maps]).flatten(0, 1).T * self.known

    def through_windows(self, field: Tensor) -> Tensor:
        """What the windows read of a `field`. The other rows are 0."""
        return self(field) * self._windowed

    def noise(self, weights: Tensor) -> Tensor:
        """The noise's covariance times these `weights`, (B, rows)."""
        own = self.variance * weights
        if self.white:
            own += self.white * self.through_windows(self.adjoint(weights * self._windowed))
        return own

    def adjoint(self, values: Tensor) -> Tensor:
        parts = self.table.split((values * self.known).T.unflatten(0, self.table.known.shape))
        flows = (read.adjoint(part) for read, part in zip(self.maps, parts, strict=True))
        total = next(flows)
        for flow in flows:
            total += flow
        return total
