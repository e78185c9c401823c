"""Continuing a field past its borders, and windows that hide them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.cache import cached
from ...core.shapes import Size, axes_of, size_of
from .domain import Borders, as_domain

FADE = 8  # cells over which an image fades out beyond its border


def pad_to(field: Tensor, size: Size, mode: str = "constant") -> Tensor:
    """Extend the far end of each axis to `size`."""
    extra = [n - have for n, have in zip(size, size_of(field), strict=True)]
    if not any(extra):
        return field
    return F.pad(field, [side for n in reversed(extra) for side in (0, n)], mode)


def shifted(field: Tensor, *steps: tuple[int, int], margin: int = 1) -> Tensor:
    """A view of `field` less a `margin`, moved by each (axis, offset) of `steps`."""
    index = [slice(margin, n - margin) for n in size_of(field)]
    for axis, offset in steps:
        index[axis] = slice(index[axis].start + offset, index[axis].stop + offset)
    return field[(slice(None), slice(None), *index)]


def surround(field: Tensor, borders: Borders, margin: int = 1) -> Tensor:
    """Add a margin that continues the field: wrapped round, or with its edge values."""
    flags = as_domain(borders, field.ndim - 2).periodic[::-1]
    for mode, periodic in (("circular", True), ("replicate", False)):
        if periodic in flags:
            sides = [margin if flag == periodic else 0 for flag in flags for _ in range(2)]
            field = F.pad(field, sides, mode)
    return field


def taper(
    size: Size, edge: float, dtype: torch.dtype, device: torch.device, borders: Borders = False
) -> Tensor:
    """A Tukey window that rises over the share `edge` of each axis that is not periodic."""
    window = torch.ones((), dtype=dtype, device=device)
    for n, periodic in zip(size, as_domain(borders, len(size)).periodic, strict=True):
        x = (torch.arange(n, dtype=dtype, device=device) + 0.5) / n
        rise = torch.ones_like(x) if periodic else (torch.minimum(x, 1 - x) / edge).clamp_max(1)
        window = window[..., None] * torch.sin(math.pi / 2 * rise) ** 2
    return window


@cached
def _fade(reach: int, axis: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    ramp = torch.arange(1, reach + 1, dtype=dtype, device=device) / (reach + 1)
    return torch.cos(math.pi / 2 * ramp).square().reshape(-1, *[1] * (-1 - axis))


def fade_out(field: Tensor, size: Size, width: int = FADE) -> Tensor:
    """Extend `field` to a torus of `size`: mirrored at each border, and fading to zero."""
    if size_of(field) == size:
        return field
    result = pad_to(field, size)
    for axis, n, period in zip(axes_of(field), size_of(field), size, strict=True):
        reach = min(width, n, (period - n) // 2)
        fade = _fade(reach, axis, field.dtype, field.device)
        after = result.narrow(axis, n - reach, reach).flip(axis) * fade
        before = (result.narrow(axis, 0, reach) * fade).flip(axis)
        result.narrow(axis, n, reach).copy_(after)
        result.narrow(axis, period - reach, reach).copy_(before)
    return result


def continue_linearly(field: Tensor, margin: int) -> Tensor:
    """Add a `margin` on every side, in which the field keeps the slope of its border."""
    for axis in axes_of(field):
        steps = torch.arange(1, margin + 1).to(field).view(-1, *[1] * (-1 - axis))
        first, second, before, last = (field.narrow(axis, i, 1) for i in (0, 1, -2, -1))
        ends = first + (first - second) * steps.flip(axis), last + (last - before) * steps
        field = torch.cat([ends[0], field, ends[1]], axis)
    return field
