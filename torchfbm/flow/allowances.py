"""Errors that the Gaussian model of the posterior leaves out. Each function gives a variance.

The constants were fitted together, for the intervals to cover 95% on scenes of every kind.
"""

import torch
from torch import Tensor

from ..core.shapes import sample_mean, size_of
from ..ops.filters import gaussian_blur, local_mean
from ..terms.base import probe_axes
from ..terms.particles import Account
from .locking import slopes
from .solver import Optimum

BLUR = 2.0  # pixels, over which the flow's derivatives are averaged
# A feature reports the motion within this many pixels of where it seems to be, at an image
# bandwidth of 1 radian a pixel. It is less for sharper images, and no more for those below BROAD.
FEATURE_LENGTH, BROAD = 0.6, 1.25
STEEP = 0.08  # the squared gradient from which features tear
TEARING, MOST_TORN = 8.0, 0.5  # pixels of error for each unit beyond that, and at most
TEXTURE_BLUR, FAINT = 4.0, 0.5  # pixels, and the share of the mean texture below which it is faint
FAINT_REACH = 16.0  # pixels, over which the flow's gradient may go on unseen where there is none
MOST_UNSEEN = 1.0  # pixels of error from that; wide gaps have their own allowance
NARROWEST_GAP = 4.0  # pixels; the draws themselves cover narrower ones
GAP_FACTOR = 4  # on the variance about a local mean, which understates that across a gap
SEARCH_REACH = 0.25  # of the frame's shorter side
# Spots measure so well that the prior's own faults make up much of the error.
SHARED_VARIANCE = 0.17  # of the frame's mean variance; a calm region is never quite as sure
BETWEEN_SPOTS = 0.02  # of the flow's curvature times the area per spot, that interpolation misses
ROUGH_LENGTH, MOST_ROUGH = 0.3, 0.0055  # pixels; a gradient's error from detail below any spacing
SPOT_LOSSES = 0.3  # of what faint texture and steep gradients cost the frame difference
LEAST_SPOT_BIAS = 0.00035  # pixels


def _texture(optimum: Optimum) -> Tensor:
    """How well the frames show motion along each axis, against their mean: (B, d, *size)."""
    model, grid = optimum.model, optimum.grid
    excess = torch.stack([column[:, i] for i, (_, column) in enumerate(probe_axes(model))], 1)
    return gaussian_blur(
        grid.to_pixels(1 + excess / model.mean_curvature), TEXTURE_BLUR, grid.periodic
    )


def _power(derivatives: Tensor, periodic: bool) -> Tensor:
    """The local mean of the sum of their squares, (B, d, ...)."""
    return gaussian_blur(derivatives.square().sum(0), BLUR, periodic).clamp_min(0)


def _unseen(optimum: Optimum, slope: Tensor) -> Tensor:
    """Where the texture is faint, a gradient may go on unseen."""
    faint = FAINT_REACH * (1 - _texture(optimum) / FAINT).clamp(0, 1)
    return (faint**2 * slope).clamp_max(MOST_UNSEEN**2)


def _torn(slope: Tensor) -> Tensor:
    """A steep gradient tears features apart."""
    return (TEARING * (slope.sum(1, keepdim=True) - STEEP).clamp_min(0)).clamp_max(MOST_TORN) ** 2


def hidden_detail(optimum: Optimum, flow: Tensor) -> Tensor:
    """What the frames cannot show of a flow that changes, even where they are free of noise.

    For one thing, a feature has a size, over which the flow varies.
    """
    slope = _power(slopes(flow), optimum.grid.periodic)
    length = FEATURE_LENGTH / optimum.spectrum.bandwidth.clamp_min(BROAD) ** 2
    return length**2 * slope + _unseen(optimum, slope) + _torn(slope)


def between_spots(
    optimum: Optimum, variance: Tensor, flow: Tensor, measured: Tensor, accounts: list[Account]
) -> Tensor:
    """The same for rigid spots, which have no size and do not lock, given the draws' `variance`."""
    first, periodic = slopes(flow), optimum.grid.periodic
    slope, bend = (_power(d, periodic) for d in (first, torch.cat([*map(slopes, first)])))
    spotted = measured * torch.stack([account.weight for account in accounts])[:, None]
    share = sample_mean(spotted)
    counts = share.new_tensor([len(account.particles) + 1 for account in accounts]).view_as(share)
    area = share * spotted[0].numel() / counts
    return (
        SHARED_VARIANCE * sample_mean(variance * spotted) / share.clamp_min(1e-9)
        + (BETWEEN_SPOTS * area) ** 2 * bend
        + (ROUGH_LENGTH**2 * slope).clamp_max(MOST_ROUGH**2)
        + SPOT_LOSSES * (_unseen(optimum, slope) + _torn(slope))
        + LEAST_SPOT_BIAS**2
    )


def gap_error(flow: Tensor, measured: Tensor, periodic: bool) -> Tensor:
    """The error of a guess across a wide gap, which is more than the draws converge to.

    At a distance from the measured pixels, the flow may differ from the guess by as much as the
    measured flow varies over that distance. With nothing measured, it is the search's reach.
    """
    size, known = size_of(flow), measured.to(flow.dtype)
    variance, width = torch.zeros_like(known), NARROWEST_GAP
    while width < max(size) and not measured.all():
        varies = (flow - local_mean(flow, known, 2 * width, periodic)).square() * known
        typical = sample_mean(varies) / sample_mean(known).clamp_min(1e-9)
        unseen = (1 - 2 * local_mean(known, None, width, periodic)).clamp(0, 1)
        variance, width = torch.maximum(variance, GAP_FACTOR * typical * unseen**2), 2 * width
    return torch.where(sample_mean(known) > 0, variance, (SEARCH_REACH * min(size)) ** 2)
