"""Local means: over blocks, and over Gaussian windows."""

import math
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.cache import cached
from ...core.precision import LOG_NEGLIGIBLE, autocasts, full_precision
from ...core.shapes import Size, axes_of, corner, size_of
from ...core.tracing import is_traced
from ..grids.borders import pad_to, surround
from ..grids.domain import Borders, as_domain
from ..interpolation.banded import Border, Kernel, filter_up
from .cosine import separable_filter

BANDED = 200**2  # pixels; on fewer, the calls of a banded filter cost more than it saves
LEAST_SIGMA = 1.5  # pixels; the samples of a narrower Gaussian alias by more than 1e-5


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


def _tent(offsets: Tensor) -> Tensor:
    return (1 - offsets.abs()).clamp_min(0)


def _is_banded(field: Tensor, pixels: int) -> bool:
    """Whether `filter_along` is the quicker way to a result of this size. Graphs keep torch's."""
    return (
        not is_traced()
        and pixels > BANDED
        and field.numel() > 0
        and not autocasts(field.device.type)
    )


def enlarge(field: Tensor, factor: int, size: Size) -> Tensor:
    """Interpolate one value per block linearly to the pixels: the way back from `block_sum`."""
    if factor > 1 and _is_banded(field, math.prod(size)):
        return filter_up(field, Kernel(_tent, 1), factor, size, ["edge"] * len(size))
    if factor > 1:
        mode = "bilinear" if len(size) == 2 else "trilinear"
        field = F.interpolate(field, scale_factor=factor, mode=mode)
    # The blocks of a periodic field may end a pixel short of it.
    return pad_to(field[corner(size)], size, "replicate")


def binomial_blur(field: Tensor, periodic: bool) -> Tensor:
    """The weights ¼, ½, ¼ along each axis: a narrow blur that, unlike a Gaussian's, cannot ring."""
    field = surround(field, periodic)
    for axis in axes_of(field):
        before, middle, after = (field.narrow(axis, i, field.shape[axis] - 2) for i in range(3))
        field = torch.add(before + after, middle, alpha=2)
    return field / 4 ** (field.ndim - 2)


def dilate(chosen: Tensor, margin: int) -> Tensor:
    """True within `margin` pixels, along every axis, of a pixel that is."""
    for axis in axes_of(chosen):
        source, chosen, n = chosen, chosen.clone(), chosen.shape[axis]
        for shift in range(1, min(margin + 1, n)):
            chosen.narrow(axis, shift, n - shift).logical_or_(source.narrow(axis, 0, n - shift))
            chosen.narrow(axis, 0, n - shift).logical_or_(source.narrow(axis, shift, n - shift))
    return chosen


def close(chosen: Tensor, margin: int) -> Tensor:
    """`chosen`, with its holes of up to twice `margin` pixels filled."""
    return ~dilate(~dilate(chosen, margin), margin)


def gaussian(k2: Tensor, sigma: float, extra: Tensor | float = 0.0) -> Tensor:
    """The symbol of a Gaussian blur of `sigma` pixels, from |k|², times exp(-`extra`)."""
    return torch.exp((-(sigma**2) / 2 * k2 - extra).clamp_min(LOG_NEGLIGIBLE))


def _gaussian_line(k: Tensor, sigma: float) -> Tensor:
    return gaussian(k.square(), sigma)


def _gaussian_taps(offsets: Tensor, sigma: float) -> Tensor:
    return (-((offsets / sigma) ** 2) / 2).softmax(1)


@full_precision
def gaussian_blur(field: Tensor, sigma: float, periodic: Borders = False) -> Tensor:
    """By taps where they are few beside the field, yet enough to have a Gaussian's symbol."""
    size = size_of(field)
    reach = math.ceil(sigma * math.sqrt(-2 * math.log(torch.finfo(field.dtype).eps)))
    if not _is_banded(field, math.prod(size)) or sigma < LEAST_SIGMA or 8 * reach > min(size):
        return separable_filter(field, periodic, _gaussian_line, sigma)
    flags = as_domain(periodic, len(size)).periodic
    borders: list[Border] = [n if wraps else "mirror" for n, wraps in zip(size, flags, strict=True)]
    return filter_up(field, Kernel(_gaussian_taps, reach, (sigma,)), 1, size, borders)


@cached
def _block_sizes(size: Size, factor: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    lines = [(n - torch.arange(0, n, factor, device=device)).clamp_max(factor) for n in size]
    return reduce(torch.mul, torch.meshgrid(*lines, indexing="ij"))[None, None].to(dtype)


def block_mean(field: Tensor, factor: int) -> Tensor:
    return block_sum(field, factor) / _block_sizes(
        size_of(field), factor, field.dtype, field.device
    )


def fill_gaps(field: Tensor, known: Tensor) -> Tensor:
    """`field` where `known` is 1, and elsewhere a mean of the nearest known values (push-pull).

    No value leaves their range. A sample of which nothing is known becomes 0.
    """
    if max(size_of(field)) == 1:
        return field
    weights = block_sum(known, 2)
    means = block_sum(field * known, 2) / weights.clamp_min(torch.finfo(field.dtype).tiny)
    return torch.lerp(
        enlarge(fill_gaps(means, weights.clamp_max(1)), 2, size_of(field)), field, known
    )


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
