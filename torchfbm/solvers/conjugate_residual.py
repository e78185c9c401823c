"""The conjugate residual method, for symmetric systems that are singular or nearly so.

Once round-off is reached, conjugate gradients run away along such a system's null space. This
method takes the least residual in the same space of vectors, so that the residual never grows.
"""

import torch
from torch import Tensor

from .cg import CHECK_EVERY, Operator, dot
from .solution import Solution


def conjugate_residual(
    operator: Operator, right: Tensor, iterations: int, tolerance: float, reference: Tensor
) -> Solution:
    """Solve A x = right in each sample, for a positive semi-definite A of norm about 1.

    A sample is done when |residual|² ≤ tolerance² (|x|² + `reference`), the squared length of the
    terms that `right` was computed from. One with a NaN is done at once.
    """
    x, residual = torch.zeros_like(right), right.clone()
    direction, product = torch.zeros_like(right), torch.zeros_like(right)
    previous = torch.ones_like(reference)
    for done in range(iterations + 1):
        active = dot(residual, residual) > tolerance**2 * (dot(x, x) + reference)
        if done == iterations or (done % CHECK_EVERY == 0 and not active.any()):
            break
        image = operator(residual)
        energy = dot(residual, image)
        keep, previous = torch.where(active & (previous > 0), energy / previous, 0), energy
        direction, product = residual.addcmul(direction, keep), image.addcmul_(product, keep)
        steepness = dot(product, product)
        length = torch.where(active & (steepness > 0), dot(residual, product) / steepness, 0)
        x.addcmul_(direction, length)
        residual.addcmul_(product, length, value=-1)
    return Solution(x, ~active.flatten(), done)
