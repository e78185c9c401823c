"""The displaced frame difference, exactly as given. `frame_difference` has the solver's form."""

from collections.abc import Callable
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.precision import VANISHING, as_common_float, full_precision
from ..core.shapes import axes_of, sample_mean, size_of
from ..core.tracing import possibly
from ..ops.grids.domain import Borders
from ..ops.interpolation.spline import sample, sample_linear
from ..ops.interpolation.warp import inside, positions, share_before
from ..ops.spectral.filters import fill_gaps
from .rigid_particles import WIDEST, remove_strain

LEAST_COUNTED = 0.25  # of the wanted pixels; no pair that can be measured overlaps by less
NEARLY_KEPT = 0.9  # of a lookup's weight; at 1, the least motion would cost a mask its rim


@full_precision
def squared_difference(
    frame0: Tensor,
    frame1: Tensor,
    flow: Tensor,
    reference: str,
    mode: str,
    periodic: Borders,
    rigid: bool = False,
    kept: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """(frame1(x + (1 - a) u) - frame0(x - a u))², and where both positions are in the frame.

    They must be among its `kept` pixels too. With `rigid`, each channel's difference first loses
    what rigid particles put into it.
    """
    before = share_before(reference)
    frame0, frame1, flow = as_common_float(frame0, frame1, flow)
    moved, counted = [], []
    for frame, share in ((frame0, -before), (frame1, 1 - before)):
        if share:
            position = positions(flow, share)
            frame = sample(frame, position, mode, periodic)
            counted.append(inside(position.detach(), frame, periodic))
            if kept is not None:
                shown = kept.expand(flow.shape[0], *kept.shape[1:]).to(flow.dtype)
                counted.append(sample_linear(shown, position.detach(), periodic) > NEARLY_KEPT)
        elif kept is not None:
            counted.append(kept > 0)
        moved.append(frame)
    valid = reduce(torch.mul, counted)
    if not rigid:
        return F.mse_loss(moved[1], moved[0], reduction="none"), valid
    left = []
    for first, second in zip(*(frame.split(1, 1) for frame in moved), strict=True):
        scene = (first + second) / 2
        left.append(remove_strain(second - first, scene, flow, valid, periodic, WIDEST))
    return torch.cat(left, 1).square(), valid


@full_precision
def hide_masked(frame: Tensor, kept: Tensor) -> Tensor:
    """The frame with the nearest `kept` grey levels on its other pixels, whatever they held.

    A spline or a blur would spread those into the rest.
    """
    return fill_gaps(frame.where(kept, 0), kept.to(frame.dtype))


def mean_over_overlap(
    costs: Tensor, counted: Tensor, wanted: Tensor, flow: Tensor, unrelated: Callable[[], Tensor]
) -> Tensor:
    """Each sample's mean of the `costs`, under the `counted` weights.

    Those are what the `flow` leaves of the `wanted` ones. It must gain nothing by carrying the
    pixels out of the frame. So what is missing of LEAST_COUNTED costs as much as `unrelated` frames
    do, and more for a longer flow, which gives a network a way back.
    """
    total, count = sample_mean(costs * counted), sample_mean(counted)
    missing = (LEAST_COUNTED * sample_mean(wanted) - count).clamp_min(0)
    if possibly((missing > 0).any()):
        length = sample_mean(flow.abs()) / max(size_of(flow))
        total, count = total + missing * unrelated() * (1 + length), count + missing
    return (total / count.clamp_min(VANISHING)).flatten()


def unrelated_square(frame0: Tensor, frame1: Tensor, weights: Tensor) -> Tensor:
    """The mean squared difference between any pixel of one frame and any of the other."""
    axes = axes_of(frame0)
    shares = weights / weights.sum(axes, keepdim=True).clamp_min(VANISHING)
    means = [(frame * shares).sum(axes, keepdim=True) for frame in (frame0, frame1)]
    spread = ((frame0 - means[0]).square() + (frame1 - means[1]).square()) * shares
    return sample_mean(spread.sum(axes, keepdim=True) + (means[1] - means[0]).square())
