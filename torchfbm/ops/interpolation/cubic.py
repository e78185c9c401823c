"""Cubic B-splines from linear lookups, and their slope.

Neighbouring B-spline weights are positive, so each pair of taps is one linear lookup (Sigg and
Hadwiger, 2005): 2^d calls of grid_sample stand for 4^d gathers. Coordinates are in pixels, in the
order x, y, z, and keep two pixels clear of the border.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.shapes import combine, size_of
from ...core.tracing import is_traced, push_forward
from .lookup import Lookup, blend, by_gathers, by_grid_sample, grid_sample_backward, linear_lookup


class _Taps(NamedTuple):
    """The two lookups along one axis."""

    t: Tensor  # the coordinate within its cell
    high: Tensor  # the weight of the upper lookup
    below: Tensor  # six times the distance from the cell to the lower lookup
    above: Tensor  # and to the upper one


def _evaluate(lookup: Lookup, values: Tensor, *at: Tensor) -> tuple[Tensor, ...]:
    """The spline, then the lookups' grids, their results, and each axis's taps."""
    axes, places = [], []
    for x, n in zip(at, reversed(size_of(values)), strict=True):
        cell, pixel = x.detach().floor(), 2 / (n - 1)
        t = x - cell
        first, last = (1 - t) ** 3, t**3  # six times the weights of the outer taps
        high = t.add(first - last, alpha=1 / 6)
        taps, origin = _Taps(t, high, first / (1 - high), last / high), cell * pixel - 1
        axes.append(taps)
        lower = origin.sub(taps.below, alpha=pixel / 6)
        places.append((lower, (origin + pixel).add(taps.above, alpha=pixel / 6)))
    grids = [torch.stack(place, 1).movedim(1, -1) for place in product(*places)]
    parts = [lookup(values, grid) for grid in grids]
    spline = blend(parts, [taps.high[:, None] for taps in axes])
    return spline, *grids, *parts, *(field for taps in axes for field in taps)


def _by_gathers(values: Tensor, *at: Tensor) -> Tensor:
    return _evaluate(by_gathers, values, *at)[0]


def _slope(taps: _Taps, jump: Tensor, lower: Tensor, upper: Tensor, pixel: float) -> Tensor:
    """The derivative along an axis, from the two lookups' difference and their own slopes.

    Those slopes are per unit of grid_sample's grid, in which a pixel has the length `pixel`.
    """
    t, s = taps.t, 1 - taps.t
    jump.addcmul_(lower, taps.below, value=-pixel / 6).addcmul_(upper, taps.above, value=-pixel / 6)
    jump.mul_(t * s + 0.5)
    return jump.addcmul_(lower, s * s, value=pixel / 2).addcmul_(upper, t * t, value=pixel / 2)


class _FixedImage(torch.autograd.Function):
    """`_evaluate` in 2D, with the gradient towards the coordinates in closed form.

    The lookups come in the order of `product`: lower x first, and within it lower y.
    """

    @staticmethod
    def forward(values: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        return _evaluate(by_grid_sample, values, x, y)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, *output[1:])
        ctx.save_for_forward(*inputs)
        ctx.extras = len(output) - 1

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return push_forward(_by_gathers, ctx.saved_tensors, tangents), *[None] * ctx.extras

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        values, x, y, *saved = ctx.saved_tensors
        if grad is None:
            return None, None, None
        if torch.is_grad_enabled() or ctx.needs_input_grad[0]:  # part of a second derivative
            return torch.func.vjp(_by_gathers, values, x, y)[1](grad)
        grids, parts, axes = saved[:4], saved[4:8], (_Taps(*saved[8:12]), _Taps(*saved[12:]))
        slopes = [grid_sample_backward(grad, values, grid, (False, True))[1] for grid in grids]
        heights = [combine(part, grad.split(1, 1))[:, 0] for part in parts]
        gradients = []
        for axis, sides in enumerate((((0, 1), (2, 3)), ((0, 2), (1, 3)))):
            pixel, share = 2 / (values.shape[-1 - axis] - 1), axes[1 - axis].high
            low, high = (heights[i].lerp(heights[j], share) for i, j in sides)
            lower, upper = (
                slopes[i][..., axis].lerp(slopes[j][..., axis], share) for i, j in sides
            )
            gradients.append(_slope(axes[axis], high - low, lower, upper, pixel))
        return None, *gradients


def cubic_lookup(values: Tensor, at: Sequence[Tensor]) -> Tensor:
    """The B-spline with the coefficients `values`, (B, C, *size), at d coordinates, (B, ...)."""
    moving = at[0].requires_grad and not values.requires_grad
    if moving and len(at) == 2 and not (is_traced() or torch.jit.is_tracing()):
        return _FixedImage.apply(values, *at)[0]
    return _evaluate(linear_lookup, values, *at)[0]
