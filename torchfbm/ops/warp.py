"""Moving images along a flow."""

import torch
from torch import Tensor

from ..core.checks import check_choice
from ..core.precision import as_common_float, full_precision
from ..core.shapes import size_of
from .grid import extent, pixel_grid
from .spline import sample


def share_before(reference: str) -> float:
    """How much of the displacement lies between the first frame and the flow's pixels."""
    check_choice(reference, ("first", "midpoint"), "reference")
    return 0.5 if reference == "midpoint" else 0.0


def positions(flow: Tensor, share: float = 1) -> Tensor:
    """x + share · flow(x)."""
    return pixel_grid(size_of(flow), flow.dtype, flow.device).add(flow, alpha=share)


def inside(position: Tensor, field: Tensor) -> Tensor:
    """Which positions, (B, d, ...), lie between the field's first and last pixels."""
    clearance = torch.minimum(position, extent(field) - 1 - position)
    return clearance.amin(1, keepdim=True) >= 0


@full_precision
def warp(image: Tensor, flow: Tensor, mode: str = "cubic", periodic: bool = False) -> Tensor:
    """image(x + flow(x))."""
    image, flow = as_common_float(image, flow)
    return sample(image, positions(flow), mode, periodic)
