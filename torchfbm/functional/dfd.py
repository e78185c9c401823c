"""The displaced frame difference."""

import torch
from torch import Tensor

from .checks import as_pixel_weights, check_choice
from .runtime import full_precision, widen
from .spline import inside, positions, warp


def share_before(reference: str) -> float:
    """How much of the displacement lies between the first frame and the flow's pixels."""
    check_choice(reference, ("first", "midpoint"), "reference")
    return 0.5 if reference == "midpoint" else 0.0


@full_precision
def displaced_difference(
    frame0: Tensor, frame1: Tensor, flow: Tensor, reference: str, mode: str, periodic: bool
) -> tuple[Tensor, Tensor]:
    """frame1(x + (1 - a) u) - frame0(x - a u), and where both positions are inside the frame."""
    before = share_before(reference)
    counted = torch.ones_like(flow[:, :1], dtype=torch.bool)
    moved = []
    for frame, share in ((frame0, -before), (frame1, 1 - before)):
        moved.append(warp(frame, share * flow, mode, periodic) if share else frame)
        if share and not periodic:
            counted = counted & inside(positions(share * flow.detach()), frame)
    return moved[1] - moved[0], counted


def hide_gaps(frame: Tensor, mask: Tensor | None) -> Tensor:
    """Zero for the NaN and infinite pixels that `mask` excludes; a spline would spread them."""
    if mask is None:
        return frame
    return torch.where(frame.isfinite() | (as_pixel_weights(mask, widen(frame)) > 0), frame, 0)
