"""The nodes on which to reconstruct: the vectors' own grid, or one over their bounding box."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...io.mesh import AXES
from ...io.spacing import usual_step

SAME = 0.01  # of the widest gap along an axis; coordinates nearer than this are one line of a grid
OFF_LINE = 0.05  # steps by which the rounding of a text file may move a point off its line
# Nodes to each mean distance between scattered points, by the number of axes. More cost time, and
# fewer would smooth what the closer points show.
NODES_PER_GAP = {2: 2.5, 3: 2.0}
ROUND_OFF = 1e-6  # of a cell; a box that is this much too long gets no further node


class Line(NamedTuple):
    """Evenly spaced coordinates along one axis."""

    first: float
    last: float
    nodes: int

    @property
    def step(self) -> float:
        return (self.last - self.first) / (self.nodes - 1)


class Extent(NamedTuple):
    """What the choice of nodes needs to know of one set of vectors.

    Attributes:
        low, high: the corners of the box round the valid vectors.
        valid: how many places have a valid vector.
        places: how many have any vector.
        lines: for each axis, those on which all the vectors lie, if there are any.
    """

    low: np.ndarray
    high: np.ndarray
    valid: int
    places: int
    lines: tuple[Line, ...] | None


class Nodes(NamedTuple):
    """`origin` and `spacing` are in the order x, y, z, and `size` in that of the arrays."""

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    size: tuple[int, ...]


def _line(coordinates: np.ndarray) -> Line | None:
    """The even steps on which all `coordinates` lie, of which some may be empty."""
    values = np.unique(coordinates)
    gaps = np.diff(values)
    step = usual_step(values[np.r_[True, gaps > SAME * gaps.max()]].tolist())
    index = np.r_[0, np.rint(gaps / step).cumsum()]
    if not index[-1]:
        return None
    line = Line(float(values[0]), float(values[-1]), int(index[-1]) + 1)
    return line if np.abs((values - line.first) / line.step - index).max() < OFF_LINE else None


def _lines(axes: Sequence[np.ndarray]) -> tuple[Line, ...] | None:
    lines = tuple(filter(None, map(_line, axes)))
    return lines if len(lines) == len(axes) else None


def extent_of(points: np.ndarray, valid: np.ndarray) -> Extent:
    """Of `points`, (n, d). The `valid` ones must spread along every axis."""
    if not valid.any():
        raise ValueError(f"none of its {len(points)} vectors is valid")
    low, high = points[valid].min(0), points[valid].max(0)
    if (flat := np.flatnonzero(low == high)).size:
        remedy = "a plane must lie along x and y" if len(low) == 3 else "they span no plane"
        raise ValueError(f"all valid vectors are at {AXES[flat[0]]} = {low[flat[0]]:g}; {remedy}")
    places, which = np.unique(points, axis=0, return_inverse=True)
    return Extent(low, high, len(np.unique(which[valid])), len(places), _lines(list(points.T)))


def own_grid(extents: Sequence[Extent]) -> tuple[Line, ...] | None:
    """The one grid on which all these vectors lie.

    Tracks that are rounded to whole pixels lie on a grid too. So a grid counts only if it has no
    more nodes than scattered points would get.
    """
    grids = {extent.lines for extent in extents}
    if None in grids:
        return None
    axes = zip(*filter(None, grids), strict=True)
    lines = _lines([np.concatenate([np.linspace(*line) for line in axis]) for axis in axes])
    if lines is None:
        return None
    most = max(extent.places for extent in extents) * NODES_PER_GAP[len(lines)] ** len(lines)
    return lines if np.prod([float(line.nodes) for line in lines]) <= most else None


def _mean_gap(sides: np.ndarray, count: float) -> float:
    """The side of each point's share of a box. A layer thinner than that counts as a plane."""
    gap = float(np.prod(sides) / count) ** (1 / len(sides))
    return gap if sides.min() >= gap or len(sides) == 1 else _mean_gap(np.sort(sides)[1:], count)


def choose_nodes(
    extents: Sequence[Extent], spacing: Sequence[float] | None, refine: int, max_nodes: int
) -> Nodes:
    """One grid for all: with this `spacing`, or else `refine` times as fine as the usual one."""
    if lines := own_grid(extents):
        low, high, steps = np.array([(line.first, line.last, line.step) for line in lines]).T
    else:
        low, high = np.min([e.low for e in extents], 0), np.max([e.high for e in extents], 0)
        gap = np.median([_mean_gap(e.high - e.low, e.valid) for e in extents])
        steps = np.full(len(low), gap / NODES_PER_GAP[len(low)])
    if spacing and len(spacing) not in (1, len(low)):
        raise ValueError(
            f"--spacing has {len(spacing)} numbers, but the points have {len(low)} axes"
        )
    steps = np.broadcast_to(spacing, low.shape) if spacing else steps / refine
    with np.errstate(over="ignore"):
        counts = np.ceil((high - low) / steps - ROUND_OFF).clip(1) + 1
        if counts.prod() > max_nodes:
            raise ValueError(
                f"a grid of {' x '.join(f'{n:g}' for n in counts)} nodes, {steps.min():.3g} apart, "
                f"is above the limit of {max_nodes}; pass a larger --spacing, or raise --max-nodes"
            )
    return Nodes(tuple(low.tolist()), tuple(steps.tolist()), tuple(map(int, counts[::-1])))
