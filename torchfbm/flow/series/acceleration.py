"""The material acceleration: the change of the fluid's velocity along its own path."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...ops.transport import links, look_up
from ...ops.warp import inside, positions

LEAVING = 1e-3  # the weight of a path that leaves the frame, which counts only if both sides do


def material_acceleration(
    flows: Tensor, intervals: Sequence[float], before: float, periodic: bool
) -> Tensor:
    """Of two or more consecutive `flows`, (T, 2, H, W), in pixels per unit of time squared.

    The difference is central, and of second order for any `intervals`. It is one-sided at the first
    and the last flow, and where the path leaves the frame on one side.
    """
    total, weights = torch.zeros_like(flows), torch.zeros_like(flows[:, :1])
    for k, link in enumerate(links(flows, before, periodic)):
        step = (intervals[k] + intervals[k + 1]) / 2
        for own, other, shift in ((k, k + 1, link.forth), (k + 1, k, link.back)):
            there = look_up(flows[other, None], shift, "cubic", periodic)[0] / intervals[other]
            slope = (there - flows[own] / intervals[own]) / ((other - own) * step)
            weight = torch.where(inside(positions(shift), flows, periodic)[0], 1, LEAVING) / step
            total[own] += weight * slope
            weights[own] += weight
    return total / weights
