"""What the solver asks of a data term."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ..core.shapes import combine
from ..ops.flow_grid import FlowGrid
from ..solvers.cg import Operator
from ..solvers.quadratic import Quadratic
from .frames import Frames, Level

LEAST_RESPONSE = 0.3  # of the model's curvature; outliers can take the true one below zero


@dataclass(frozen=True, kw_only=True)
class DataModel(Quadratic):
    """A data term near a flow, per pixel, with what the prior's fit needs to know of it.

    `response` is the true mean curvature, which a model with safe steps overstates, and
    `bandwidth` the wavenumber up to which the frames answer to motion. A model that was given its
    mean curvature, and so serves no fit, may leave them out. A term that adds what is known of the
    flow to what the frames show keeps the latter as `observed`, for the fit.
    """

    response: Tensor | None = None
    bandwidth: Tensor | None = None
    observed: "DataModel | None" = None


class LevelTerm(ABC):
    """A data term on given frames: a function of a flow on `level.grid` alone."""

    level: Level

    @abstractmethod
    def value(self, point: Tensor) -> Tensor:
        """The mean over the frame's pixels and the samples."""

    @abstractmethod
    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> DataModel:
        """The model near the flow `point`, as `solvers.quadratic.Term` describes it."""


class DataTerm(ABC):
    """A way to compare two frames along a flow: the `data` of `estimate`."""

    @abstractmethod
    def on(self, frames: Frames, grid: FlowGrid, oversampling: int) -> LevelTerm:
        """The term for these frames at full resolution, and flows on `grid`."""


def pointwise_excess(curvature: Tensor, mean_curvature: Tensor) -> Operator:
    """`Quadratic.excess`, from a symmetric matrix in each cell, (B, d · d, ...), which it edits."""
    ndim = curvature.ndim - 2
    curvature[:, :: ndim + 1] -= mean_curvature  # on the diagonal
    return partial(combine, factors=curvature.chunk(ndim, 1))
