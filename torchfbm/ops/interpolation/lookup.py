"""Multilinear lookups, with derivatives of every order and in both modes.

torch's grid_sample has no forward mode, and before version 2.13 no second derivatives. Those come
from the same lookup written with gathers, which is slower.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.shapes import size_of
from ...core.tracing import is_traced, push_forward

Lookup = Callable[[Tensor, Tensor], Tensor]

by_grid_sample: Lookup = partial(F.grid_sample, align_corners=True)


def blend(parts: Sequence[Tensor], shares: Sequence[Tensor]) -> Tensor:
    """Interpolate between 2^d corners, in which the last of the d `shares` varies fastest."""
    for share in reversed(shares):
        parts = [torch.lerp(a, b, share) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def by_gathers(values: Tensor, grid: Tensor) -> Tensor:
    """`by_grid_sample`, for a grid within [-1, 1]."""
    corners, shares, stride = [torch.zeros_like(grid[..., 0], dtype=torch.long)], [], 1
    for unit, n in zip(grid.unbind(-1), reversed(size_of(values)), strict=True):
        x = (unit + 1) * ((n - 1) / 2)
        cell = x.detach().floor().long().clamp(0, n - 2)
        corners = [index + (cell + side) * stride for index in corners for side in (0, 1)]
        shares.append((x - cell).flatten(1)[:, None])
        stride *= n
    rows, channels = values.flatten(2), values.shape[1]
    parts = [rows.gather(2, i.flatten(1)[:, None].expand(-1, channels, -1)) for i in corners]
    return blend(parts, shares).unflatten(2, grid.shape[1:-1])


def grid_sample_backward(
    grad: Tensor, values: Tensor, grid: Tensor, wanted: Sequence[bool]
) -> tuple[Tensor, Tensor]:
    """The gradients of `by_grid_sample` towards those of `values` and `grid` that are `wanted`."""
    aten = torch.ops.aten
    backward = aten.grid_sampler_2d_backward if values.ndim == 4 else aten.grid_sampler_3d_backward
    return backward(grad, values, grid, 0, 0, True, list(wanted))


class _Lookup(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, grid: Tensor) -> Tensor:
        return by_grid_sample(values, grid)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        values, grid = ctx.saved_tensors
        if torch.is_grad_enabled():  # part of a second derivative
            return torch.func.vjp(by_gathers, values, grid)[1](grad)
        return grid_sample_backward(grad, values, grid, ctx.needs_input_grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        return push_forward(by_gathers, ctx.saved_tensors, tangents)


def linear_lookup(values: Tensor, grid: Tensor) -> Tensor:
    """`values`, (B, C, *size), at `grid`, (B, ..., d), where -1 and 1 are the outer pixels."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return by_grid_sample(values, grid)
    if is_traced():
        return by_gathers(values, grid)
    return _Lookup.apply(values, grid)
