"""One Gauss-Newton step, for a term's quadratic model plus a prior that has a resolvent."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .cg import Operator, conjugate_gradient
from .quadratic import Quadratic
from .solution import Solution


class FittedPrior(ABC):
    """What a step needs of a prior. R is its precision, or Hessian."""

    @abstractmethod
    def resolvent(self, curvature: Tensor) -> Operator:
        """(R + `curvature` · I)⁻¹: exactly, or near enough to be a preconditioner."""

    def centred(self, model: Quadratic) -> Quadratic:
        """The data's `model`, in coordinates in which the prior's mean is zero."""
        return model

    def trusted(self, measured: Tensor) -> Tensor:
        """The pixels from whose flow a blank is filled, given those that were `measured`."""
        return measured

    # Only a line search asks for the rest.

    @property
    def stiffness(self) -> float:
        """The largest curvature that the resolvent leaves out, over the data's mean curvature."""
        return 0.0

    def add_to(self, model: Quadratic) -> Quadratic:
        """The model of the data plus the prior. Its excess leaves out what the resolvent holds."""
        raise ValueError("this prior has no cost in closed form, which a line search needs")

    def feasible(self, model: Quadratic, resolvent: Operator) -> Tensor:
        """A point near the `model`'s, with none of the modes that the prior forbids."""
        return model.point


class Problem(NamedTuple):
    """What stays the same from one fit of the prior to the next."""

    linearise: Callable[[Tensor], Quadratic]  # the data, with the mean curvature of the resolvent
    prior: FittedPrior
    resolvent: Operator
    iterations: int  # of conjugate gradients, in each step
    length: Operator  # how long a step counts as, for each sample


class Step(NamedTuple):
    point: Tensor
    length: Tensor  # of the step that the model asked for, however much of it was taken
    model: Quadratic | None = None  # at `point`, if it is already known
    stalled: bool = False  # no further step can be taken


def uniform_step(model: Quadratic, resolvent: Operator) -> Tensor:
    """The minimum of `model` plus the prior, were the curvature its mean everywhere."""
    return resolvent(model.mean_curvature * model.point - model.gradient)


def gauss_newton_step(
    model: Quadratic, resolvent: Operator, iterations: int, tolerance: float = 0.0
) -> Solution:
    """Minimise `model` plus the Gaussian prior ½ xᵀ R x that `resolvent` stands for.

    The start is the exact solution for the mean curvature everywhere. Its residual is known
    without applying R, so the prior may change between steps, and may forbid modes outright.
    """
    start = uniform_step(model, resolvent)
    residual = model.excess(model.point - start)
    return conjugate_gradient(resolvent, model.excess, start, residual, iterations, tolerance)
