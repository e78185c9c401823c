"""Where a flow was measured: the aligned frames have texture there, and it matches."""

from functools import reduce
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.shapes import axes_of, sample_mean, size_of
from ..ops.grids.borders import shifted, surround
from ..ops.grids.flow_grid import FlowGrid
from ..ops.interpolation.resample import resample_locally
from ..ops.spectral.filters import (
    binomial_blur,
    block_mean,
    block_sum,
    dilate,
    enlarge,
    gaussian_blur,
)
from ..priors.whittle_flow import FlowSpectrum
from .frames import Frames

SPACING, BLOCK = 2, 2  # the frames are compared on cells of this many pixels, in blocks of cells
WINDOW = 12.0  # pixels; a wider Gaussian window has fewer false alarms, and hides smaller faults
# A flow can be bent until the smooth parts of any two images match, but their finest detail then
# correlates by 0.3 at most. Noisy dye has no such detail, so a close match of the smooth parts
# counts too, provided that the fit expects a small error.
FINE_CORRELATION, SMOOTH_CORRELATION = 0.4, 0.75
SMALL_ERROR = 0.7  # pixels
# That window lets texture vouch for a blank area beside it, so the edge of the texture is found
# apart. A block holds texture if it has detail, which the frames share unless they are too noisy.
MIN_CONTRAST = 0.05  # of the mean power of the detail; less counts as blank
CLEAR = 0.55  # the usual correlation of the detail, from which a lack of it means a lack of texture
SHARED = 0.7  # of that usual correlation
COMPANY = 0.5  # the share of the blocks around one that must pass too; noise passes here and there
INSIDE = 0.8  # the same for the result: it takes back the 3 px by which the tests overreach
GAP = 3  # blocks; a gap between particles of up to twice this is closed
TINY = 1e-9  # keeps ratios finite where the frames are blank; they have unit contrast


class Measured(NamedTuple):
    """(B, 1, ...) each. A place with no texture is not `matched` either."""

    matched: Tensor
    textured: Tensor


def _moments(frames: Tensor, valid: Tensor) -> Tensor:
    """The two frames' product and their squares, summed over channels and blocks of cells."""
    first, second = frames.chunk(2)
    products = torch.cat([first * second, first * first, second * second], 1).mul_(valid)
    return block_sum(products, BLOCK).unflatten(1, (3, -1)).sum(2)


def _correlation(moments: Tensor) -> Tensor:
    common, power0, power1 = moments.split(1, 1)
    return common / ((power0 * power1).clamp_min(0).sqrt() + TINY)


def _windowed_correlation(moments: Tensor, periodic: bool) -> Tensor:
    wide = gaussian_blur(block_sum(moments, 2), WINDOW / (2 * SPACING * BLOCK), periodic)
    return enlarge(_correlation(wide), 2, size_of(moments))


def _textured(detail: Tensor, unseen: Tensor, periodic: bool) -> Tensor:
    """Positive on blocks with texture, in the gaps between them, and on `unseen` ones close by."""
    close = binomial_blur(detail, periodic)
    power, correlation = close[:, 1:].amin(1, keepdim=True), _correlation(close)
    lit = power > MIN_CONTRAST * sample_mean(close[:, 1:]) + TINY
    usual = sample_mean(correlation * power) / (sample_mean(power) + TINY)
    found = lit & ((correlation > SHARED * usual) | (usual < CLEAR))
    found &= binomial_blur(found.to(power.dtype), periodic) > COMPANY
    near = dilate(found, GAP)
    closed = near & (~dilate(~(near | unseen), GAP) | unseen)
    return binomial_blur(closed.to(power.dtype), periodic) - INSIDE


def _margins(frames: Frames, grid: FlowGrid, flow: Tensor, spectrum: FlowSpectrum) -> Measured:
    """For each block, numbers that are positive where it passes."""
    level, periodic = frames.coarse(SPACING), grid.periodic
    frame0, frame1, valid, _ = level.align(resample_locally(flow, grid.torus, level.grid.torus))
    both = torch.cat([frame0, frame1])
    around = surround(both, periodic)
    sides = [shifted(around, (axis, side)) for axis in axes_of(both) for side in (-1, 1)]
    detail = _moments(both.sub(reduce(torch.add, sides), alpha=1 / len(sides)), valid)
    fine = _windowed_correlation(detail, periodic) - FINE_CORRELATION
    smooth = _windowed_correlation(_moments(both, valid), periodic) - SMOOTH_CORRELATION
    match = torch.where(spectrum.expected_error() < SMALL_ERROR, fine.maximum(smooth), fine)
    return Measured(match, _textured(detail, block_mean(valid, BLOCK) < 0.5, periodic))


def measured_pixels(
    frames: Frames, grid: FlowGrid, flow: Tensor, spectrum: FlowSpectrum
) -> Measured:
    margins = torch.cat(_margins(frames, grid, flow, spectrum), 1)
    matched, textured = (enlarge(margins, SPACING * BLOCK, grid.size) > 0).split(1, 1)
    return Measured(matched & textured, textured)


def measured_cells(frames: Frames, grid: FlowGrid, flow: Tensor, spectrum: FlowSpectrum) -> Tensor:
    """Which cells of the grid's cover are matched, textured and not masked."""
    margin = torch.minimum(*_margins(frames, grid, flow, spectrum))
    matched = F.interpolate(margin, grid.cover) > 0
    return (
        matched if frames.mask is None else matched & (F.interpolate(frames.mask, grid.cover) > 0)
    )
