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
from ..terms.frames import Frames
from .solver import Optimum

SPACING, BLOCK = 2, 4  # the frames are compared on cells of this many pixels, in blocks of cells
WINDOW = 12.0  # pixels; a wider Gaussian window has fewer false alarms, and hides smaller faults
TEXTURE_WINDOW = 6.0  # pixels; narrower, so that texture does not vouch for a blank area beside it
MIN_CONTRAST = 0.02  # of the mean power of the detail; less counts as blank
# A flow can be bent until the smooth parts of any two images match, but their finest detail then
# correlates by 0.3 at most. Noisy dye has no such detail, so a close match of the smooth parts
# counts too, provided that the fit expects a small error.
FINE_CORRELATION, SMOOTH_CORRELATION = 0.4, 0.75
SMALL_ERROR = 0.7  # pixels
STRIPE_WINDOW = 24  # pixels a side, over which the images' direction is measured
CHANCE_MARGIN = 2.5  # times the anisotropy that chance gives, up to which a flow is isotropic
ISOTROPY_LIMITS = (0.1, 0.5)  # on that bound: less is never worth a word, and more always is
TINY = 1e-9  # keeps ratios finite where the frames are blank; they have unit contrast
NOTEWORTHY = 0.1  # the unmeasured share of a frame that earns a note


def _moments(frames: Tensor, valid: Tensor) -> Tensor:
    """The two frames' product and their squares, summed over channels and blocks of cells."""
    first, second = frames.chunk(2)
    products = torch.cat([first * second, first * first, second * second], 1).mul_(valid)
    return block_sum(products, BLOCK).unflatten(1, (3, -1)).sum(2)


def _agreement(moments: Tensor, correlation: float, periodic: bool) -> Tensor:
    """Positive where the frames pass this correlation."""
    common, power0, power1 = gaussian_blur(moments, WINDOW / (SPACING * BLOCK), periodic).split(
        1, 1
    )
    return common / ((power0 * power1).clamp_min(0).sqrt() + TINY) - correlation


def _texture(moments: Tensor, periodic: bool) -> Tensor:
    """Positive where both frames have detail close by."""
    power = gaussian_blur(moments[:, 1:], TEXTURE_WINDOW / (SPACING * BLOCK), periodic)
    contrast = power.amin(1, keepdim=True) / (sample_mean(power) + TINY)
    return (contrast / MIN_CONTRAST - 1).clamp_max(1)


def measured_pixels(frames: Frames, optimum: Optimum) -> Tensor:
    """(B, 1, *size): whether the aligned frames show the same thing around each pixel."""
    level, periodic = frames.coarse(SPACING), optimum.grid.periodic
    frame0, frame1, valid, _ = level.align(
        resample(optimum.flow, optimum.grid.torus, level.grid.torus)
    )
    both = torch.cat([frame0, frame1])
    around = surround(both, periodic)
    sides = [shifted(around, (axis, side)) for axis in axes_of(both) for side in (-1, 1)]
    detail = _moments(both.sub(reduce(torch.add, sides), alpha=1 / len(sides)), valid)
    fine = _agreement(detail, FINE_CORRELATION, periodic)
    smooth = _agreement(_moments(both, valid), SMOOTH_CORRELATION, periodic)
    precise = optimum.spectrum.expected_error() < SMALL_ERROR
    match = torch.where(precise, torch.maximum(fine, smooth), fine)
    passed = torch.minimum(match, _texture(detail, periodic))
    return enlarge(passed, SPACING * BLOCK, optimum.grid.size) > 0


def directional_fields(optimum: Optimum, flow: Tensor) -> dict[str, Tensor]:
    """Where the aligned frames are one-directional, and how far the flow is."""
    periodic = optimum.grid.periodic
    frame0, frame1, *_ = optimum.term.level.align(optimum.flow)
    scene = frame0 + frame1
    detail = scene - gaussian_blur(scene, TEXTURE_WINDOW, periodic)
    images = sliding_window(detail, min(STRIPE_WINDOW, *optimum.grid.size), periodic)
    motion, chance = whole_field(vorticity(flow, periodic), periodic)
    return {
        "stripes": images.measure,
        "stripe_direction": images.direction,
        "anisotropy": motion.measure,
        "isotropic": motion.measure < (CHANCE_MARGIN * chance).clamp(*ISOTROPY_LIMITS),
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
