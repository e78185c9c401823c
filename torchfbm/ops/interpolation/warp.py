"""Moving images along a flow, by splines that are exact on the pixels.

`oversampled` has the form for a solver that moves the same frames many times.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.checks import check_choice
from ...core.precision import as_common_float, full_precision
from ...core.shapes import size_of
from ..grids.domain import Borders, as_domain
from ..grids.torus import extent, pixel_grid
from .spline import sample

REFERENCES = ("first", "midpoint")


def share_before(reference: str) -> float:
    """How much of the displacement lies between the first frame and the flow's pixels."""
    check_choice(reference, REFERENCES, "reference")
    return 0.5 if reference == "midpoint" else 0.0


def positions(flow: Tensor, share: float = 1) -> Tensor:
    """x + share · flow(x)."""
    return pixel_grid(size_of(flow), flow.dtype, flow.device).add(flow, alpha=share)


def inside(position: Tensor, field: Tensor, borders: Borders = False) -> Tensor:
    """Which positions, (B, d, ...), lie between the outer pixels of each axis that has borders."""
    clearance = torch.minimum(position, extent(field) - 1 - position)
    flags = as_domain(borders, field.ndim - 2).periodic[::-1]
    if True in flags:
        pairs = zip(clearance.split(1, 1), flags, strict=True)
        clearance = torch.cat([torch.zeros_like(x) if wraps else x for x, wraps in pairs], 1)
    return clearance.amin(1, keepdim=True) >= 0


@full_precision
def warp(image: Tensor, flow: Tensor, mode: str = "cubic", periodic: Borders = False) -> Tensor:
    """image(x + flow(x))."""
    image, flow = as_common_float(image, flow)
    return sample(image, positions(flow), mode, periodic)


class Aligned(NamedTuple):
    """Both frames resampled along a flow, and how far each pixel of them can be trusted."""

    frame0: Tensor
    frame1: Tensor
    valid: Tensor
    flow: Tensor
