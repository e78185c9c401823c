"""Many small symmetric positive definite matrices, (k, k, n), with the vectors (k, n).

With the matrices' axis last, a few operations along it replace n calls of a dense solver.
"""

import torch
from torch import Tensor


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    total = matrices[:, 0] * vectors[0]
    for column in range(1, len(vectors)):
        total.addcmul_(matrices[:, column], vectors[column])
    return total


def diagonal(matrices: Tensor) -> Tensor:
    """A view, (k, n)."""
    return matrices.diagonal().T


def plus_diagonal(matrices: Tensor, values: Tensor | float) -> Tensor:
    total = matrices.clone()
    diagonal(total).add_(values)
    return total


def sweep(matrices: Tensor, count: int) -> Tensor:
    """[[A, B], [Bᵀ, D]] → [[-A⁻¹, A⁻¹B], [BᵀA⁻¹, D - BᵀA⁻¹B]], where A has `count` rows."""
    swept = matrices.clone()
    for k in range(count):
        pivot, column = swept[k, k].reciprocal(), swept[k].clone()
        row = column * pivot
        swept.addcmul_(column[:, None], row, value=-1)
        swept[k], swept[:, k] = row, row
        swept[k, k] = -pivot
    return swept


def inverse(matrices: Tensor) -> Tensor:
    return sweep(matrices, len(matrices)).neg_()


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factors. A matrix may be singular."""
    rest, factor = matrices.clone(), torch.zeros_like(matrices)
    for k in range(len(matrices)):
        pivot = rest[k, k]
        factor[k:, k] = torch.where(pivot > 0, rest[k:, k] * pivot.rsqrt(), 0)
        rest.addcmul_(factor[:, k, None], factor[:, k], value=-1)
    return factor
