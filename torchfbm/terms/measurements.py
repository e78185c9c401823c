"""Linear measurements with known noise, bound to the cells of a solve that has no frames."""

import math

from torch import Tensor

from ..solvers.kriging.observer import Observer
from ..solvers.quadratic import Quadratic
from ..solvers.term import Term


class Measurements(Term):
    """The negative log-likelihood of all that the `observer` reads, for each cell."""

    informs = exact = True

    def __init__(self, observer: Observer) -> None:
        self.observer = observer

    def _misses(self, point: Tensor) -> Tensor:
        return self.observer(point) - self.observer.table.values.flatten()

    def forward(self, point: Tensor) -> Tensor:
        squares = self._misses(point).square() / self.observer.variance
        return squares.sum() / (2 * len(point) * math.prod(point.shape[2:]))

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        """Its curvature lies on the measurements alone, so none is split off as a mean."""
        observer, none = self.observer, point.new_zeros(len(point), *[1] * (point.ndim - 1))
        gradient = observer.adjoint(self._misses(point) / observer.variance)
        return Quadratic(
            point, gradient, none, lambda step: observer.adjoint(observer(step) / observer.variance)
        )
