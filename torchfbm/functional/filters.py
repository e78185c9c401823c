"""Local filters in pixel space: pooling, blurring and derivatives."""

import math
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from .cosine import separable_filter
from .grids import Size, axes_of, corner, size_of
from .runtime import cached, full_precision

FADE = 8  # cells over which an image fades out beyond its border


def pad_to(field: Tensor, size: Size, mode: str = "constant") -> Tensor:
    """Extend the far end of each axis to `size`."""
    extra = [n - have for n, have in zip(size, size_of(field), strict=True)]
    if not any(extra):
        return field
    return F.pad(field, [side for n in reversed(extra) for side in (0, n)], mode)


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


def _gaussian(k: Tensor, sigma: float) -> Tensor:
    return torch.exp((-(sigma**2) / 2 * k.square()).clamp_min(-30))


@full_precision
def gaussian_blur(field: Tensor, sigma: float, periodic: bool = False) -> Tensor:
    return separable_filter(field, periodic, _gaussian, sigma)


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


def shifted(field: Tensor, *steps: tuple[int, int], margin: int = 1) -> Tensor:
    """A view of `field` less a `margin`, moved by each (axis, offset) of `steps`."""
    index = [slice(margin, n - margin) for n in size_of(field)]
    for axis, offset in steps:
        index[axis] = slice(index[axis].start + offset, index[axis].stop + offset)
    return field[(slice(None), slice(None), *index)]


def surround(field: Tensor, periodic: bool, margin: int = 1) -> Tensor:
    """Add a margin that continues the field: wrapped round, or with its edge values."""
    return F.pad(field, [margin] * 2 * (field.ndim - 2), "circular" if periodic else "replicate")


def taper(size: Size, edge: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A Tukey window that rises over the share `edge` of each axis."""
    window = torch.ones((), dtype=dtype, device=device)
    for n in size:
        x = (torch.arange(n, dtype=dtype, device=device) + 0.5) / n
        rise = (torch.minimum(x, 1 - x) / edge).clamp_max(1)
        window = window[..., None] * torch.sin(math.pi / 2 * rise) ** 2
    return window


@cached
def _fade(reach: int, axis: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    ramp = torch.arange(1, reach + 1, dtype=dtype, device=device) / (reach + 1)
    return torch.cos(math.pi / 2 * ramp).square().reshape(-1, *[1] * (-1 - axis))


def fade_out(field: Tensor, size: Size, width: int = FADE) -> Tensor:
    """Extend `field` to a torus of `size`: mirrored at each border, and fading to zero."""
    if size_of(field) == size:
        return field
    result = pad_to(field, size)
    for axis, n, period in zip(axes_of(field), size_of(field), size, strict=True):
        reach = min(width, n, (period - n) // 2)
        fade = _fade(reach, axis, field.dtype, field.device)
        after = result.narrow(axis, n - reach, reach).flip(axis) * fade
        before = (result.narrow(axis, 0, reach) * fade).flip(axis)
        result.narrow(axis, n, reach).copy_(after)
        result.narrow(axis, period - reach, reach).copy_(before)
    return result


def sample_mean(field: Tensor) -> Tensor:
    """The mean of each sample, shaped to broadcast against `field`."""
    return field.mean(tuple(range(1, field.ndim)), keepdim=True)


def channel_mean(field: Tensor) -> Tensor:
    """The mean over axis 1, which is dropped. A single channel costs nothing."""
    return field[:, 0] if field.shape[1] == 1 else field.mean(1)


def unit_range(frames: Tensor) -> Tensor:
    """Each frame scaled to [0, 1]; a blank one becomes exactly 0."""
    axes = tuple(range(1, frames.ndim))
    low, high = frames.detach().amin(axes, keepdim=True), frames.detach().amax(axes, keepdim=True)
    return (frames - low) / torch.where(high > low, high - low, 1)


def standardise(frames: Tensor) -> Tensor:
    """Each frame with zero mean and unit variance; a blank one stays blank."""
    scale = sample_mean(frames.detach().abs()).clamp_min(1e-30)
    centred = (frames - sample_mean(frames)) / scale
    return centred * (sample_mean(centred.square()) + 1e-9).rsqrt()
