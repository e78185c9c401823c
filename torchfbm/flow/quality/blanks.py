"""The flow in a blank region, where a smooth prior would carry on its slopes without end."""

import torch
from torch import Tensor

from ...core.shapes import axes_of, size_of
from ...ops.spectral.filters import block_mean, dilate, enlarge, fill_gaps, local_mean

BLOCK = 4  # pixels a side, on which the nearest measured flow is found
# The prior's own guess is the better one close to the data, and across small holes. It stands where
# the measured pixels fill at least the share NEAR of a Gaussian window.
WINDOW, NEAR = 12.0, 0.25
# Where a wide blank borders on a well measured region, NEAR rises by this many times the product of
# their shares. That gains 5% behind a wall, and costs 1% where the flow goes on unseen.
AT_A_WALL = 12.0


def _remoteness(share: Tensor, periodic: bool) -> Tensor:
    """From 0 near the blocks with a measured `share`, to 1 far from them.

    It rises sooner at what may be a wall than in the gaps between sparse particles.
    """
    around, wide = (local_mean(share, None, n * WINDOW / BLOCK, periodic) for n in (1, 2))
    sides = (1 - torch.cat([wide, 1 - wide], 1) / NEAR).clamp(0, 1)
    empty, full = local_mean(sides, None, 3 * WINDOW / BLOCK, periodic).split(1, 1)
    return (1 - around / (NEAR + AT_A_WALL * empty * full)).clamp(0, 1)


def _on_blocks(flow: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The mean flow of each block's `chosen` pixels, and their share of the block."""
    weight = chosen.to(flow.dtype)
    share = block_mean(weight, BLOCK)
    return block_mean(flow * weight, BLOCK) / share.clamp_min(BLOCK**-4), share


def guess_blanks(
    flow: Tensor, measured: Tensor, trusted: Tensor, blank: Tensor, periodic: bool
) -> Tensor:
    """`flow`, fading on the `blank` pixels to the nearest `trusted` flow.

    It stays within the range of the `measured` flow.
    """
    axes = axes_of(flow)
    if not blank.any():
        return flow
    means, share = _on_blocks(flow, measured)
    sources, held = (means, share) if trusted is measured else _on_blocks(flow, trusted)
    nearest = fill_gaps(sources, held * dilate(held < 1, 1))
    far = _remoteness(share, periodic)
    low = means.where(share > 0, torch.inf).amin(axes, keepdim=True)
    high = means.where(share > 0, -torch.inf).amax(axes, keepdim=True)
    guess, far = (enlarge(field, BLOCK, size_of(flow)) for field in (nearest, far))
    guess = guess.sub_(flow).mul_(far).add_(flow).clamp_min_(low).clamp_max_(high)
    # A product stands in for `where`, which is many times slower. With nothing measured it is 0.
    return flow.lerp(guess.nan_to_num_(0, 0, 0), far.copy_(blank).mul_(low[:, :1].isfinite()))
