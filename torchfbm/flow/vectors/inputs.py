"""The caller's terms as readings on the nodes, one sample of a batch at a time."""

from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.callables import name_of
from ...core.precision import as_double
from ...ops.maps import Components
from ...solvers.kriging.readings import Readings
from ...solvers.term import Composed, Scaled, Term, plain
from ...terms.linear import Linear
from ...terms.vectors import Vectors
from .grid import Grid
from .operators import of_linear, of_pointwise


def _of_vectors(term: Vectors, grid: Grid, matrix: Tensor | None) -> list[Readings]:
    points, values, std, along = (x if x is None else as_double(x.detach()) for x in term.rows())
    assert points is not None
    assert values is not None
    width = values.shape[2]
    directions = (
        torch.eye(width).expand(*values.shape, width) if along is None else along[:, :, None]
    )
    directions = directions.to(values)
    if matrix is not None:
        if len(matrix) != directions.shape[-1]:
            raise ValueError(
                f"the vectors have {directions.shape[-1]} components, so their matrix must have as "
                f"many rows; got shape {tuple(matrix.shape)}"
            )
        directions = directions @ matrix.to(values)
    places = grid.places(points.to(values))
    variance = std if std is None else std.to(values).square()
    if variance is not None:
        values = values.where(variance.isfinite(), torch.nan)
    if (term.window or 0) > grid.nodes.length:
        raise ValueError(
            f"window is {term.window:g}, but the grid is only {grid.nodes.length:g} long; "
            "give it in the unit of the points"
        )
    return [
        Readings(
            values=values[index],
            variance=None if variance is None else variance[index],
            places=places[index],
            directions=directions[index],
            window=term.window or 0.0,
        )
        for index in range(len(values))
    ]


def _unwrapped(term: Term) -> tuple[float, Tensor | None]:
    """A summand's factor, and the matrix that comes before it."""
    factor, matrices = 1.0, []
    while isinstance(term, Scaled | Composed):
        if isinstance(term, Scaled):
            factor *= float(term.factor)
        elif isinstance(term.linear, Components):
            matrices.append(as_double(term.linear.matrix.detach()))
        else:
            raise ValueError("reconstruct composes a term with a matrix only; use terms.Linear")
        term = term.term
    return factor, reduce(torch.matmul, reversed(matrices)) if matrices else None


def _check(data: Any) -> None:
    if not isinstance(data, Term):
        raise TypeError(
            "data must be terms.Vectors(points, values), terms.Linear(operator, values), or a sum "
            f"of those; got {type(data).__name__}"
        )
    for term in map(plain, data.summands):
        if term.informs:
            raise ValueError(f"data ({name_of(term)}) compares frames; give it to estimate")
        if not isinstance(term, Vectors | Linear) and not term.pointwise:
            raise ValueError(
                f"reconstruct cannot tell what data ({name_of(term)}) measures; state it as "
                "terms.Linear(operator, values), or set its `pointwise` if that is true"
            )


class Inputs(NamedTuple):
    """The parts of each of the `samples`, for a flow with so many `components`.

    `batched` tells whether the caller gave a batch axis.
    """

    samples: list[list[Readings]]
    components: int
    batched: bool

    @classmethod
    def of(cls, data: Any, grid: Grid) -> "Inputs":
        _check(data)
        terms, wraps = [plain(t) for t in data.summands], [_unwrapped(t) for t in data.summands]
        found = {
            index: _of_vectors(term, grid, wraps[index][1])
            for index, term in enumerate(terms)
            if isinstance(term, Vectors)
        }
        if not all(found.values()):
            raise ValueError("data is a batch of no samples")
        directions = (each[0].directions for each in found.values())
        counts = {x.shape[-1] for x in directions if x is not None}
        counts |= {matrix.shape[1] for _, matrix in wraps if matrix is not None}
        if len(counts) > 1:
            raise ValueError(
                f"the terms measure flows of {' and '.join(map(str, sorted(counts)))} components; "
                "give NaN for one that is not known"
            )
        components = counts.pop() if counts else len(grid.nodes.size)
        for index, (term, (_, matrix)) in enumerate(zip(terms, wraps, strict=True)):
            if index not in found:
                read: Any = of_linear if isinstance(term, Linear) else of_pointwise
                found[index] = read(term, grid, torch.eye(components) if matrix is None else matrix)
        lengths = {len(each) for each in found.values()}
        if len(lengths - {1}) > 1:
            raise ValueError(f"the terms hold batches of different lengths, {sorted(lengths)}")
        samples = [
            [found[i][sample % len(found[i])].counted(f) for i, (f, _) in enumerate(wraps)]
            for sample in range(max(lengths))
        ]
        for index, parts in enumerate(samples):
            if all(part.values.isnan().all() for part in parts):
                which = f"sample {index} of data" if len(samples) > 1 else "data"
                raise ValueError(f"{which} has no known value: there are none, or all are NaN")
        has_axis = any(isinstance(t, Vectors) and t.batched for t in terms)
        return cls(samples, components, has_axis or len(samples) > 1)
