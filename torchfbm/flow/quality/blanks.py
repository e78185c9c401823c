"""The flow in a blank region, where a smooth prior would carry on its slopes without end."""

import torch
from torch import Tensor

from ...core.shapes import axes_of, size_of
from ...ops.spectral.filters import block_mean, dilate, enlarge, fill_gaps, local_mean

BLOCK = 4  # pixels a side, on which the nearest measured flow is found
# The prior's own guess is the better one close to the data, and across small holes. It stands where
# the measured pixels fill at least the share NEAR of a Gaussian window.
WINDOW, NEAR = 12.0, 0.25


def _remoteness(share: Tensor, periodic: bool) -> Tensor:
    """From 0 near the blocks with a measured `share`, to 1 far from them.

    It rises sooner in a wide blank, which may be a wall, than in a gap between sparse particles.
    """
    around = local_mean(share, None, WINDOW / BLOCK, periodic)
    wide = local_mean((1 - around / NEAR).clamp(0, 1), None, 3 * WINDOW / BLOCK, periodic)
    return (1 - around / (NEAR + wide)).clamp(0, 1)


def guess_blanks(flow: Tensor, measured: Tensor, blank: Tensor, periodic: bool) -> Tensor:
    """`flow`, fading on the `blank` pixels to the nearest `measured` flow, and within its range."""
    axes = axes_of(flow)
    if not blank.any():
        return flow
    known = measured.to(flow.dtype)
    share = block_mean(known, BLOCK)
    means = block_mean(flow * known, BLOCK) / share.clamp_min(BLOCK**-4)
    nearest = fill_gaps(means, share * dilate(share < 1, 1))
    far = _remoteness(share, periodic)
    low = means.where(share > 0, torch.inf).amin(axes, keepdim=True)
    high = means.where(share > 0, -torch.inf).amax(axes, keepdim=True)
    guess, far = (enlarge(field, BLOCK, size_of(flow)) for field in (nearest, far))
    guess = guess.sub_(flow).mul_(far).add_(flow).clamp_min_(low).clamp_max_(high)
    # A product stands in for `where`, which is many times slower. With nothing measured it is 0.
    return flow.lerp(guess.nan_to_num_(0, 0, 0), known.copy_(blank).mul_(low[:, :1].isfinite()))
