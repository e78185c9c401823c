"""Resampling of images at displaced positions."""

import math
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from .cosine import DENSE_LENGTH, mirrored_matrix, multiply_along
from .filters import surround
from .grids import CPU, Size, axes_of, pixel_grid, size_of, vector_grid
from .runtime import cached, full_precision
from .spectral import filter_field

MARGIN = 2  # a cubic spline reaches this far past the last pixel


@cached
def _prefilter(size: Size, periodic: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    turn = 2 * math.pi if periodic else math.pi
    k = vector_grid([torch.arange(n, dtype=dtype, device=device) * (turn / n) for n in size])
    symbol = (3 / (2 + k.cos())).prod(0)
    return symbol[..., : size[-1] // 2 + 1] if periodic else symbol


@cached
def _inverse_sampling(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return mirrored_matrix(_prefilter((1, n), False, torch.float64, CPU)[0], dtype, device)


@full_precision
def spline_coefficients(image: Tensor, periodic: bool = False) -> Tensor:
    """The weights of the cubic B-splines that pass through the pixels."""
    if not periodic and max(size_of(image)) <= DENSE_LENGTH:
        for axis in axes_of(image):
            matrix = _inverse_sampling(image.shape[axis], image.dtype, image.device)
            image = multiply_along(matrix, image, axis)
        return image
    symbol = _prefilter(size_of(image), periodic, image.dtype, image.device)
    return filter_field(image, symbol, periodic)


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
