"""Resampling of images at displaced positions."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.precision import full_precision
from ...core.shapes import size_of
from ..grids.borders import surround
from ..grids.domain import Borders, as_domain
from ..spectral.cosine import separable_filter
from .cubic import cubic_lookup
from .lookup import linear_lookup

MARGIN = 2  # a cubic spline reaches this far past the last pixel


def _prefilter(k: Tensor) -> Tensor:
    return 3 / (2 + k.cos())


@full_precision
def spline_coefficients(image: Tensor, periodic: Borders = False) -> Tensor:
    """The weights of the cubic B-splines that pass through the pixels."""
    return separable_filter(image, periodic, _prefilter)


def _confine(values: Tensor, position: Tensor, periodic: Borders) -> tuple[Tensor, list[Tensor]]:
    """Give `values` a margin, and move each coordinate to its twin or nearest point within.

    An infinite coordinate turns to NaN. hardtanh is clamp with a quicker backward pass.
    """
    coordinates = []
    flags = as_domain(periodic, values.ndim - 2).periodic[::-1]
    for x, n, wraps in zip(position.unbind(1), size_of(values)[::-1], flags, strict=True):
        x = x - n * (x.detach() / n).floor() if wraps else F.hardtanh(x, 0, n - 1) + 0 * x.detach()
        coordinates.append(x + MARGIN)
    return surround(values, periodic, MARGIN), coordinates


@full_precision
def sample_linear(image: Tensor, position: Tensor, periodic: Borders = False) -> Tensor:
    """Multilinear interpolation at `position`, (B, d, ...), in pixels."""
    values, at = _confine(image, position, periodic)
    unit = [x * (2 / (n - 1)) - 1 for x, n in zip(at, reversed(size_of(values)), strict=True)]
    result = linear_lookup(values, torch.stack(unit, 1).movedim(1, -1))
    # grid_sample reads a NaN position as some pixel.
    return result + 0 * position.detach().sum(1, keepdim=True)


@full_precision
def sample_spline(coefficients: Tensor, position: Tensor, periodic: Borders = False) -> Tensor:
    """The cubic B-spline with these coefficients at `position`, (B, d, ...), in pixels."""
    return cubic_lookup(*_confine(coefficients, position, periodic))


def sample(image: Tensor, position: Tensor, mode: str, periodic: Borders) -> Tensor:
    """The image at `position`. Beyond the border of a non-periodic one its edge values continue."""
    if mode == "bilinear":
        return sample_linear(image, position, periodic)
    return sample_spline(spline_coefficients(image, periodic), position, periodic)
