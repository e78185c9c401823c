"""Regions in which log-odds add up: a narrow jet along a line, or sparse particles over a disc."""

import math
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.shapes import size_of
from ..ops.spectral.filters import binomial_blur, local_mean

LINE = 9  # blocks; few enough to follow a curved layer
WIDE = 3.0  # blocks; the standard deviation of the disc, which holds a few sparse particles
AREA = 2 * math.pi * WIDE**2

Box = tuple[slice, ...]  # an index for each axis of a field, those of its batch and channels too


def box_round(chosen: Tensor, periodic: bool) -> Box:
    """The box round the `chosen` blocks of a plane field, and all that a line or disc reaches.

    It starts on an even block, as the coarsest band of the evidence does.
    """
    box = [slice(None)] * 4
    for axis in () if periodic else (2, 3):
        places = chosen.any((0, 1, 5 - axis)).nonzero()[:, 0].tolist()
        box[axis] = slice(max(places[0] - LINE, 0) // 2 * 2, places[-1] + LINE + 1)
    return tuple(box)


def pasted(part: Tensor, box: Box, whole: Tensor) -> Tensor:
    """A copy of `whole` with `part` in the `box`."""
    whole = whole.clone()
    whole[box] = part
    return whole


def strongest_line(field: Tensor, length: int = LINE) -> Tensor:
    """The largest sum along a line through each block: of 8 directions, or 13 in a volume."""
    size = size_of(field)
    longest = 2 if len(size) == 2 else 1
    steps = product(range(-longest, longest + 1), repeat=len(size))
    padded = F.pad(field, [longest * (length // 2)] * 2 * len(size)).contiguous()
    strides, best = padded.stride()[2:], None
    centre = padded.storage_offset() + longest * (length // 2) * sum(strides)
    for step in steps:
        stride = sum(n * each for n, each in zip(step, strides, strict=True))
        if stride > 0 and math.gcd(*step) == 1:
            layout = (length, *field.shape), (stride, *padded.stride())
            total = padded.as_strided(*layout, centre - length // 2 * stride).sum(0)
            best = total if best is None else torch.maximum(best, total, out=best)
    assert best is not None
    return best


def wide_mean(field: Tensor, periodic: bool, scale: int = 1) -> Tensor:
    """Over the disc, or over one that is `scale` times as wide."""
    return local_mean(field, None, scale * WIDE, periodic)


def decisive(odds: Tensor, periodic: bool, margin: Tensor | float) -> Tensor:
    """The blocks of regions whose log-`odds` exceed the `margin` along a line, or over a disc.

    A disc has six times the blocks, so chance gives it about three times the sum.
    """
    near, wide = binomial_blur(odds, periodic), wide_mean(odds, periodic)
    return (strongest_line(odds) > margin) & (near > 0) | (wide > 3 / AREA * margin) & (
        near > -wide
    )
