"""A term of an objective, and its quadratic model near a point."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from torch import Tensor

from .cg import Operator


@dataclass(frozen=True)
class Quadratic:
    """A term near `point`: its gradient, and its curvature as `mean_curvature` · I + `excess`.

    `mean_curvature` is one number per sample. `value` is the term's own, in the units of the
    gradient, if that is its exact derivative. A model that overstates the curvature asks for longer
    steps (over-relaxation): `relaxation` gives the factor, from the length of each sample's step.
    """

    point: Tensor
    gradient: Tensor
    mean_curvature: Tensor
    excess: Operator
    value: Tensor | None = None
    relaxation: Operator = torch.ones_like

    def about(self, point: Tensor) -> Self:
        """The same quadratic, near another point. Its `value` is dropped."""
        change = point - self.point
        gradient = self.gradient + self.excess(change) + self.mean_curvature * change
        return replace(self, point=point, gradient=gradient, value=None)


class Term(Protocol):
    """What Gauss-Newton needs of a data term."""

    def value(self, point: Tensor) -> Tensor: ...

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        """The model near `point`. A given `mean_curvature` is kept, to reuse a resolvent."""
