"""Gradients through the end point of Gauss-Newton, by the implicit function theorem."""

from typing import Any

import torch
from torch import Tensor

from .cg import Operator, conjugate_gradient, dot
from .gauss_newton import Quadratic

ROUNDS, ITERATIONS, TOLERANCE = 12, 12, 0.02


class _FixedPoint(torch.autograd.Function):
    """Stands for x = T(x, θ), given one application of T with its graph."""

    @staticmethod
    def forward(
        ctx: Any, mapped: Tensor, point: Tensor, resolvent: Operator, excess: Operator
    ) -> Tensor:
        ctx.resolvent, ctx.excess = resolvent, excess
        ctx.save_for_backward(mapped, point)
        return point.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        """Solve λ = grad + (∂T/∂x)ᵀ λ.

        The Gauss-Newton Hessian only preconditions; the defect uses the exact Jacobian. Each
        sample keeps its best iterate, in case its forward solve stopped short of a stable point.
        """
        mapped, point = ctx.saved_tensors
        zero = adjoint = best = torch.zeros_like(grad)
        defect = grad
        first = least = dot(grad, ctx.resolvent(grad))
        for index in range(ROUNDS):
            step = conjugate_gradient(ctx.resolvent, ctx.excess, zero, defect, ITERATIONS).value
            adjoint = adjoint + defect - ctx.excess(step)
            (pulled,) = torch.autograd.grad(mapped, point, adjoint, retain_graph=True)
            defect = grad + pulled - adjoint
            size = dot(defect, ctx.resolvent(defect))
            better = (size < least) | (index == 0)
            best, least = torch.where(better, adjoint, best), torch.where(better, size, least)
            if (least <= TOLERANCE**2 * first).all():
                break
        return best, None, None, None


def differentiable_optimum(model: Quadratic, resolvent: Operator) -> Tensor:
    """`model.point`, as a function of all that `model.gradient` and `resolvent` depend on.

    The point must be a leaf that requires grad, and a fixed point of `gauss_newton_step`. Only
    this one evaluation is kept for the backward pass, however many steps found the point.
    """
    mapped = resolvent(model.level * model.point - model.gradient)
    return _FixedPoint.apply(mapped, model.point, resolvent, model.excess)
