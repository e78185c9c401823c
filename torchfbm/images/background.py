"""The static background: light that both frames hold in one place, such as scratches and glare.

Particles add light, so the darker of the two frames shows that background at each pixel. It also
shows particles that have not left their own image, so it must only be removed where they are fast.
"""

import torch
from torch import Tensor

from ..core.shapes import sample_mean
from ..ops.spectral.filters import local_mean
from .contrast import BACKGROUND_WIDTH
from .frames import Frames

SLOW = 2.5  # pixels; about a particle's diameter
# Removing the layer lowers the mismatch of any flow, by up to a third for pure noise. So frames
# without it must match this many times better to count as the better.
HANDICAP = 2.0


def static_background(frames: Frames) -> Tensor:
    """The static background, (B, C, *size), in the units of the frames' detail."""
    first, second = frames.detail.chunk(2)
    mean, gap = torch.lerp(first, second, 0.5), (first - second).abs()
    # Where the frames differ, their mean is brighter than usual if what moves is bright.
    # That tells bright particles from dark ones on white.
    side = torch.where(sample_mean(mean * gap * gap) >= 0, 0.5, -0.5)
    return mean - side * (gap - local_mean(gap, frames.mask, BACKGROUND_WIDTH, frames.periodic))


@torch.enable_grad()  # the background is part of the frames, and so of their graph
def remove_static(frames: Frames, share: Tensor) -> Frames:
    """The frames less a `share` of their static background at each pixel, at unit contrast."""
    without = frames.without(static_background(frames) * share, normalise=True)
    without.static = share
    return without
