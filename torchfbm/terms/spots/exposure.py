"""One pair as the camera recorded it: spots must be fitted to pixels that no filter has touched."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.precision import TINY
from ...core.reductions import kth_smallest
from ...core.shapes import Size
from ...images.contrast import BACKGROUND_WIDTH, cap_intensity, unit_range
from ...images.frames import Frames
from ...ops.interpolation.spline import sample
from ...ops.spectral.filters import binomial_blur, enlarge, gaussian_blur, local_mean

FEWEST_SATURATED = 4  # pixels at a frame's top grey level, from which that level is a ceiling
LEVELS = 32  # bins of grey, in whose brighter half a ceiling is looked for
PILED = 1.5  # times the count of a dimmer bin, from which a bin holds a pile
SURE = 3.0  # standard deviations by which it must pass that
BRIGHT = 0.995  # the quantile of the pixels that stands for a bright spot's peak
LEAST_PEAK = 0.25  # of the brightest pixel, for that peak
MOST_SAMPLED = 2**17  # pixels of a frame, for a quantile
SAME_SCENE = 0.9  # the correlation of colour channels; less means that they show different spots
DARK_BLOCK, DARK_BLUR = 8, 1.5  # pixels and blocks, over which the darkest grey is the background


class Exposure(NamedTuple):
    """Both frames, (2, H, W), in units of a bright spot's peak."""

    grey: Tensor
    usable: Tensor  # 1 on the pixels to use
    saturated: Tensor
    darkest: Tensor  # a first guess of the background
    shares: Tensor  # (2, 1): how far along its displacement a particle lies in each frame
    periodic: bool

    @property
    def size(self) -> Size:
        return tuple(self.grey.shape[1:])

    def local_mean(self, field: Tensor, weights: Tensor, width: float) -> Tensor:
        return local_mean(field[:, None], weights[:, None], width, self.periodic)[:, 0]

    @staticmethod
    def sampled(field: Tensor) -> Tensor:
        """Enough of each frame's pixels for a quantile, (2, n)."""
        return field.flatten(1)[:, :: math.ceil(field[0].numel() / MOST_SAMPLED) | 1]

    def detail(self) -> Tensor:
        smooth = self.local_mean(self.grey, self.usable, BACKGROUND_WIDTH)
        return (self.grey - smooth) * self.usable

    def align(
        self, field: Tensor, pixels: Tensor, flow: Tensor, mode: str
    ) -> tuple[Tensor, Tensor]:
        """A `field` of each frame at the ends of the paths through `pixels`, and which it shows."""
        ends = pixels + self.shares[..., None, None] * flow
        shown = torch.ones_like(ends[:, 0])
        if not self.periodic:
            limits = ends.new_tensor(self.size[::-1]).view(2, 1, 1)
            shown = torch.minimum(ends + 1, limits - ends).amin(1).clamp(0, 1)
        return sample(field[:, None], ends, mode, self.periodic)[:, 0], shown


def _varying(frames: Frames, index: int) -> Tensor:
    """Which channels of a pair to use. A flat one, such as alpha, shows nothing."""
    pixels = frames.given[0][index].flatten(1)
    varying = pixels.amax(1) > pixels.amin(1)
    return varying | ~varying.any()


def channels_agree(frames: Frames, index: int) -> bool:
    """Whether the channels of a pair are colours of one scene, and so may be added up."""
    shown = frames.detail[index, _varying(frames, index)].flatten(1)
    if len(shown) < 2:
        return True
    return bool((F.cosine_similarity(shown, shown.roll(1, 0)) > SAME_SCENE).all())


def _saturated(frame: Tensor) -> Tensor:
    """The pixels at the camera's ceiling, if they pile up there: exactly, or blurred by noise."""
    top = frame.max()
    exact, bins = frame == top, (frame * ((LEVELS - 1e-3) / (top + TINY))).long()
    counts = bins.flatten().bincount(minlength=LEVELS)[LEVELS // 2 :].to(frame.dtype)
    excess, pile = ((counts - PILED * counts.cummin(0).values) / (counts + 1).sqrt()).max(0)
    if excess > SURE and exact.sum() < counts[pile] / 2:
        # The pile reaches as far below its bin as the brightest pixel lies above it.
        return bins >= (2 * pile).clamp_min(LEVELS // 2)
    return exact & (exact.sum() >= FEWEST_SATURATED)


def expose(frames: Frames, index: int) -> Exposure:
    """Pair `index` of a batch of plane `frames`."""
    colours = torch.stack([frame[index, _varying(frames, index)] for frame in frames.given])
    colours = unit_range(colours).to(frames.detail.dtype)
    if frames.detail[index].pow(3).sum() < 0:  # shadows on a bright ground
        colours = 1 - colours
    colours = cap_intensity(colours)
    saturated = torch.stack([_saturated(frame).any(0) for frame in colours])
    grey = colours.mean(1, keepdim=True)
    usable = torch.ones_like(grey)
    if frames.mask is not None:
        usable = usable * frames.mask[index % len(frames.mask)]
    smooth = binomial_blur(grey, frames.periodic)
    darkest = -F.max_pool2d(-smooth, DARK_BLOCK, ceil_mode=True)
    darkest = enlarge(gaussian_blur(darkest, DARK_BLUR, frames.periodic), DARK_BLOCK, frames.size)
    light = Exposure.sampled((grey - darkest) * usable)
    rank = light.shape[1] * (1 - (1 - BRIGHT) * float(usable.mean()))
    peak = kth_smallest(light, int(rank))
    # In frames with very few spots the quantile is the background's.
    peak = peak.maximum(LEAST_PEAK * light.amax(1)).clamp_min(TINY).view(2, 1, 1, 1)
    grey, darkest = grey / peak, darkest / peak
    if frames.static is not None:  # the darker of the two frames shows what stands still
        grey = grey - frames.static[index] * (grey - darkest).amin(0)
    shares = grey.new_tensor([[-frames.before], [1 - frames.before]])
    return Exposure(grey[:, 0], usable[:, 0], saturated, darkest[:, 0], shares, frames.periodic)


def spot_width(exposure: Exposure) -> float:
    """The spots' standard deviation σ in pixels. It is infinite for frames that are smooth.

    Their autocorrelation is exp(-r² / 4σ²). Noise adds to it at r = 0 only, so r = 1 and √2 serve.
    """
    detail = exposure.detail()
    rows, columns = detail[:, 1:], detail[:, :-1]
    near = (rows * columns).mean() + (detail[..., 1:] * detail[..., :-1]).mean()
    far = (rows[..., 1:] * columns[..., :-1]).mean() + (rows[..., :-1] * columns[..., 1:]).mean()
    ratio = float(far / near) if near > 0 else 0.0
    return math.inf if ratio >= 1 else 1 / (2 * math.sqrt(-math.log(max(ratio, TINY))))
