"""Gauss-Newton steps for a data term plus a Gaussian prior ½ xᵀ R x."""

from dataclasses import dataclass

from torch import Tensor

from .cg import Operator, conjugate_gradient
from .solution import Solution


@dataclass(frozen=True)
class Quadratic:
    """A data term near `point`: its gradient, and its curvature split as `level` · I + `excess`.

    `level` is the typical curvature, one number per sample.
    """

    point: Tensor
    gradient: Tensor
    level: Tensor
    excess: Operator


def gauss_newton_step(
    model: Quadratic, resolvent: Operator, iterations: int, tolerance: float = 0.0
) -> Solution:
    """Minimise `model` plus the prior, given as `resolvent` = (R + level · I)⁻¹.

    The start is the exact solution for a curvature of `level` everywhere. Its residual is known
    without applying R, so the prior may change between steps, and may forbid modes outright.
    """
    start = resolvent(model.level * model.point - model.gradient)
    residual = model.excess(model.point - start)
    return conjugate_gradient(resolvent, model.excess, start, residual, iterations, tolerance)
