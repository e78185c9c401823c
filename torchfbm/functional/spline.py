"""Resampling of images at displaced positions."""

from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from .cosine import separable_filter
from .filters import surround
from .grids import pixel_grid, size_of
from .runtime import full_precision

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


def positions(flow: Tensor) -> Tensor:
    """x + flow(x)."""
    return pixel_grid(size_of(flow), flow.dtype, flow.device) + flow


def inside(position: Tensor, field: Tensor) -> Tensor:
    """Which positions, (B, d, ...), lie between the field's first and last pixels."""
    clearance = torch.minimum(position, extent(field) - 1 - position)
    return clearance.amin(1, keepdim=True) >= 0


def _confine(values: Tensor, position: Tensor, periodic: bool) -> tuple[Tensor, list[Tensor]]:
    """Give `values` a margin, and move each coordinate to its twin or nearest point within."""
    coordinates = []
    for x, n in zip(position.unbind(1), reversed(size_of(values)), strict=True):
        x = x - n * (x.detach() / n).floor() if periodic else x.clamp(0, n - 1)
        coordinates.append(x + MARGIN)
    return surround(values, periodic, MARGIN), coordinates


def _spoil(result: Tensor, position: Tensor) -> Tensor:
    """NaN where the position is not finite, which grid_sample would read as some pixel."""
    return result + 0 * position.detach().sum(1, keepdim=True)


def _lookup(values: Tensor, coordinates: list[Tensor]) -> Tensor:
    grid = torch.stack(coordinates, 1).movedim(1, -1)
    return F.grid_sample(values, grid, padding_mode="zeros", align_corners=True)


@full_precision
def sample_linear(image: Tensor, position: Tensor, periodic: bool = False) -> Tensor:
    """Multilinear interpolation at `position`, (B, d, ...), in pixels."""
    values, at = _confine(image, position, periodic)
    unit = [x * (2 / (n - 1)) - 1 for x, n in zip(at, reversed(size_of(values)), strict=True)]
    return _spoil(_lookup(values, unit), position)


@full_precision
def sample_spline(coefficients: Tensor, position: Tensor, periodic: bool = False) -> Tensor:
    """The cubic B-spline with these coefficients at `position`, (B, d, ...), in pixels.

    Neighbouring B-spline weights are positive, so each pair of taps is one linear lookup
    (Sigg and Hadwiger, 2005): 2^d calls of grid_sample stand for 4^d gathers.
    """
    values, at = _confine(coefficients, position, periodic)
    shares, taps = [], []
    for coordinate, n in zip(at, reversed(size_of(values)), strict=True):
        cell = coordinate.detach().floor()
        t = coordinate - cell
        s = 1 - t
        t3 = t * t * t
        high = torch.addcmul(t, t, t).add(t3, alpha=-2 / 3) / 2 + 1 / 6
        scale = 2 / (n - 1)
        origin = cell * scale - 1
        below = torch.addcdiv(origin, s * s * s, 1 - high, value=-scale / 6)
        above = torch.addcdiv(origin + scale, t3, high, value=scale / 6)
        shares.append(high[:, None])
        taps.append((below, above))
    parts = [_lookup(values, list(coordinates)) for coordinates in product(*taps)]
    for share in reversed(shares):
        parts = [torch.lerp(a, b, share) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return _spoil(parts[0], position)


@full_precision
def warp(image: Tensor, flow: Tensor, mode: str = "cubic", periodic: bool = False) -> Tensor:
    """image(x + flow(x)). Beyond the border of a non-periodic image its edge values continue."""
    dtype = torch.promote_types(image.dtype, flow.dtype)
    image, flow = image.to(dtype), flow.to(dtype)
    if mode == "bilinear":
        return sample_linear(image, positions(flow), periodic)
    return sample_spline(spline_coefficients(image, periodic), positions(flow), periodic)
