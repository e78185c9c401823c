"""Linear maps of one axis at a time, and the choice between a matrix and an FFT.

Each is written once, for the last axis, with FFTs or slices. On a short axis the cost of those
calls outweighs their arithmetic, so the map is run on the identity and kept as one matrix.
"""

from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from .cache import cached
from .fft import guards_fft
from .precision import CPU
from .strips import in_strips

LineMap = Callable[..., Tensor]

# For each kind of work, the longest axis on which a matrix product is the quicker way, as timed on
# 2 CPU cores. A wrong entry costs time, and changes results by round-off alone.
LONGEST = {
    "cosine": 512,  # against an FFT of twice the length
    "fourier": 128,  # against an FFT of the same length
    "resampling": 160,  # of the coarser grid, against FFTs over all axes at once
    "wavelet": 256,  # all scales in one product, against a banded product for each
}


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


def products_are_exact() -> bool:
    """False once the user has let torch round the factors of matrix products."""
    try:
        return torch.compiler.is_compiling() or torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # it was set for one backend
        return False


def is_dense(n: int, kind: str) -> bool:
    """Whether work of this `kind` on an axis of length `n` runs as a matrix product."""
    return n <= LONGEST[kind] and products_are_exact()


@guards_fft
def _directly(x: Tensor, line: LineMap, axis: int, options: tuple[Hashable, ...]) -> Tensor:
    return in_strips(lambda part: line(part.movedim(axis, -1), *options).movedim(-1, axis), x, axis)


def map_along(
    line: LineMap, x: Tensor, axis: int, *options: Hashable, kind: str = "cosine"
) -> Tensor:
    """`line(x, *options)` on one (negative) axis: by its matrix if `is_dense`, or else directly."""
    if is_dense(x.shape[axis], kind):
        return multiply_along(_matrix(line, x.shape[axis], options, x.dtype, x.device), x, axis)
    return _directly(x, line, axis, options)
