"""Linear maps of one axis at a time.

Each is written once, for the last axis, with FFTs or slices. On a short axis the cost of those
calls outweighs their arithmetic, so the map is run on the identity and kept as one matrix.
"""

from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from .grids import CPU
from .runtime import cached
from .strips import in_strips

LineMap = Callable[..., Tensor]

DENSE_LENGTH = 512  # up to here a matrix product beats an FFT of twice the length


def multiply_along(matrix: Tensor, x: Tensor, axis: int) -> Tensor:
    """Apply `matrix` to one (negative) axis of `x`."""
    if axis == -1:
        return x @ matrix.mT
    if axis == -2:
        return matrix @ x
    return (matrix @ x.movedim(axis, -2)).movedim(-2, axis)


@cached
def _matrix(
    line: LineMap, n: int, options: tuple[Hashable, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    matrix = line(torch.eye(n, dtype=torch.float64, device=CPU), *options).T
    # Products of tiny entries would turn subnormal, which is slow.
    return torch.where(matrix.abs() > 1e-16, matrix, 0).contiguous().to(device, dtype)


def _products_are_exact() -> bool:
    """False once the user has let torch round the factors of matrix products."""
    try:
        return torch.compiler.is_compiling() or torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # it was set for one backend
        return False


def is_dense(n: int, longest: int = DENSE_LENGTH) -> bool:
    """Whether maps of an axis of length `n` run as matrix products."""
    return n <= longest and _products_are_exact()


def map_along(
    line: LineMap, x: Tensor, axis: int, *options: Hashable, longest: int = DENSE_LENGTH
) -> Tensor:
    """`line(x, *options)` on one (negative) axis; as a matrix up to the length `longest`."""
    n = x.shape[axis]
    if is_dense(n, longest):
        return multiply_along(_matrix(line, n, options, x.dtype, x.device), x, axis)
    return in_strips(lambda part: line(part.movedim(axis, -1), *options).movedim(-1, axis), x, axis)
