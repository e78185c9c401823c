"""The flow in a blank region, where a smooth prior would carry on its slopes without end."""

import torch
from torch import Tensor

from ..core.shapes import axes_of, size_of
from ..ops.filters import block_mean, dilate, enlarge, fill_gaps, local_mean

BLOCK = 4  # pixels a side, on which the nearest measured flow is found
# The prior's own guess is the better one close to the data, and across small holes. It stands where
# the measured pixels fill at least the share NEAR of a Gaussian window.
WINDOW, NEAR = 12.0, 0.25


def guess_blanks(flow: Tensor, measured: Tensor, blank: Tensor, periodic: bool) -> Tensor:
    """`flow`, fading on the `blank` pixels to the nearest `measured` flow, and within its range."""
    axes = axes_of(flow)
    blank = blank & measured.any(axes, keepdim=True)
    if not blank.any():
        return flow
    known = measured.to(flow.dtype)
    share = block_mean(known, BLOCK)
    rim = share * dilate(share < 1, 1)
    nearest = fill_gaps(block_mean(flow * known, BLOCK) / share.clamp_min(BLOCK**-4), rim)
    far = (1 - local_mean(share, None, WINDOW / BLOCK, periodic) / NEAR).clamp(0, 1)
    nearest, far = (enlarge(field, BLOCK, size_of(flow)) for field in (nearest, far))
    low = flow.where(measured, torch.inf).amin(axes, keepdim=True)
    high = flow.where(measured, -torch.inf).amax(axes, keepdim=True)
    return torch.lerp(flow, nearest, far).clamp(low, high).where(blank, flow)
