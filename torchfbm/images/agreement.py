"""Where a flow was measured: the aligned frames have texture there, and it matches."""

from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.precision import TINY
from ..core.shapes import Size, axes_of, sample_mean, size_of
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
from ..solvers.term import Support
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
LEAST_NEIGHBOURS = 0.5  # the share of the blocks around that must pass too, since noise may pass
INSIDE = 0.8  # the same for the result: it takes back the 3 px by which the tests overreach
GAP = 3  # blocks; a gap between particles of up to twice this is closed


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
    found &= binomial_blur(found.to(power.dtype), periodic) > LEAST_NEIGHBOURS
    near = dilate(found, GAP)
    closed = near & (~dilate(~(near | unseen), GAP) | unseen)
    return binomial_blur(closed.to(power.dtype), periodic) - INSIDE


def _margins(frames: Frames, grid: FlowGrid, flow: Tensor, error: Tensor) -> Tensor:
    """For each block, two numbers that are positive where it matches and where it has texture."""
    level, periodic = frames.coarse(SPACING), grid.periodic
    frame0, frame1, valid, _ = level.align(resample_locally(flow, grid.torus, level.grid.torus))
    both = torch.cat([frame0, frame1])
    around = surround(both, periodic)
    sides = [shifted(around, (axis, side)) for axis in axes_of(both) for side in (-1, 1)]
    detail = _moments(both.sub(reduce(torch.add, sides), alpha=1 / len(sides)), valid)
    fine = _windowed_correlation(detail, periodic) - FINE_CORRELATION
    smooth = _windowed_correlation(_moments(both, valid), periodic) - SMOOTH_CORRELATION
    match = torch.where(error < SMALL_ERROR, fine.maximum(smooth), fine)
    return torch.cat([match, _textured(detail, block_mean(valid, BLOCK) < 0.5, periodic)], 1)


def frames_support(
    frames: Frames, grid: FlowGrid, flow: Tensor, error: Tensor, size: Size
) -> Support:
    """On the frame's pixels or on its cells, `size` of them, for a flow with this expected `error`.

    The frames have data where they have texture and are not masked.
    """
    margins = _margins(frames, grid, flow, error)
    on_pixels = size == grid.size
    margins = enlarge(margins, SPACING * BLOCK, size) if on_pixels else F.interpolate(margins, size)
    matched, textured = (margins > 0).split(1, 1)
    if frames.mask is not None:
        textured = textured & (F.interpolate(frames.mask, size) > 0)
    return Support(matched & textured, textured)
