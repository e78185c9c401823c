"""Errors of a flow against the true one. Both are (B, d, *size); each error is (B,).

A true vector with a NaN is unknown, and left out. So is every pixel where `mask`, (*size) or
(B, *size), is False or 0; its other values are weights. Gradients are finite, also at zero error.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.checks import as_pixel_weights, check_flow, check_same_shape
from ..core.precision import as_common_float, as_double, widen
from ..core.shapes import size_of
from ..core.tracing import possibly
from ..ops.grids.domain import Periodic, Spacing
from ..ops.spectral.filters import fill_gaps
from .statistics import radial_spectrum

SAE_FROM = 10  # cycles across the frame


def known_vectors(flow: Tensor, truth: Tensor, mask: Tensor | None) -> tuple[Tensor, ...]:
    """Both flows with zero on the pixels that do not count, and each pixel's weight."""
    check_flow(flow)
    check_flow(truth, "truth")
    check_same_shape(flow, truth, "flow and truth")
    flow, truth = as_common_float(flow, truth)
    weights = (~truth.isnan().any(1, keepdim=True)).to(flow.dtype)
    if mask is not None:
        weights = weights * as_pixel_weights(mask, flow)
    return torch.where(weights > 0, flow, 0), torch.where(weights > 0, truth, 0), weights


def _checked(flow: Tensor, truth: Tensor, mask: Tensor | None) -> tuple[Tensor, ...]:
    flow, truth, weights = known_vectors(flow, truth, mask)
    if not possibly((scored := weights.flatten(1).sum(1) > 0).all()):
        raise ValueError(
            f"sample {int((~scored).nonzero()[0])} has no known vector within the mask, so it has "
            "no error; drop it, or use analysis.metrics, which skip such samples"
        )
    return flow, truth, weights


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).flatten(1).sum(1) / weights.flatten(1).sum(1)


def _root(squares: Tensor) -> Tensor:
    """The square root, with the slope 0 at 0."""
    return torch.where(squares == 0, 0, torch.where(squares == 0, 1, squares).sqrt())


def _length(vectors: Tensor) -> Tensor:
    return _root(vectors.square().sum(1, keepdim=True))


def end_point_error(flow: Tensor, truth: Tensor, mask: Tensor | None = None) -> Tensor:
    r"""The mean length of the error vector, in the flow's unit.

    .. math:: \operatorname{mean} |u - u_\text{true}|

    Args:
        flow: the estimate, `(B, d, *size)`.
        truth: the true flow, of the same shape. A vector with a NaN is unknown, and is left out.
        mask: `(*size)` or `(B, *size)`; False or 0 leaves a pixel out. Other numbers are weights.

    Returns:
        The error of each sample, `(B,)`.

    Example:
        >>> import torch, torchfbm
        >>> truth = torch.zeros(1, 2, 8, 8)
        >>> torchfbm.analysis.end_point_error(truth + torch.tensor([[[3]], [[4]]]), truth)
        tensor([5.])
    """
    flow, truth, weights = _checked(flow, truth, mask)
    return _mean(_length(flow - truth), weights)


def rmse(flow: Tensor, truth: Tensor, mask: Tensor | None = None) -> Tensor:
    r"""The root mean square length of the error vector, in the flow's unit.

    .. math:: \sqrt{\operatorname{mean} |u - u_\text{true}|^2}

    Args:
        flow: the estimate, `(B, d, *size)`.
        truth: the true flow, of the same shape. A vector with a NaN is unknown, and is left out.
        mask: `(*size)` or `(B, *size)`; False or 0 leaves a pixel out. Other numbers are weights.

    Returns:
        The error of each sample, `(B,)`.
    """
    flow, truth, weights = _checked(flow, truth, mask)
    return _root(_mean((flow - truth).square().sum(1, keepdim=True), weights))


def mbae(flow: Tensor, truth: Tensor, mask: Tensor | None = None) -> Tensor:
    r"""Barron's mean angular error, in degrees.

    Each vector gets a last component of 1, so that one of zero length has a direction too:

    .. math::
        \operatorname{mean} \arccos \frac{a \cdot b}{|a| \, |b|},
        \qquad a = (u, 1), \quad b = (u_\text{true}, 1)

    Args:
        flow: the estimate, `(B, d, *size)`.
        truth: the true flow, of the same shape. A vector with a NaN is unknown, and is left out.
        mask: `(*size)` or `(B, *size)`; False or 0 leaves a pixel out. Other numbers are weights.

    Returns:
        The error of each sample, `(B,)`.
    """
    flow, truth, weights = _checked(flow, truth, mask)
    a, b = (F.normalize(torch.cat([u, torch.ones_like(u[:, :1])], 1)) for u in (flow, truth))
    # Unlike the arccosine, this form stays exact for small angles.
    return _mean(2 * torch.atan2(_length(a - b), _length(a + b)).rad2deg(), weights)


def fit_line(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The least-squares slope and intercept of each row of `y` against `x`."""
    centred = x - x.mean()
    slope = (y * centred).sum(-1) / centred.square().sum()
    return slope, y.mean(-1) - slope * x.mean()


def sae(
    flow: Tensor,
    truth: Tensor,
    periodic: Periodic = False,
    *,
    spacing: Spacing = None,
    mask: Tensor | None = None,
) -> Tensor:
    r"""The spectrum absolute error: the area between two power laws, on logarithmic axes.

    A line L is fitted to each flow's log E(k) against log k, from 10 cycles across the frame to the
    Nyquist limit. Over that range, the error is

    .. math:: \int | L - L_\text{true} | \; d \log k

    Args:
        flow: the estimate, `(B, d, *size)`, at least 24 pixels a side.
        truth: the true flow, of the same shape. A vector with a NaN is unknown.
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
        mask: `(*size)` or `(B, *size)`; False or 0 leaves a pixel out. Unknown and masked vectors
            are filled in from their neighbours, alike in both flows.

    Returns:
        The error of each sample, `(B,)`.
    """
    *pair, weights = _checked(flow, truth, mask)
    both, known = torch.cat(pair), torch.cat([weights > 0] * 2)
    if possibly((~known).any()):
        both = fill_gaps(both, known.to(both.dtype))
    k, spectra = radial_spectrum(as_double(both), periodic, spacing=spacing)
    if len(k) < SAE_FROM + 2:
        raise ValueError(
            f"sae needs flows of at least 24 pixels a side, got {size_of(flow)}"
            + (
                ""
                if spacing is None
                else f", whose shortest side is {2 * len(k)} of the largest cells"
            )
        )
    log_k = k[SAE_FROM - 1 :].log()
    logs = spectra[:, SAE_FROM - 1 :].clamp_min(1e-300).log()
    slope, intercept = fit_line(log_k, logs[: flow.shape[0]] - logs[flow.shape[0] :])
    start, end = (slope * x + intercept for x in (log_k[0], log_k[-1]))
    crosses = start * end < 0
    crossing = (start**2 + end**2) / torch.where(crosses, start - end, 1).abs()
    height = torch.where(crosses, crossing, (start + end).abs()) / 2
    return (height * math.log(len(k) / SAE_FROM)).to(widen(flow).dtype).to(flow.device)
