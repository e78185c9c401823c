"""Local means: over blocks, and over Gaussian windows."""

import math
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.cache import cached
from ..core.precision import LOG_NEGLIGIBLE, full_precision
from ..core.shapes import Size, axes_of, corner, size_of
from .borders import pad_to
from .cosine import separable_filter


def block_sum(field: Tensor, factor: int) -> Tensor:
    """Sums over blocks of `factor` pixels a side; the last blocks may be partial."""
    if factor == 1:
        return field
    field = pad_to(field, tuple(-(-n // factor) * factor for n in size_of(field)))
    for axis in axes_of(field):
        # Adding strided views is several times faster than a sum over a short axis.
        blocks = field.unflatten(axis, (-1, factor))
        field = reduce(torch.add, blocks.unbind(axis)) if factor <= 4 else blocks.sum(axis)
    return field


def enlarge(field: Tensor, factor: int, size: Size) -> Tensor:
    """Interpolate one value per block linearly to the pixels: the way back from `block_sum`."""
    if factor > 1:
        mode = "bilinear" if len(size) == 2 else "trilinear"
        field = F.interpolate(field, scale_factor=factor, mode=mode)
    # The blocks of a periodic field may end a pixel short of it.
    return pad_to(field[corner(size)], size, "replicate")


def gaussian(k2: Tensor, sigma: float, extra: Tensor | float = 0.0) -> Tensor:
    """The symbol of a Gaussian blur of `sigma` pixels, from |k|², times exp(-`extra`)."""
    return torch.exp((-(sigma**2) / 2 * k2 - extra).clamp_min(LOG_NEGLIGIBLE))


def _gaussian_line(k: Tensor, sigma: float) -> Tensor:
    return gaussian(k.square(), sigma)


@full_precision
def gaussian_blur(field: Tensor, sigma: float, periodic: bool = False) -> Tensor:
    return separable_filter(field, periodic, _gaussian_line, sigma)


@cached
def _block_sizes(size: Size, factor: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return block_sum(torch.ones(1, 1, *size, dtype=dtype, device=device), factor)


def local_mean(
    field: Tensor, weights: Tensor | None, sigma: float, periodic: bool = False
) -> Tensor:
    """The weighted mean over a Gaussian window, computed on blocks of about `sigma` / 2."""
    factor = 2 ** max(int(math.log2(sigma / 2)), 0)
    if weights is None:
        total = block_sum(field, factor)
        count = _block_sizes(size_of(field), factor, field.dtype, field.device)
    else:
        total, count = block_sum(field * weights, factor), block_sum(weights, factor)
    count = count.expand(len(total), 1, *size_of(total))
    blurred = gaussian_blur(torch.cat([total, count], 1), sigma / factor, periodic)
    floor = 1e-3 * factor ** (field.ndim - 2)
    return enlarge(blurred[:, :-1] / blurred[:, -1:].clamp_min(floor), factor, size_of(field))
