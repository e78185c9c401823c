"""The square (Mallat) wavelet transform in 2D, on pytorch-wavelets' filter banks.

Coefficients have the field's shape: the approximation in the top left corner, and each scale's
three details around it, as `pywt.coeffs_to_array` lays them out.
"""

from typing import Any

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.precision import full_precision
from ...core.shapes import Size, size_of
from .filter_banks import load_pytorch_wavelets
from .transform import Filters


def _banks() -> Any:
    load_pytorch_wavelets()
    from pytorch_wavelets.dwt import lowlevel

    return lowlevel


def depth(size: Size) -> int:
    """How often both sides can be halved."""
    levels = min((n & -n).bit_length() - 1 for n in size)
    if len(size) != 2 or levels < 1:
        raise ValueError(
            f"the square wavelet transform takes 2D fields with even sides, got size {size}; "
            "crop or pad to multiples of 16 or more, since each factor of 2 is one scale"
        )
    return levels


@cached
def _taps(filters: Filters, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    low, high = torch.tensor(filters, dtype=dtype, device=device)
    return [taps.reshape(shape) for shape in ((1, 1, -1, 1), (1, 1, 1, -1)) for taps in (low, high)]


def _tiled(x: Tensor, least: int) -> Tensor:
    """`x` repeated to `least` a side: the library wraps round once only, which fails on less."""
    return x.repeat(1, 1, *(-(-least // n) for n in size_of(x)))


@full_precision
def mallat_transform(field: Tensor, filters: Filters) -> Tensor:
    taps, result = _taps(filters, field.dtype, field.device), torch.empty_like(field)
    for _ in range(depth(size_of(field))):
        h, w = (n // 2 for n in size_of(field))
        bands = _banks().afb2d(_tiled(field, len(filters[0])), taps, "periodization")
        field, below, beside, across = bands[..., :h, :w].unflatten(1, (-1, 4)).unbind(2)
        result[..., h : 2 * h, :w], result[..., :h, w : 2 * w] = below, beside
        result[..., h : 2 * h, w : 2 * w] = across
    result[..., :h, :w] = field
    return result


@full_precision
def inverse_mallat_transform(d: Tensor, filters: Filters) -> Tensor:
    taps, levels = _taps(filters, d.dtype, d.device), depth(size_of(d))
    h, w = (n >> levels for n in size_of(d))
    field = d[..., :h, :w]
    for _ in range(levels):
        details = d[..., h : 2 * h, :w], d[..., :h, w : 2 * w], d[..., h : 2 * h, w : 2 * w]
        bands = [_tiled(band, len(filters[0]) // 2) for band in (field, *details)]
        h, w = 2 * h, 2 * w
        field = _banks().sfb2d(*bands, taps, "periodization")[..., :h, :w]
    return field


@cached
def band_sides(size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """2^j for each coefficient: how many wavelets of its scale span the field's longer side."""
    sides = torch.empty(size, dtype=dtype, device=device)
    for level in range(depth(size)):
        sides[: size[0] >> level, : size[1] >> level] = max(size) >> (level + 1)
    return sides
