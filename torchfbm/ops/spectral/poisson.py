"""The Leray projection under finite differences, in a box with borders.

For the divergence D = Σ Dᵢ it is I - Dᵀ (D Dᵀ)⁺ D. The Laplacian D Dᵀ is a sum of one matrix for
each axis, so their eigenvectors solve it outright (fast diagonalisation; Lynch, Rice and Thomas,
1964).
"""

import torch
from torch import Tensor

from ...core.cache import cached, cached_outside_graphs
from ...core.dense import multiply_along
from ...core.precision import CPU
from ...core.shapes import Size, axes_of, size_of
from ..grids.derivatives import determined, differentiate, seal
from ..grids.domain import Domain
from ..grids.torus import vector_grid
from .fourier import power

SHORTEST, LONGEST = 4, 4096  # cells; two for each wall, and modes that take a minute to find
NULL = 1e-9  # singular values below this are round-off; the least true one is about π / n


@cached_outside_graphs(lambda n, *_: (2, n, n))
def _difference_modes(
    n: int, boundary: str, derivative: str, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Two matrices: from a divergence to its modes, and from a component to those of its slope."""
    identity = torch.eye(n, dtype=torch.float64, device=CPU)
    slope = differentiate(seal(identity, -2, boundary, derivative), -2, boundary, derivative)
    vectors, values, rows = torch.linalg.svd(slope)  # more exact than the Laplacian's eigenvectors
    modes = determined(vectors, -2, boundary, derivative).T
    return torch.stack([modes, (values * (values > NULL))[:, None] * rows]).to(device, dtype)


@cached
def _inverse_laplacian(
    size: Size, domain: Domain, derivative: str, dtype: torch.dtype, device: torch.device
) -> Tensor:
    eigenvalues = [
        _difference_modes(n, boundary, derivative, torch.float64, CPU)[1].square().sum(1) / h**2
        for n, boundary, h in zip(size, domain.boundary, domain.spacing, strict=True)
    ]
    return power(vector_grid(eigenvalues).sum(0), -1).to(device, dtype)


def gradient_part(flow: Tensor, domain: Domain, derivative: str) -> Tensor:
    """Dᵀ (D Dᵀ)⁺ D u."""
    size, like = size_of(flow), (flow.dtype, flow.device)
    if not SHORTEST <= min(size) <= max(size) <= LONGEST:
        raise ValueError(
            f"derivative={derivative!r} takes {SHORTEST} to {LONGEST} cells along each axis of a "
            f"box with borders, got {size}; derivative='spectral' takes any size"
        )
    axes = axes_of(flow)
    modes = [
        _difference_modes(size[axis], domain.boundary[axis], derivative, *like) for axis in axes
    ]

    def transform(x: Tensor, normal: int, transposed: bool) -> Tensor:
        for axis in axes:
            matrix = modes[axis][1 if axis == normal else 0]
            x = multiply_along(matrix.mT if transposed else matrix, x, axis)
        return x / domain.spacing[normal]

    parts = [transform(u, -i, False) for i, u in enumerate(flow.split(1, 1), 1)]
    potential = sum(parts[1:], parts[0]) * _inverse_laplacian(size, domain, derivative, *like)
    return torch.cat([transform(potential, axis, True) for axis in axes[::-1]], 1)
