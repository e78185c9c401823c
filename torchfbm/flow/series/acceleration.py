"""The material acceleration: the change of the fluid's velocity along its own path."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...ops.interpolation.transport import links, look_up
from ...ops.interpolation.warp import inside, positions

DOUBTFUL = 1e-3  # the weight of a side that was not measured, which counts only if neither was


def material_acceleration(
    flows: Tensor, measured: Tensor, intervals: Sequence[float], before: float, periodic: bool
) -> Tensor:
    """Of consecutive `flows`, (T, 2, H, W), in pixels per unit of time squared.

    The difference is central, and of second order for any `intervals`. It is one-sided where the
    path has no `measured` flow, (T, H, W), on one side. An interval that is NaN is not known, and a
    flow with no known one on either side gets NaN.
    """
    total, weights = torch.zeros_like(flows), torch.zeros_like(flows[:, :1])
    for k, link in enumerate(links(flows, before, periodic)):
        if math.isnan(step := (intervals[k] + intervals[k + 1]) / 2):
            continue
        for own, other, shift in ((k, k + 1, link.forth), (k + 1, k, link.back)):
            there = look_up(flows[other, None], shift, "cubic", periodic)[0] / intervals[other]
            slope = (there - flows[own] / intervals[own]) / ((other - own) * step)
            seen = look_up(measured[other, None, None].to(flows), shift, periodic=periodic)
            weight = (seen * inside(positions(shift), flows, periodic))[0].clamp_min(
                DOUBTFUL
            ) / step
            total[own] += weight * slope
            weights[own] += weight
    return total / weights
