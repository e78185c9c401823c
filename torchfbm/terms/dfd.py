"""The displaced frame difference, exactly as given. `frame_difference` has the solver's form."""

from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.checks import as_pixel_weights
from ..core.precision import as_common_float, full_precision, widen
from ..ops.grids.domain import Borders
from ..ops.interpolation.spline import sample
from ..ops.interpolation.warp import inside, positions, share_before
from .rigid_particles import WIDEST, remove_strain


@full_precision
def squared_difference(
    frame0: Tensor,
    frame1: Tensor,
    flow: Tensor,
    reference: str,
    mode: str,
    periodic: Borders,
    rigid: bool = False,
) -> tuple[Tensor, Tensor]:
    """(frame1(x + (1 - a) u) - frame0(x - a u))², and where both positions are in the frame.

    With `rigid`, each channel's difference first loses what rigid particles put into it.
    """
    before = share_before(reference)
    frame0, frame1, flow = as_common_float(frame0, frame1, flow)
    moved, counted = [], []
    for frame, share in ((frame0, -before), (frame1, 1 - before)):
        if share:
            position = positions(flow, share)
            frame = sample(frame, position, mode, periodic)
            counted.append(inside(position.detach(), frame, periodic))
        moved.append(frame)
    valid = reduce(torch.mul, counted)
    if not rigid:
        return F.mse_loss(moved[1], moved[0], reduction="none"), valid
    left = []
    for first, second in zip(*(frame.split(1, 1) for frame in moved), strict=True):
        scene = (first + second) / 2
        left.append(remove_strain(second - first, scene, flow, valid, periodic, WIDEST))
    return torch.cat(left, 1).square(), valid


def hide_gaps(frame: Tensor, mask: Tensor | None) -> Tensor:
    """Zero for the NaN and infinite pixels that `mask` excludes; a spline would spread them."""
    if mask is None:
        return frame
    return torch.where(frame.isfinite() | (as_pixel_weights(mask, widen(frame)) > 0), frame, 0)
