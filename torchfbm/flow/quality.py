"""Where a flow was measured, and what to tell the user when it was not."""

from functools import reduce

import torch
from torch import Tensor

from ..analysis.directionality import sliding_window, whole_field
from ..analysis.statistics import vorticity
from ..core.shapes import axes_of, sample_mean
from ..ops.borders import shifted, surround
from ..ops.filters import block_sum, enlarge, gaussian_blur
from ..ops.resample import resample
from .solver import Optimum

WINDOW = 12.0  # pixels
MIN_CONTRAST = 0.02  # of the mean over the frame
NOTEWORTHY = 0.1  # the unmeasured share of a frame that earns a note


def _moments(frames: Tensor, valid: Tensor) -> Tensor:
    """The two frames' product and their squares, summed over channels and blocks of 4 cells."""
    first, second = frames.chunk(2)
    products = torch.cat([first * second, first * first, second * second], 1).mul_(valid)
    return block_sum(products, 4).unflatten(1, (3, -1)).sum(2)


def _agreement(moments: Tensor, correlation: float, periodic: bool) -> Tensor:
    """Positive where the frames pass this correlation."""
    common, power0, power1 = gaussian_blur(moments, WINDOW / 8, periodic).split(1, 1)
    return common / ((power0 * power1).clamp_min(0).sqrt() + 1e-9) - correlation


def _texture(moments: Tensor, periodic: bool) -> Tensor:
    """Positive where both frames have detail close by."""
    power = gaussian_blur(moments[:, 1:], WINDOW / 16, periodic)
    contrast = power.amin(1, keepdim=True) / (sample_mean(power) + 1e-9)
    return (contrast / MIN_CONTRAST - 1).clamp_max(1)


def measured_pixels(optimum: Optimum) -> Tensor:
    """(B, 1, *size): whether the aligned frames show the same thing around each pixel.

    A flow can be bent until the smooth parts of any two images match, but their finest detail
    then correlates by 0.3 at most. Noisy dye has no such detail, so a close match of the smooth
    parts counts too, provided that the fit expects a small error.
    """
    level = optimum.coarse
    frame0, frame1, valid, _ = level.align(resample(optimum.flow, optimum.level.grid, level.grid))
    frames = torch.cat([frame0, frame1])
    around = surround(frames, level.periodic)
    sides = [shifted(around, (axis, side)) for axis in axes_of(frames) for side in (-1, 1)]
    detail = _moments(frames.sub(reduce(torch.add, sides), alpha=1 / len(sides)), valid)
    fine = _agreement(detail, 0.4, level.periodic)
    smooth = _agreement(_moments(frames, valid), 0.75, level.periodic)
    match = torch.where(optimum.expected_error < 0.7, torch.maximum(fine, smooth), fine)
    return enlarge(torch.minimum(match, _texture(detail, level.periodic)), 8, level.size) > 0


def directional_fields(optimum: Optimum, flow: Tensor) -> dict[str, Tensor]:
    """Where the aligned frames are one-directional, and how far the flow is."""
    level = optimum.level
    frame0, frame1, *_ = level.align(optimum.flow)
    scene = frame0 + frame1
    detail = scene - gaussian_blur(scene, WINDOW / 2, level.periodic)
    images = sliding_window(detail, min(2 * int(WINDOW), *level.size), level.periodic)
    motion, chance = whole_field(vorticity(flow, level.periodic), level.periodic)
    return {
        "stripes": images.measure,
        "stripe_direction": images.direction,
        "anisotropy": motion.measure,
        "isotropic": motion.measure < (2.5 * chance).clamp(0.1, 0.5),
    }


def describe(
    frames: tuple[Tensor, Tensor], missed: Tensor, converged: Tensor, preset: str
) -> tuple[str, ...]:
    """Notes on a batch, given each pair's unmeasured share."""
    notes, reach = [], " for the fast preset" if preset == "fast" else ""
    for index, (share, done) in enumerate(zip(missed.tolist(), converged.tolist(), strict=True)):
        pair = f"pair {index}: " if len(missed) > 1 else ""
        if share > NOTEWORTHY:
            blank = [f"frame{i}" for i, f in enumerate(frames) if f[index].min() == f[index].max()]
            cause = (
                f"no texture in {' and '.join(blank)}"
                if blank
                else f"the frames are blank there, unrelated, or too far apart{reach}"
            )
            notes.append(
                f"{pair}motion could not be measured on {share:.0%} of the frame ({cause}); "
                "the flow is a guess wherever `measured` is False"
            )
        if not done:
            notes.append(
                f"{pair}the solve did not converge; check that the frames match, "
                "or try a larger weight or max_steps"
            )
    return tuple(notes)
