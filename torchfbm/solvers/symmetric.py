"""The inverse and the square root of a positive semi-definite operator, with gradients.

Both work on a batch, with one system for each sample, and need float64.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.autograd import refuse_second_derivative
from .cg import Operator, dot
from .whole_cg import solve_until_settled

MOST_ITERATIONS, MOST_VECTORS = 3000, 400  # of conjugate gradients, and of Lanczos's method
NULL = 1e-11  # of the largest eigenvalue; smaller ones are round-off
CHECK_EVERY = 6  # steps of Lanczos's method


def _unconverged() -> None:
    warnings.warn(
        "an iterative solve did not converge; an amplitude map of high contrast, or scales at open "
        "borders, can cause that",
        RuntimeWarning,
        stacklevel=3,
    )


@torch.no_grad()
def _inverse(operator: Operator, precondition: Operator, given: Tensor, tolerance: float) -> Tensor:
    limit = tolerance**2 * dot(given, precondition(given)) + torch.finfo(given.dtype).tiny
    x, left = solve_until_settled(
        operator, precondition, given, lambda residual, norm: norm / limit, MOST_ITERATIONS
    )
    if (left >= 1).any():
        _unconverged()
    return x


class _Solved(torch.autograd.Function):
    """A `solution`, as a function of the `defect` that it leaves."""

    @staticmethod
    def forward(ctx: Any, defect: Tensor, solution: Tensor, invert: Operator) -> Tensor:
        ctx.invert = invert
        return solution.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        refuse_second_derivative("an iterative solve")
        return ctx.invert(gradient), None, None


def solve(operator: Operator, precondition: Operator, given: Tensor, tolerance: float) -> Tensor:
    """`operator`⁻¹ `given`. Gradients reach that, and all that the operator depends on."""

    def invert(x: Tensor) -> Tensor:
        return _inverse(operator, precondition, x, tolerance)

    solution = invert(given)
    if not torch.is_grad_enabled():
        return solution
    return _Solved.apply(given - operator(solution), solution, invert)


class _Ritz(NamedTuple):
    """A vector as a sum of near eigenvectors: the `parts`, (B, m, N), with their `roots`, (B, m).

    Those are the square roots of their eigenvalues.
    """

    parts: Tensor
    roots: Tensor

    def times(self, factors: Tensor) -> Tensor:
        return (factors[:, None] @ self.parts)[:, 0]


def _lanczos(operator: Operator, given: Tensor, tolerance: float) -> _Ritz:
    """It goes on until the operator's square root times the `given` vector has settled."""
    flat = given.flatten(1)
    length = flat.norm(dim=1, keepdim=True)
    basis = (flat / length).nan_to_num()[:, None]
    projected, last = flat.new_zeros(len(flat), MOST_VECTORS + 1, MOST_VECTORS + 1), flat[:, :0]
    for m in range(1, MOST_VECTORS + 1):
        new = operator(basis[:, -1].view_as(given)).reshape(len(flat), 1, -1)
        size = new.norm(dim=2, keepdim=True)
        for _ in range(2):  # once leaves too much of the earlier vectors
            overlap = new @ basis.mT
            projected[:, m - 1, :m] += overlap[:, 0]
            new = new - overlap @ basis
        rest = new.norm(dim=2, keepdim=True)
        ended = ~(rest > tolerance * size)
        if ended.all() or m % CHECK_EVERY == 0 or m == MOST_VECTORS:
            values, vectors = torch.linalg.eigh(projected[:, :m, :m])
            roots = values.where(values > NULL * values[:, -1:], 0).sqrt()
            shares = vectors * vectors[:, :1]
            found = (shares @ roots[..., None])[..., 0]
            change = (found - torch.nn.functional.pad(last, (0, m - last.shape[1]))).norm(dim=1)
            if ended.all() or (change <= tolerance * found.norm(dim=1)).all():
                break
            last = found
        basis = torch.cat([basis, (new / rest).masked_fill(ended, 0)], 1)
    else:
        _unconverged()
    return _Ritz(length[..., None] * (shares.mT @ basis[:, :m]), roots)


class _SquareRoot(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, make: Callable[..., Operator], tolerance: float, given: Tensor, *settings: Tensor
    ) -> Tensor:
        ritz = _lanczos(make(*settings), given, tolerance)
        ctx.make, ctx.tolerance = make, tolerance
        ctx.ritz = ritz if any(ctx.needs_input_grad[3:]) else None
        ctx.save_for_backward(*settings)
        return ritz.times(ritz.roots).view_as(given)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        """Between eigenvectors, the root changes by the operator's change over √λ + √μ."""
        refuse_second_derivative("an operator's square root")
        needs = zip(ctx.saved_tensors, ctx.needs_input_grad[3:], strict=True)
        settings = [x.detach().requires_grad_(needed) for x, needed in needs]
        left = _lanczos(ctx.make(*settings), gradient.contiguous(), ctx.tolerance)
        right = zip(*(x.unbind(1) for x in ctx.ritz), strict=True) if ctx.ritz else ()
        for part, root in right:
            sums = left.roots + root[:, None]
            other = left.times((1 / sums).where(sums > 0, 0)).view_as(gradient)
            with torch.enable_grad():
                ctx.make(*settings)(part.view_as(gradient)).backward(other)
        return None, None, left.times(left.roots).view_as(gradient), *(x.grad for x in settings)


def square_root(
    make: Callable[..., Operator], settings: tuple[Tensor, ...], given: Tensor, tolerance: float
) -> Tensor:
    """√`make(*settings)` times `given`. Gradients reach that, and the settings."""
    return _SquareRoot.apply(make, tolerance, given.contiguous(), *settings)
