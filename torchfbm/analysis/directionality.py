"""How one-directional a field is, from its Riesz transform (Olhede, Ramírez and Schreier)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.arrays import as_tensor
from ..core.checks import check_finite
from ..core.shapes import sample_mean, size_of
from ..images.contrast import unit_range
from ..ops.grids.borders import taper
from ..ops.grids.domain import Borders, Periodic, Spacing, as_domain, domain_of
from ..ops.spectral.fourier import riesz_transform, squared_magnitude, to_fourier
from ..ops.spectral.wavenumbers import (
    below_nyquist,
    mode_count,
    squared_wavenumber,
    unit_wavevector,
)

HANN_CORRELATION = 35 / 18  # how many neighbouring modes a Hann window ties together, per axis


@dataclass(frozen=True, kw_only=True)
class Directionality:
    """What `unidirectionality` returns. Each has one value per sample, or per pixel for a map.

    Attributes:
        measure: 1 for a field that varies along one direction only, and 0 for an isotropic one.
        direction: the angle of that variation, across any stripes, in radians from x towards y and
            between -π/2 and π/2.
    """

    measure: Tensor
    direction: Tensor


def _as_batch(field: Any) -> tuple[Tensor, bool]:
    given = as_tensor(field, "field")
    if not 2 <= given.ndim <= 4 or min(given.shape[-2:]) < 4 or not given.numel():
        raise ValueError(
            "field must have shape (H, W), (B, H, W) or (B, C, H, W), with sides of 4 or more, "
            f"got {tuple(given.shape)}"
        )
    check_finite(given, "field", "fill the gaps first, for example with torchfbm.restore")
    batch = given.reshape(1 if given.ndim == 2 else len(given), -1, *given.shape[-2:])
    if not (batch.amax((2, 3)) > batch.amin((2, 3))).any(1).all():
        raise ValueError("field is constant, so it has no direction; give an image with texture")
    return unit_range(batch), given.ndim == 2


def _from_moments(difference: Tensor, mixed: Tensor, total: Tensor) -> Directionality:
    """From the Riesz transforms' gg - hh, 2 gh and gg + hh."""
    measure = (torch.hypot(difference, mixed) / total.clamp_min(1e-30)).clamp_max(1)
    return Directionality(measure=measure, direction=torch.atan2(mixed, difference) / 2)


def whole_field(field: Tensor, borders: Borders) -> tuple[Directionality, Tensor]:
    """Each sample's directionality, and the RMS measure of an isotropic field of its spectrum."""
    size, like = size_of(field), (field.dtype, field.device)
    domain = as_domain(borders, 2)
    window, torus = taper(size, 0.5, *like, domain), domain.torus(size)
    field = (field - (field * window).sum((2, 3), keepdim=True) / window.sum()) * window
    (x, y), count = unit_wavevector(torus, *like).real, mode_count(size, *like)
    directed = below_nyquist(size, size, *like) * (squared_wavenumber(torus, *like) > 0)
    power = squared_magnitude(to_fourier(field)).sum(1) * directed
    moments = [(power * count * f).sum((1, 2)) for f in (x * x - y * y, 2 * x * y, 1.0)]
    chance = (power.square() * count).sum((1, 2)) * HANN_CORRELATION ** domain.periodic.count(False)
    return _from_moments(*moments), chance.sqrt() / moments[2].clamp_min(1e-30)


def sliding_window(field: Tensor, window: int, borders: Borders) -> Directionality:
    """The field is transformed whole, so the windows' own edges add no error."""
    g, h = riesz_transform(field, borders).unbind(2)
    moments = torch.stack([g * g - h * h, 2 * g * h, g * g + h * h], 1).sum(2)
    sides, (along_y, along_x) = [window // 2, (window - 1) // 2], as_domain(borders, 2).periodic
    for kernel, margins, periodic in (
        ((window, 1), [0, 0, *sides], along_y),
        ((1, window), [*sides, 0, 0], along_x),
    ):
        moments = F.pad(moments, margins, "circular" if periodic else "constant")
        moments = F.avg_pool2d(moments, kernel, stride=1)
    difference, mixed, total = moments.unbind(1)
    return _from_moments(difference, mixed, total + 1e-4 * sample_mean(total))


def unidirectionality(
    field: Any, *, periodic: Periodic = False, spacing: Spacing = None, window: int | None = None
) -> Directionality:
    r"""Measure how far a field varies along one direction only, as stripes do.

    With the eigenvalues :math:`\lambda_1 \ge \lambda_2` of the covariance of its two Riesz
    transforms, the measure is

    .. math:: \frac{\lambda_1 - \lambda_2}{\lambda_1 + \lambda_2}

    Args:
        field: a tensor or array, `(H, W)`, `(B, H, W)` or `(B, C, H, W)`. Channels are pooled.
        periodic: whether it wraps round: one flag, or one per axis as x, y. True gives the
            estimator of Olhede, Ramírez and Schreier. Otherwise a Hann window removes the error
            that the borders cause.
        spacing: the cell size: one number, or one per axis as x, y.
        window: the side in pixels of a sliding square, to get a map.

    Returns:
        An `analysis.Directionality` with one value per sample; or with `window`, a map of shape
        `(H, W)` or `(B, H, W)`.

    Example:
        >>> import torch, torchfbm
        >>> stripes = torch.arange(64.0).cos().expand(64, 64)
        >>> round(torchfbm.unidirectionality(stripes).measure.item(), 1)
        1.0
    """
    (batch, single), domain = _as_batch(field), domain_of(2, periodic, spacing)
    if window is None:
        result = whole_field(batch, domain)[0]
    elif 2 <= window <= min(size_of(batch)):
        result = sliding_window(batch, window, domain)
    else:
        raise ValueError(f"window must be from 2 to {min(size_of(batch))} pixels, got {window}")
    return (
        Directionality(measure=result.measure[0], direction=result.direction[0])
        if single
        else result
    )


def expected_shortfall(frequency: float, size: int) -> float:
    """The mean of 1 - measure for a random plane wave of `frequency` cycles a pixel (theorem 3)."""
    return (4 / math.pi**2 * (1 / frequency - 1) - 4 / 9 * frequency + 1 / 3) / size


def is_unidirectional(field: Any, lowest_frequency: float, false_alarm: float = 0.1) -> Tensor:
    r"""Test whether a field varies along one direction only (Olhede, Ramírez and Schreier).

    A finite frame keeps even such a field's `unidirectionality` below 1, on average by at most δ,
    which their theorem 3 gives. The field passes if

    .. math:: \text{measure} \ge 1 - \delta / \text{false alarm}

    Args:
        field: a tensor or array, `(H, W)`, `(B, H, W)` or `(B, C, H, W)`, with square pixels.
        lowest_frequency: the frequency below which the field has no power, in cycles a pixel.
        false_alarm: the largest probability with which a unidirectional field may be rejected.

    Returns:
        One boolean, or `(B,)` for a batch.
    """
    if not 0 < lowest_frequency <= 0.5 or not 0 < false_alarm < 1:
        raise ValueError(
            "lowest_frequency must lie in (0, 0.5] and false_alarm in (0, 1), "
            f"got {lowest_frequency} and {false_alarm}"
        )
    measure = unidirectionality(field, periodic=True).measure
    shortfall = expected_shortfall(lowest_frequency, min(np.shape(field)[-2:]))
    if shortfall >= false_alarm:
        raise ValueError(
            f"at this size every field would pass; false_alarm must be above {shortfall:.3g}, "
            "or use a larger field"
        )
    return measure >= 1 - shortfall / false_alarm
