"""Bringing frames to a common scale of grey levels."""

import torch
from torch import Tensor

from ..core.precision import VANISHING
from ..core.reductions import kth_smallest
from ..core.shapes import axes_of, channel_mean, sample_mean
from ..core.tracing import overwrite
from ..ops.spectral.filters import local_mean

BACKGROUND_WIDTH = 10.0  # pixels; light that varies over more than this counts as background
CONTRAST_WIDTH = 48.0  # pixels; narrower evens out more, but the gain then differs between frames
CONTRAST_FLOOR = 0.01  # of the mean variance, added to the local one: blank regions stay blank
CAP = 2  # times the peak that a tenth of the lines reach; it spares the brightest real particles


def unit_range(frames: Tensor) -> Tensor:
    """Each frame scaled to [0, 1]; a blank one becomes exactly 0."""
    axes = tuple(range(1, frames.ndim))
    low, high = frames.detach().amin(axes, keepdim=True), frames.detach().amax(axes, keepdim=True)
    return (frames - low).div_(torch.where(high > low, high - low, 1))


def standardise(frames: Tensor, kept: Tensor | None = None) -> Tensor:
    """Each frame with zero mean and unit variance where `kept` is 1; a blank one stays blank."""

    def mean(field: Tensor) -> Tensor:
        if kept is None:
            return sample_mean(field)
        return sample_mean(field * kept) / sample_mean(kept).clamp_min(VANISHING)

    centred = (frames - mean(frames)) / mean(frames.detach().abs()).clamp_min(1e-30)
    return centred * (mean(centred.square()) + 1e-9).rsqrt()


def cap_intensity(frames: Tensor) -> Tensor:
    """Limit the hot pixels and glints of frames in [0, 1]."""
    peaks = []
    for axis in axes_of(frames):
        lines = frames.detach().amax([a for a in range(1 - frames.ndim, 0) if a != axis])
        peaks.append(kth_smallest(lines, lines.shape[1] * 9 // 10))
    limit = CAP * torch.stack(peaks).amax(0).reshape(-1, *[1] * (frames.ndim - 1))
    return torch.minimum(frames, torch.where(limit > 0, limit, CAP))


def scale_pairs(pairs: Tensor) -> Tensor:
    """Each sample's frames, stacked on its channels, scaled together to [0, 1] for a network.

    A hot pixel is capped first, or it would leave the rest no contrast.
    """
    return unit_range(cap_intensity(unit_range(pairs)))


def normalise_contrast(
    frames: Tensor, mask: Tensor | None, periodic: bool
) -> tuple[Tensor, Tensor]:
    """The frames' detail and their smooth background, both in units of the local contrast."""
    frames, axes = cap_intensity(unit_range(frames)), axes_of(frames)
    if mask is None:
        frames = frames.sub_(frames.mean(axes, keepdim=True))
    else:
        frames = frames - (frames * mask).sum(axes, keepdim=True) / mask.sum(axes, keepdim=True)
    background = local_mean(frames, mask, BACKGROUND_WIDTH, periodic)
    detail = overwrite(frames).sub_(background)
    detail = detail if mask is None else detail.mul_(mask)
    gain = local_mean(channel_mean(detail.square())[:, None], mask, CONTRAST_WIDTH, periodic)
    floor = CONTRAST_FLOOR * sample_mean(gain) + 1e-12
    gain = overwrite(gain).abs_().add_(floor).rsqrt_()
    return overwrite(detail).mul_(gain), overwrite(background).mul_(gain)
