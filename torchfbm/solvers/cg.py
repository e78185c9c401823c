"""Preconditioned conjugate gradients for a batch of systems (M + E) x = b."""

from collections.abc import Callable

import torch
from torch import Tensor

from .solution import Solution

Operator = Callable[[Tensor], Tensor]

CHECK_EVERY = 8  # a convergence test makes the host wait for the device


def dot(a: Tensor, b: Tensor) -> Tensor:
    """One inner product per sample, shaped to broadcast against `a`."""
    return (a * b).sum(tuple(range(1, a.ndim)), keepdim=True)


def conjugate_gradient(
    precondition: Operator,
    excess: Operator,
    start: Tensor,
    residual: Tensor,
    iterations: int,
    tolerance: float = 0.0,
) -> Solution:
    """Improve `start`, whose residual b - (M + E) start is given.

    `precondition` applies M⁻¹ and `excess` applies E. M itself is never needed, because
    M (M⁻¹ r) = r; so it may be infinite on modes that are to stay out of the solution.
    With a `tolerance`, the solve ends once the residual has shrunk by that factor in every
    sample. Without one it never waits for the device.
    """
    limits = torch.finfo(start.dtype)
    x, residual = start.clone(), residual.clone()
    direction = precondition(residual)
    image = residual.clone()  # M · direction
    norm = first = dot(residual, direction)
    floor = max(tolerance, 10 * limits.eps) ** 2 * first + limits.tiny
    done = 0
    while done < iterations:
        product = excess(direction).add_(image)
        curvature = dot(direction, product)
        length = torch.where((norm > floor) & (curvature > 0), norm / curvature, 0)
        x.addcmul_(direction, length)
        done += 1
        if done == iterations and not tolerance:
            break
        residual.addcmul_(product, length, value=-1)
        search = precondition(residual)
        norm, previous = dot(residual, search), norm
        if tolerance and done % CHECK_EVERY == 0 and bool((norm <= floor).all()):
            break
        keep = norm / previous.clamp_min(floor)
        direction = search.addcmul_(direction, keep)
        image = torch.addcmul(residual, image, keep)
    return Solution(x, (norm <= floor).flatten(), done)
