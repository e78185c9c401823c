"""Readings from the terms that hold a caller's own function: an operator, or a pointwise cost."""

from typing import Any

import torch
from torch import Tensor

from ...core.callables import Differentiable, name_of
from ...core.precision import CPU, as_double
from ...ops.grids.torus import pixel_grid
from ...ops.maps import Components
from ...ops.transposed import Transposed
from ...solvers.kriging.readings import Readings
from ...solvers.term import Term
from ...terms.linear import Linear
from .grid import Grid

NOT_QUADRATIC = 1e-3  # of a gradient's size; round-off stays far below it
FLAT = 1e-9  # of a cost's largest curvature; a direction with less was not measured


class _OneByOne:
    """A `NodeMap` from a caller's operator, which gets one flow at a time, after a `matrix`."""

    def __init__(self, operator: Transposed, matrix: Tensor) -> None:
        self.operator, self.matrix = operator, Components(matrix)

    def __call__(self, flow: Tensor) -> Tensor:
        each = self.matrix(flow).to(self.operator.flow).split(1)
        return torch.stack([self.operator(one).flatten() for one in each]).to(flow)

    def adjoint(self, values: Tensor) -> Tensor:
        image = self.operator.image
        each = [self.operator.adjoint(one.view_as(image)) for one in values.contiguous().to(image)]
        return self.matrix.adjoint(torch.cat(each).to(values))


def _in_double(function: Any, shape: tuple[int, ...], device: torch.device, make: Any) -> Any:
    """`make(function, flow)`, in double precision unless the function's own tensors forbid it."""
    try:
        return make(function, torch.zeros(shape, dtype=torch.float64, device=device))
    except (RuntimeError, TypeError):
        return make(function, torch.zeros(shape, dtype=torch.float32, device=device))


def of_linear(term: Linear, grid: Grid, matrix: Tensor) -> list[Readings]:
    operator = _in_double(
        term.operator, (1, len(matrix), *grid.nodes.size), term.values.device, Transposed
    )
    image = operator.image.detach()
    if image.shape[:1] == (1,) and term.values.ndim == image.ndim:  # they may be a batch
        image = image.expand(len(term.values), *image.shape[1:])
    values, std = (
        x if x is None else as_double(x.detach()).reshape(-1, operator.image.numel(), 1)
        for x in term.like(image)
    )
    assert values is not None
    if std is None and ((values == 0).any(1) & ~(values.abs() > 0).any(1)).any():
        raise ValueError(
            "the values of Linear are all zero, so their noise has no scale; give a std"
        )
    return [
        Readings(
            values=own if std is None else own.where(std[index].isfinite(), torch.nan),
            variance=None if std is None else std[index].square(),
            operator=_OneByOne(operator, matrix.to(own)),
        )
        for index, own in enumerate(values)
    ]


def of_pointwise(term: Term, grid: Grid, matrix: Tensor) -> list[Readings]:
    """A cost that is quadratic in each node's vector is that of readings along its eigenvectors."""
    cost, size, device = Differentiable(term, "data", term), grid.nodes.size, term_device(term)

    def gradient(flow: Tensor) -> Tensor:
        return cost.with_gradient(flow)[1][0].flatten(1).T

    zero = _in_double(gradient, (1, len(matrix), *size), device, lambda f, x: (f(x), x)[1])
    units = torch.eye(len(matrix)).to(zero).view(len(matrix), 1, -1, *[1] * len(size))
    slope = gradient(zero)
    curvature = torch.stack([gradient(zero + unit) - slope for unit in units], 2)
    trial = torch.randn(zero.shape, generator=torch.Generator().manual_seed(0)).to(zero)
    answer = gradient(trial)
    expected = slope + (curvature @ trial[0].flatten(1).T[..., None])[..., 0]
    if (answer - expected).abs().max() > NOT_QUADRATIC * answer.abs().max():
        raise ValueError(
            f"data ({name_of(term)}) is not quadratic in each vector by itself, which reconstruct "
            "needs; state the measurement as terms.Vectors or terms.Linear"
        )
    precision, directions = torch.linalg.eigh(as_double(curvature))
    seen = precision > max(FLAT, 10 * torch.finfo(zero.dtype).eps) * precision.max()
    values = -(directions.mT @ as_double(slope)[..., None])[..., 0] / precision.where(
        seen, torch.nan
    )
    nodes = pixel_grid(size, values.dtype, values.device).flatten(1).T * values.new_tensor(
        grid.spacing
    )
    kept, first = seen.any(1), int((~seen).all(0).sum())  # the eigenvalues rise
    directions = directions.mT[kept, first:] @ matrix.to(values)
    values, variance = values[kept, first:], 1 / precision[kept, first:]
    return [Readings(values=values, variance=variance, places=nodes[kept], directions=directions)]


def term_device(term: Term) -> torch.device:
    """That of the term's first tensor."""
    held = (
        x
        for part in term.modules()
        for x in (*vars(part).values(), *part.parameters(), *part.buffers())
    )
    return next((x.device for x in held if isinstance(x, Tensor) and x.device != CPU), CPU)
