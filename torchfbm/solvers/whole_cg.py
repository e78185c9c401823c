"""Conjugate gradients for an operator that is given whole, and not split as `cg` needs it."""

from collections.abc import Callable

import torch
from torch import Tensor

from .cg import Operator, dot

# Of the residual r and of rᵀ M r, for the preconditioner M. A sample is done once it is below 1.
Unsettled = Callable[[Tensor, Tensor], Tensor]


def solve_until_settled(
    operator: Operator,
    precondition: Operator,
    given: Tensor,
    unsettled: Unsettled,
    iterations: int,
    deflate: Operator | None = None,
) -> tuple[Tensor, Tensor]:
    """`operator`⁻¹ `given`, for each sample of a batch, and the last value of `unsettled`.

    `deflate` takes from each residual the part that the solution is not meant to explain.
    """
    x, direction, residual = torch.zeros_like(given), torch.zeros_like(given), given
    norm = given.new_ones(())
    for _ in range(iterations):
        if deflate:
            residual = deflate(residual)
        search = precondition(residual)
        norm, previous = dot(residual, search), norm
        left = unsettled(residual, norm)
        if not (left >= 1).any():
            break
        direction = search.addcmul(direction, (norm / previous).nan_to_num(0, 0, 0))
        product = operator(direction)
        length = torch.where(left >= 1, norm / dot(direction, product), 0)
        x.addcmul_(direction, length)
        residual = residual.addcmul(product, length, value=-1)
    return x, left
