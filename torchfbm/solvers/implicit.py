"""Gradients through the end point of Gauss-Newton, by the implicit function theorem.

The optimum is a fixed point x = T(x, θ), and the backward pass solves λ - (∂T/∂x)ᵀ λ = grad. The
Gauss-Newton Hessian only preconditions that: the defect uses the exact Jacobian.
"""

from collections import deque
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.autograd import refuse_second_derivative
from .cg import Operator, conjugate_gradient, dot
from .quadratic import Quadratic

MEMORY = 10  # corrections that a minimal-residual solve keeps; each holds three copies of λ


class Effort(NamedTuple):
    """The backward pass's most corrections, the CG iterations in each, and where it may stop.

    Unless the model is `rough`, its corrections are close enough to be taken whole.
    """

    rounds: int
    iterations: int
    tolerance: float
    rough: bool = False


class _Adjoint(NamedTuple):
    """The system for λ."""

    apply: Operator
    correction: Operator  # to λ, for a defect
    metric: Operator  # in which defects are measured


def _refine(system: _Adjoint, grad: Tensor, effort: Effort) -> Tensor:
    """Iterative refinement. Each sample keeps its best iterate, in case its solve stopped short."""
    adjoint = best = torch.zeros_like(grad)
    defect = grad
    first = least = dot(grad, system.metric(grad))
    for index in range(effort.rounds):
        adjoint = adjoint + system.correction(defect)
        defect = grad - system.apply(adjoint)
        size = dot(defect, system.metric(defect))
        better = (size < least) | (index == 0)
        best, least = torch.where(better, adjoint, best), torch.where(better, size, least)
        if (least <= effort.tolerance**2 * first).all():
            break
    return best


def _minimise_defect(system: _Adjoint, grad: Tensor, effort: Effort) -> Tensor:
    """Generalised conjugate residuals over the whole batch, for a rough preconditioner."""
    adjoint, defect = torch.zeros_like(grad), grad
    earlier: deque[Tensor] = deque(maxlen=MEMORY)
    first = left = dot(grad, system.metric(grad)).sum()
    for _ in range(effort.rounds):
        if not left > effort.tolerance**2 * first:
            break
        correction = system.correction(defect)
        effect = system.apply(correction)
        triple = torch.stack([correction, effect, system.metric(effect)])
        for other in earlier:
            triple = triple - dot(triple[1], other[2]).sum() * other
        if not (norm := dot(triple[1], triple[2]).sum()) > 0:
            break
        earlier.append(triple := triple * norm.rsqrt())
        amount = dot(defect, triple[2]).sum()
        adjoint, defect = adjoint + amount * triple[0], defect - amount * triple[1]
        left = dot(defect, system.metric(defect)).sum()
    return adjoint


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
        refuse_second_derivative("the implicit solve")
        (mapped, point), zero = ctx.saved_tensors, torch.zeros_like(grad)

        def apply(adjoint: Tensor) -> Tensor:
            return adjoint - torch.autograd.grad(mapped, point, adjoint, retain_graph=True)[0]

        def correction(defect: Tensor) -> Tensor:
            step = conjugate_gradient(
                ctx.resolvent, ctx.excess, zero, defect, ctx.effort.iterations
            )
            return defect - ctx.excess(step.value)

        solve = _minimise_defect if ctx.effort.rough else _refine
        return (
            solve(_Adjoint(apply, correction, ctx.resolvent), grad, ctx.effort),
            None,
            None,
            None,
            None,
        )


def differentiable_optimum(
    mapped: Tensor, model: Quadratic, resolvent: Operator, effort: Effort
) -> Tensor:
    """`model.point`, as a function of all that `mapped` depends on.

    The point must be a leaf that requires grad, and an optimum. `mapped` is the point less the
    resolvent of the objective's gradient, which at an optimum is the point again. Only this one
    evaluation is kept for the backward pass, however many steps found the point.
    """
    return _FixedPoint.apply(mapped, model.point, resolvent, model.excess, effort)
