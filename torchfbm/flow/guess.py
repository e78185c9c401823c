"""The flow in a blank region, where a smooth prior would carry on its slopes without end."""

import torch
from torch import Tensor

from ..core.shapes import axes_of, size_of
from ..ops.filters import block_mean, dilate, enlarge, fill_gaps, local_mean

BLOCK = 4  # pixels a side, on which the nearest measured flow is found
# The prior's own guess is the better one close to the data, and across small holes. It stands where
# the measured pixels fill at least the share NEAR of a Gaussian window.
WINDOW, NEAR = 12.0, 0.25
FAR_OFF = 1e12  # pixels, beyond any flow


def guess_blanks(flow: Tensor, measured: Tensor, blank: Tensor, periodic: bool) -> Tensor:
    """`flow`, fading on the `blank` pixels to the nearest `measured` flow, and within its range."""
    axes = axes_of(flow)
    if not blank.any():
        return flow
    known = measured.to(flow.dtype)
    share = block_mean(known, BLOCK)
    rim = share * dilate(share < 1, 1)
    nearest = fill_gaps(block_mean(flow * known, BLOCK) / share.clamp_min(BLOCK**-4), rim)
    far = (1 - local_mean(share, None, WINDOW / BLOCK, periodic) / NEAR).clamp(0, 1)
    guess, far = (enlarge(field, BLOCK, size_of(flow)) for field in (nearest, far))
    # Sums and products stand in for `where`, which is many times slower.
    unknown, spare = known.sub_(1), torch.empty_like(flow)
    low = torch.add(flow, unknown, alpha=-FAR_OFF, out=spare).amin(axes, keepdim=True)
    high = torch.add(flow, unknown, alpha=FAR_OFF, out=spare).amax(axes, keepdim=True)
    guess = torch.lerp(flow, guess, far, out=spare).clamp_min_(low).clamp_max_(high)
    guessed = unknown.copy_(blank).mul_(share.amax(axes, keepdim=True) > 0)
    return torch.lerp(flow, guess, guessed, out=spare)
