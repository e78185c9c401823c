"""Linear maps between fields, with which a term can be composed."""

from typing import Protocol, runtime_checkable

import torch
from torch import Tensor


@runtime_checkable
class LinearMap(Protocol):
    """A map A and its adjoint, for inner products in which a cell counts by its area."""

    @property
    def gain(self) -> Tensor | float:
        """About the mean eigenvalue of AᵀA: the factor by which A scales a mean curvature."""

    def __call__(self, field: Tensor) -> Tensor: ...

    def adjoint(self, field: Tensor) -> Tensor:
        """Aᵀ `field`, as a new tensor."""


class Components(torch.nn.Module):
    """A `matrix`, (m, n), that turns the n components of each vector into m."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        if matrix.ndim != 2:
            raise ValueError(
                "a term is composed with a matrix, such as [[0.6, 0.8]]; "
                f"got shape {tuple(matrix.shape)}"
            )
        if not matrix.isfinite().all() or not matrix.any():
            raise ValueError("a term's matrix must hold finite numbers that are not all 0")
        self.matrix = matrix

    @property
    def gain(self) -> float:
        return float(self.matrix.detach().square().sum()) / self.matrix.shape[1]

    def forward(self, field: Tensor) -> Tensor:
        if field.shape[1] != self.matrix.shape[1]:
            raise ValueError(
                f"the flow has {field.shape[1]} components, so the matrix must have as many "
                f"columns; got shape {tuple(self.matrix.shape)}"
            )
        return torch.einsum("ij,bj...->bi...", self.matrix.to(field), field)

    def adjoint(self, field: Tensor) -> Tensor:
        return torch.einsum("ij,bi...->bj...", self.matrix.to(field), field)
