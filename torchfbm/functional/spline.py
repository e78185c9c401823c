"""Resampling of images at displaced positions."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .cosine import separable_filter
from .cubic import cubic_lookup
from .filters import surround
from .grids import pixel_grid, size_of
from .runtime import as_common_float, full_precision

MARGIN = 2  # a cubic spline reaches this far past the last pixel


def _prefilter(k: Tensor) -> Tensor:
    return 3 / (2 + k.cos())


@full_precision
def spline_coefficients(image: Tensor, periodic: bool = False) -> Tensor:
    """The weights of the cubic B-splines that pass through the pixels."""
    return separable_filter(image, periodic, _prefilter)


def extent(field: Tensor) -> Tensor:
    """The field's size as a (1, d, 1, ...) vector, in the order x, y, z."""
    return field.new_tensor(size_of(field)[::-1]).reshape(1, -1, *[1] * (field.ndim - 2))


def positions(flow: Tensor, share: float = 1) -> Tensor:
    """x + share · flow(x)."""
    return pixel_grid(size_of(flow), flow.dtype, flow.device).add(flow, alpha=share)


def inside(position: Tensor, field: Tensor) -> Tensor:
    """Which positions, (B, d, ...), lie between the field's first and last pixels."""
    clearance = torch.minimum(position, extent(field) - 1 - position)
    return clearance.amin(1, keepdim=True) >= 0


def _confine(values: Tensor, position: Tensor, periodic: bool) -> tuple[Tensor, list[Tensor]]:
    """Give `values` a margin, and move each coordinate to its twin or nearest point within.

    An infinite coordinate turns to NaN. hardtanh is clamp with a quicker backward pass.
    """
    coordinates = []
    for x, n in zip(position.unbind(1), reversed(size_of(values)), strict=True):
        if periodic:
            x = x - n * (x.detach() / n).floor()
        else:
            x = F.hardtanh(x, 0, n - 1) + 0 * x.detach()
        coordinates.append(x + MARGIN)
    return surround(values, periodic, MARGIN), coordinates


@full_precision
def sample_linear(image: Tensor, position: Tensor, periodic: bool = False) -> Tensor:
    """Multilinear interpolation at `position`, (B, d, ...), in pixels."""
    values, at = _confine(image, position, periodic)
    unit = [x * (2 / (n - 1)) - 1 for x, n in zip(at, reversed(size_of(values)), strict=True)]
    result = F.grid_sample(values, torch.stack(unit, 1).movedim(1, -1), align_corners=True)
    # grid_sample reads a NaN position as some pixel.
    return result + 0 * position.detach().sum(1, keepdim=True)


@full_precision
def sample_spline(coefficients: Tensor, position: Tensor, periodic: bool = False) -> Tensor:
    """The cubic B-spline with these coefficients at `position`, (B, d, ...), in pixels."""
    return cubic_lookup(*_confine(coefficients, position, periodic))


def sample(image: Tensor, position: Tensor, mode: str, periodic: bool) -> Tensor:
    """The image at `position`. Beyond the border of a non-periodic one its edge values continue."""
    if mode == "bilinear":
        return sample_linear(image, position, periodic)
    return sample_spline(spline_coefficients(image, periodic), position, periodic)


@full_precision
def warp(image: Tensor, flow: Tensor, mode: str = "cubic", periodic: bool = False) -> Tensor:
    """image(x + flow(x))."""
    image, flow = as_common_float(image, flow)
    return sample(image, positions(flow), mode, periodic)
