"""Which spots there are: new ones at the peaks of the residual, and one for two that coincide."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...ops.grids.borders import shifted, surround
from ...ops.grids.torus import pixel_grid
from .exposure import Exposure
from .population import CHANGE, FLUX, LOG_WIDTH, MOTION, NUMBERS, PLACE, X, Y

MARGIN = 8  # pixels beyond the frame, in which a path may lie whose one end is in view
SIGNIFICANT = 1.3  # times a pixel's noise; aligning and averaging leave about half of that
FAINTEST = 0.01  # of a bright spot's peak; a fainter one tells nothing, even without noise
LEAST_NEIGHBOUR = 0.03  # of a peak, in its three-point fit
TOGETHER = 0.6  # widths; spots closer than this cannot be told from one


def find_spots(
    exposure: Exposure, residual: Tensor, flow: Tensor, width: float, noise: float
) -> Tensor:
    """Spots at the peaks of the mean of both frames' `residual`, aligned along `flow`, (2, H, W).

    A peak must stand out from the `noise` of a pixel.
    """
    periodic, margin = exposure.periodic, 0 if exposure.periodic else MARGIN
    flow = F.pad(flow, (margin,) * 4, mode="replicate")
    pixels = pixel_grid(tuple(flow.shape[1:]), flow.dtype, flow.device) - margin
    ends, shown = exposure.align(residual, pixels, flow, "bilinear")
    mean = (ends * shown).sum(0) / shown.sum(0).clamp_min(1)
    around = surround(mean[None, None], periodic)
    highest = mean.clamp_min(max(SIGNIFICANT * noise, FAINTEST))
    for offset in ((-1, -1), (-1, 0), (-1, 1), (0, -1)):
        before, after = (shifted(around, (-2, s * offset[0]), (-1, s * offset[1])) for s in (1, -1))
        highest = highest.maximum(before[0, 0]).maximum(after[0, 0])
    row, column = (mean >= highest).nonzero().T
    peak, around = mean[row, column], around[0, 0]
    spots = peak.new_zeros(NUMBERS, len(peak))
    for axis, down, across in ((X, 0, 1), (Y, 1, 0)):
        before, after = (
            (around[row + 1 + s * down, column + 1 + s * across] / peak).clamp_min(LEAST_NEIGHBOUR)
            for s in (-1, 1)
        )
        vertex = (before / after).log() / (2 * (before * after).log().clamp_max(-1e-6))
        spots[axis] = pixels[axis, row, column] + vertex.clamp(-0.5, 0.5)
    spots[LOG_WIDTH], spots[FLUX] = math.log(width), 2 * math.pi * width**2 * peak
    spots[MOTION] = flow[:, row, column]
    return spots


def merge_spots(spots: Tensor, width: float) -> Tensor:
    """`spots` in the order of the pixels, with those that coincide joined at their centroid."""
    reach, own = TOGETHER * width, torch.arange(spots.shape[1], device=spots.device)
    if not len(own):
        return spots
    cells = ((spots[PLACE] - spots[PLACE].amin(1, keepdim=True)) / max(reach, 1)).long() + 1
    columns, rows = (cells.amax(1) + 2).tolist()
    cell = cells[Y] * columns + cells[X]
    last = own.new_zeros(rows * columns).scatter_reduce_(0, cell, own, "amax")
    steps = own.new_tensor(
        [down * columns + across for down in (-1, 0, 1) for across in (-1, 0, 1)]
    )
    others = last[cell + steps[:, None]]
    close = (spots[PLACE, others] - spots[PLACE, None]).square().sum(0) < reach**2
    partner = (others * close).amax(0).maximum(own)
    partner = partner.where(partner[partner] == partner, own)  # a chain waits for the next call
    weighted = spots * spots[FLUX]
    weighted[FLUX : CHANGE + 1] = spots[FLUX : CHANGE + 1]
    sums = torch.zeros_like(spots).index_add_(1, partner, weighted)
    kept = (partner == own).nonzero()[:, 0]
    sums = sums[:, kept[cell[kept].argsort()]]
    joined = sums / sums[FLUX]
    joined[FLUX : CHANGE + 1] = sums[FLUX : CHANGE + 1]
    return joined
