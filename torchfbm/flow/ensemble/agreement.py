"""Where the pairs of an ensemble, taken together, match along a flow.

Their overlays are as noisy as one pair, while a correlation over all pairs grows surer with each.
"""

import math

from torch import Tensor

from ...core.precision import TINY
from ...core.shapes import sample_mean
from ...images.presence import BLOCK
from ...ops.grids.flow_grid import FlowGrid
from ...ops.spectral.filters import enlarge, gaussian_blur

WINDOW = 3.0  # pixels; the Gaussian that a correlation is taken over, and so the finest fault seen
GRAIN = 8.0  # pixels of a frame's noise that count as one independent value
# A place matches if its correlation is this many standard errors above 0, and above this share of
# the usual one. It does not if it is as far below the lower share.
SURE, MATCHING, FAILING = 5.0, 0.4, 0.3


def sure_matches(powers: Tensor, grid: FlowGrid) -> tuple[Tensor, Tensor]:
    """The pixels that surely match and that surely do not, from the summed `band_powers`."""
    local = gaussian_blur(powers, WINDOW / BLOCK, grid.periodic).clamp_min(0)
    common, differing, pairs = local.split(1, 1)
    correlation = (common - differing) / (common + differing + TINY)
    usual = sample_mean(common - differing) / (sample_mean(common + differing) + TINY)
    margin = SURE * (4 * math.pi * WINDOW**2 / GRAIN * pairs + TINY).rsqrt()
    margin = margin.masked_fill(2 * usual < margin, math.inf)  # a few chance matches are no flow
    margins = correlation - margin.maximum(MATCHING * usual), FAILING * usual - margin - correlation
    matched, failed = (enlarge(each.clamp_min(-1), BLOCK, grid.size) > 0 for each in margins)
    return matched, failed
