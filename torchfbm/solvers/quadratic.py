"""A term of an objective, and its quadratic model near a point."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from .cg import Operator


@dataclass(frozen=True)
class Quadratic:
    """A term near `point`: its gradient, and its curvature as `mean_curvature` · I + `excess`.

    `mean_curvature` is one number per sample. `value` is the term's own, in the units of the
    gradient, if that is its exact derivative.
    """

    point: Tensor
    gradient: Tensor
    mean_curvature: Tensor
    excess: Operator
    value: Tensor | None = None


class Term(Protocol):
    """What Gauss-Newton needs of a data term."""

    def value(self, point: Tensor) -> Tensor: ...

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        """The model near `point`. A given `mean_curvature` is kept, to reuse a resolvent."""
