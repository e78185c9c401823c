"""The static background: what all frames hold in one place, such as scratches, glare or a bed.

Over several pairs it is the mean of each exposure. The tracers in that mean move as all others do,
so taking it off biases no flow. A lone pair has only itself: bright tracers add light, so its
darker frame shows the background at each pixel, and with dark tracers its brighter one does. That
also holds tracers which have not left their own image, so it serves only where they are fast.

A background that multiplies the tracers' light is found in the same way. What is left of it is a
gain, which makes a match noisier and does not move it.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.shapes import sample_mean
from ..ops.spectral.filters import local_mean
from .contrast import BACKGROUND_WIDTH
from .frames import Frames

SLOW = 2.5  # pixels; about a particle's diameter


class Background(NamedTuple):
    """The `layer`, (1 or 2 exposures, B, C, *size), is in the units of the frames' detail.

    It may be removed where the flow is faster than `slowest`, in pixels.
    """

    layer: Tensor
    slowest: float


def mean_background(details: Sequence[Tensor]) -> Background:
    """From the `detail` of each of several pairs' frames."""
    return Background((reduce(torch.add, details) / len(details)).unflatten(0, (2, -1)), 0.0)


def pair_background(frames: Frames) -> Background:
    first, second = frames.detail.chunk(2)
    mean, gap = torch.lerp(first, second, 0.5), (first - second).abs()
    # Where the frames differ, their mean is brighter than usual if what moves is bright.
    # That tells bright particles from dark ones on white.
    side = torch.where(sample_mean(mean * gap * gap) >= 0, 0.5, -0.5)
    gap = gap - local_mean(gap, frames.mask, BACKGROUND_WIDTH, frames.periodic)
    return Background((mean - side * gap)[None], SLOW)


def static_background(frames: Frames) -> Background:
    """From the pairs round these frames, if there are any, and else from the frames alone."""
    details = frames.neighbours()
    return mean_background(details) if len(details) > 1 else pair_background(frames)


def bare_frames(frames: Frames) -> Frames:
    """The frames less all of their static background."""
    background = static_background(frames)
    bare = frames.without(background.layer)
    bare.slowest = background.slowest
    return bare


@torch.enable_grad()  # the background is part of the frames, and so of their graph
def remove_static(frames: Frames, share: Tensor) -> Frames:
    """The frames less a `share` of their static background at each pixel, at unit contrast."""
    layer, slowest = static_background(frames)
    layer = layer * share
    without = frames.without(layer, normalise=True)
    without.static, without.slowest = share, slowest
    return without
