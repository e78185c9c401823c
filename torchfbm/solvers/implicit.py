"""Gradients through the end point of Gauss-Newton, by the implicit function theorem."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.autograd import refuse_second_derivative
from .cg import Operator, conjugate_gradient, dot
from .gauss_newton import Quadratic


class Effort(NamedTuple):
    """The backward pass's most corrections, the CG iterations in each, and where it may stop."""

    rounds: int
    iterations: int
    tolerance: float


class _FixedPoint(torch.autograd.Function):
    """Stands for x = T(x, θ), given one application of T with its graph."""

    @staticmethod
    def forward(
        ctx: Any,
        mapped: Tensor,
        point: Tensor,
        resolvent: Operator,
        excess: Operator,
        effort: Effort,
    ) -> Tensor:
        ctx.resolvent, ctx.excess, ctx.effort = resolvent, excess, effort
        ctx.save_for_backward(mapped, point)
        return point.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None, None]:
        """Solve λ = grad + (∂T/∂x)ᵀ λ.

        The Gauss-Newton Hessian only preconditions; the defect uses the exact Jacobian. Each
        sample keeps its best iterate, in case its forward solve stopped short of a stable point.
        """
        refuse_second_derivative("the implicit solve")
        (mapped, point), (rounds, iterations, tolerance) = ctx.saved_tensors, ctx.effort
        zero = adjoint = best = torch.zeros_like(grad)
        defect = grad
        first = least = dot(grad, ctx.resolvent(grad))
        for index in range(rounds):
            step = conjugate_gradient(ctx.resolvent, ctx.excess, zero, defect, iterations).value
            adjoint = adjoint + defect - ctx.excess(step)
            (pulled,) = torch.autograd.grad(mapped, point, adjoint, retain_graph=True)
            defect = grad + pulled - adjoint
            size = dot(defect, ctx.resolvent(defect))
            better = (size < least) | (index == 0)
            best, least = torch.where(better, adjoint, best), torch.where(better, size, least)
            if (least <= tolerance**2 * first).all():
                break
        return best, None, None, None, None


def differentiable_optimum(model: Quadratic, resolvent: Operator, effort: Effort) -> Tensor:
    """`model.point`, as a function of all that `model.gradient` and `resolvent` depend on.

    The point must be a leaf that requires grad, and a fixed point of `gauss_newton_step`. Only
    this one evaluation is kept for the backward pass, however many steps found the point.
    """
    mapped = resolvent(model.level * model.point - model.gradient)
    return _FixedPoint.apply(mapped, model.point, resolvent, model.excess, effort)
