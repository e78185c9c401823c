"""Errors of a flow against the true one. Both are (B, d, *size); each error is (B,)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.checks import check_flow, check_same_shape
from ..core.precision import widen
from ..core.shapes import size_of
from .statistics import radial_spectrum

SAE_FROM = 10  # cycles across the frame


def _checked(flow: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    check_flow(flow)
    check_flow(truth, "truth")
    check_same_shape(flow, truth, "flow and truth")
    return widen(flow), widen(truth)


def end_point_error(flow: Tensor, truth: Tensor) -> Tensor:
    """mean |flow - truth|, in pixels."""
    flow, truth = _checked(flow, truth)
    return (
        torch.linalg.vector_norm((flow - truth).movedim(1, -1).contiguous(), dim=-1)
        .flatten(1)
        .mean(1)
    )


def rmse(flow: Tensor, truth: Tensor) -> Tensor:
    """√(mean |flow - truth|²), in pixels."""
    flow, truth = _checked(flow, truth)
    return (flow - truth).square().sum(1).flatten(1).mean(1).sqrt()


def mbae(flow: Tensor, truth: Tensor) -> Tensor:
    """Barron's mean angle between the vectors (u, v, 1), in degrees."""
    flow, truth = _checked(flow, truth)
    a, b = (F.normalize(torch.cat([u, torch.ones_like(u[:, :1])], 1)) for u in (flow, truth))
    # Unlike the arccosine, this form stays exact for small angles.
    angle = 2 * torch.atan2((a - b).square().sum(1).sqrt(), (a + b).square().sum(1).sqrt())
    return angle.rad2deg().flatten(1).mean(1)


def fit_line(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The least-squares slope and intercept of each row of `y` against `x`."""
    centred = x - x.mean()
    slope = (y * centred).sum(-1) / centred.square().sum()
    return slope, y.mean(-1) - slope * x.mean()


def sae(flow: Tensor, truth: Tensor, periodic: bool = False) -> Tensor:
    """The spectrum absolute error: ∫ |line - true line| d log k.

    The lines are fitted to log E(k) against log k, from 10 cycles across the frame to Nyquist.
    """
    flow, truth = _checked(flow, truth)
    if min(size_of(flow)) < 2 * (SAE_FROM + 2):
        raise ValueError(f"sae needs flows of at least 24 pixels a side, got {size_of(flow)}")
    k, spectra = radial_spectrum(torch.cat([flow, truth]).double(), periodic)
    log_k = k[SAE_FROM - 1 :].log()
    estimated, true = spectra[:, SAE_FROM - 1 :].clamp_min(1e-300).log().chunk(2)
    slope, intercept = fit_line(log_k, estimated - true)
    start, end = (slope * x + intercept for x in (log_k[0], log_k[-1]))
    crossing = (start**2 + end**2) / (start - end).abs().clamp_min(1e-300)
    height = torch.where(start * end < 0, crossing, (start + end).abs()) / 2
    return (height * math.log(k[-1] / k[SAE_FROM - 1])).to(flow.dtype)
