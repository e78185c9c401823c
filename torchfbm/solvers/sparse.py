"""A differentiable direct solve of a sparse, symmetric positive definite system."""

from typing import Any

import torch
from torch import Tensor

from ..core.autograd import refuse_second_derivative


class _SparseSolve(torch.autograd.Function):
    """The backward pass solves the adjoint system with the forward pass's factors."""

    @staticmethod
    def forward(ctx: Any, index: Tensor, values: Tensor, right: Tensor) -> Tensor:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        entries = values.double().cpu().numpy(), tuple(index.cpu().numpy())
        matrix = csc_array(entries, shape=(len(right), len(right)))
        ctx.factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        solution = torch.from_numpy(ctx.factors.solve(right.double().cpu().numpy())).to(right)
        ctx.save_for_backward(index, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, Tensor]:
        refuse_second_derivative("the sparse solve")
        (rows, columns), solution = ctx.saved_tensors
        adjoint = torch.from_numpy(ctx.factors.solve(grad.double().cpu().numpy())).to(grad)
        return None, -adjoint[rows] * solution[columns], adjoint


def sparse_solve(index: Tensor, values: Tensor, right: Tensor) -> Tensor:
    """Solve A x = right, where A sums `values` at `index`, (2, entries). It runs on the CPU."""
    return _SparseSolve.apply(index, values, right)
