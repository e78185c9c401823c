"""The resolution: at each place, the wavelength of which the estimate keeps half the amplitude.

A wave is kept in the ratio J / (J + R), for the data's curvature J round a place and the prior's
precision R. So the resolution lies where the two are equal.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...core.precision import TINY
from ...core.shapes import size_of
from ...ops.grids.borders import pad_to
from ...ops.interpolation.resample import pool
from ...ops.spectral.filters import enlarge, gaussian_blur
from ...solvers.quadratic import Quadratic
from ...solvers.term import Sum
from ..pair import Optimum
from .closed_form import levels, precision_of

BLUR = 3.0  # cells, over which the map is averaged; it would otherwise show each particle


def share_above(start: Tensor, end: Tensor) -> Tensor:
    """The share of a straight line between these values that lies above 0."""
    return (start.clamp_min(0) + end.clamp_min(0)) / (start.abs() + end.abs() + TINY)


def _local_model(optimum: Optimum) -> Quadratic:
    """The data's, less any means over windows or operators, which would pass for much finer."""
    if optimum.model.local:
        return optimum.model
    terms = (t for t in optimum.term.summands if t.informs or t.linearise(optimum.mean).local)
    return replace(optimum, term=Sum(terms)).linearise(optimum.mean)


def resolution(optimum: Optimum, measured: Tensor) -> Tensor:
    """(B, 1, H, W), in pixels. Data count only where the flow was `measured`."""
    grid, model = optimum.grid, _local_model(optimum)
    seen = pool(pad_to(measured.to(model.point.dtype), grid.torus.period), grid.pixels, grid.torus)
    # The model overstates the curvature, for the sake of safe steps.
    response = (optimum.spectrum.response / model.mean_curvature).clamp_max(1)
    # From the longest waves on, add up the steps in log k over which the data outweigh the prior.
    log_k = math.log(2 * math.pi / max(grid.torus.period))
    reached, lead = torch.full_like(response, log_k), None
    for level in levels(model, optimum.prior.wiener_filter(model.mean_curvature), seen):
        xx, yy, xy = level.curvature.split(1, 1)
        data = (xx * yy - xy * xy).clamp_min(TINY).sqrt() * response[..., None]
        leads = (data / precision_of(level.gain[:, :1])).log()
        if lead is not None:
            reached, lead = (enlarge(x, 2, size_of(leads[:, 0])) for x in (reached, lead))
        for own, k2 in zip(leads.unbind(2)[::-1], level.k2.flatten().tolist()[::-1], strict=True):
            step = max(math.log(k2) / 2 - log_k, 0) if k2 else 0
            if lead is None or step:
                reached = reached + step * share_above(own, own if lead is None else lead)
                lead, log_k = own, log_k + step
    reached = gaussian_blur(reached, BLUR, True)
    if optimum.pooled and (ratio := optimum.pooled.variance_ratio) is not None:
        # An fBm's error has the variance of the waves beyond k, which falls as k^(-2H).
        reached = reached - ratio.log() / (2 * optimum.spectrum.hurst.clamp_min(1))
    return grid.blend_to_pixels(2 * math.pi * (-reached).exp())
