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
    spans = flows.new_tensor(intervals).view(-1, 1, 1, 1)
    velocities, steps = flows / spans, (spans[:-1] + spans[1:]) / 2
    total, weights = torch.zeros_like(flows), torch.zeros_like(flows[:, :1])
    sides = (1, slice(-1), slice(1, None)), (-1, slice(1, None), slice(-1))
    for shifts, (sign, own, other) in zip(links(flows, before, periodic), sides, strict=True):
        change = look_up(velocities[other], shifts, "cubic", periodic) - velocities[own]
        weight = torch.where(inside(positions(shifts), flows, periodic), 1, LEAVING) / steps
        total[own] += weight * sign * change / steps
        weights[own] += weight
    return total / weights
