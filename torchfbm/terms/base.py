"""What the solver asks of a data term."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.shapes import combine
from ..images.frames import Frames, Level
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..solvers.cg import Operator
from ..solvers.quadratic import Quadratic
from .particles import Account

LEAST_RESPONSE = 0.3  # of the model's curvature; outliers can take the true one below zero
JITTER = 1e-3  # of the mean curvature, so that blank cells have a Cholesky factor

# √J ε for a curvature J, given what draws white noise ε on the cells of any torus.
Root = Callable[[Callable[[Torus], Tensor]], Tensor]


@dataclass(frozen=True, kw_only=True)
class DataModel(Quadratic):
    """A data term near a flow, per pixel, with what the prior's fit needs to know of it.

    `response` is the true mean curvature, which a model with safe steps overstates, and
    `bandwidth` the wavenumber up to which the frames answer to motion. A model that was given its
    mean curvature, and so serves no fit, may leave them out. A term that adds what is known of the
    flow to what the frames show keeps the latter as `observed`, for the fit, and so does one whose
    noise must be whitened. One whose curvature is not a matrix in each cell gives its `root`.
    """

    response: Tensor | None = None
    bandwidth: Tensor | None = None
    observed: "DataModel | None" = None
    root: Root | None = None


class Solved(NamedTuple):
    """A flow at its optimum, with how many rounds are `left` after the next.

    The objective is `unit` times a negative log-probability, and `unit` · `spread` is the
    posterior's variance in pixels². Both are (B, 1, ...).
    """

    flow: Tensor
    unit: Tensor
    spread: Tensor
    left: int


class LevelTerm(ABC):
    """A data term on given frames: a function of a flow on `level.grid` alone."""

    level: Level

    @property
    def grid(self) -> FlowGrid:
        return self.level.grid

    @abstractmethod
    def value(self, point: Tensor) -> Tensor:
        """The mean over the frame's pixels and the samples."""

    @abstractmethod
    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> DataModel:
        """The model near the flow `point`, as `solvers.quadratic.Term` describes it."""

    def refit(self, solved: Solved) -> "LevelTerm | None":
        """The term for the next round, with its own unknowns fitted; None if it gives up."""
        return None

    def accounts(self) -> list[Account]:
        """For each pair, if the term models particles."""
        return []


class DataTerm(ABC):
    """A way to compare two frames along a flow: the `data` of `estimate`."""

    @property
    def rounds(self) -> int:
        """How often `LevelTerm.refit` and a new solve follow the first solve."""
        return 0

    @abstractmethod
    def on(self, frames: Frames, grid: FlowGrid, oversampling: int) -> LevelTerm:
        """The term for these frames at full resolution, and flows on `grid`."""


def pointwise_excess(curvature: Tensor, mean_curvature: Tensor) -> Operator:
    """`Quadratic.excess`, from a symmetric matrix in each cell, (B, d · d, ...), which it edits."""
    ndim = curvature.ndim - 2
    curvature[:, :: ndim + 1] -= mean_curvature  # on the diagonal
    return partial(combine, factors=curvature.chunk(ndim, 1))


def probe_axes(model: Quadratic) -> list[tuple[Tensor, Tensor]]:
    """A uniform unit flow along each axis, and the `model`'s curvature on it, less the mean."""
    flow, ndim = model.point, model.point.shape[1]
    unit = torch.eye(ndim, dtype=flow.dtype, device=flow.device).reshape(ndim, 1, ndim, *[1] * ndim)
    return [(e, model.excess(e.expand_as(flow))) for e in unit]


def pointwise_root(model: Quadratic, cells: Torus) -> Root:
    """That of a curvature that is a matrix in each cell, by its Cholesky factor."""
    shift = (1 + JITTER) * model.mean_curvature
    columns = [excess + shift * unit for unit, excess in probe_axes(model)]
    matrices = torch.stack(columns, -1).movedim(1, -2)
    factor = torch.linalg.cholesky_ex(matrices).L.movedim((-2, -1), (1, 2))
    return lambda white: (factor * white(cells)[:, None]).sum(2)
