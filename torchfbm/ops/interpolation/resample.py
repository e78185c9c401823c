"""Moving a field between finer and coarser samplings of one torus."""

import math
from functools import partial, reduce

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.dense import is_dense, map_along
from ...core.precision import CPU
from ...core.shapes import Size, axes_of, corner
from ...core.strips import in_strips, is_large
from ..grids.borders import pad_to
from ..grids.torus import Torus, vector_grid
from ..spectral.filters import block_sum
from ..spectral.wavenumbers import axis_wavenumbers, below_nyquist, wavevector
from .banded import Kernel, filter_down, filter_up, taps_of


@cached
def _transfer(source: Torus, target: Torus, dtype: torch.dtype, device: torch.device) -> Tensor:
    """What the shared modes are multiplied by: a shift between cell centres, and a scale."""
    shared = tuple(map(min, source.shape, target.shape))
    k = vector_grid(axis_wavenumbers(Torus(source.period, shared), dtype, device)).flip(0)
    phase = sum(
        component * (after - before) / 2
        for component, before, after in zip(k, source.spacing, target.spacing, strict=True)
    )
    scale = math.prod(target.shape) / math.prod(source.shape)
    return torch.polar(below_nyquist(shared, shared, dtype, device) * scale, torch.as_tensor(phase))


def _resize_axis(spectrum: Tensor, axis: int, n: int) -> Tensor:
    """Cut or zero-pad the highest frequencies of a full (not halved) axis."""
    have = spectrum.shape[axis]
    if have == n:
        return spectrum
    kept = min(have, n)
    gap = list(spectrum.shape)
    gap[axis] = n - kept
    positive = spectrum.narrow(axis, 0, (kept + 1) // 2)
    negative = spectrum.narrow(axis, have - kept // 2, kept // 2)
    return torch.cat([positive, spectrum.new_zeros(gap), negative], axis)


def restrict(spectrum: Tensor, source: Torus, target: Torus) -> Tensor:
    """The modes that both samplings hold, phased and scaled for `target`."""
    shared = tuple(map(min, source.shape, target.shape))
    spectrum = spectrum[..., : shared[-1] // 2 + 1]
    for axis in axes_of(spectrum)[:-1]:
        spectrum = _resize_axis(spectrum, axis, shared[axis])
    return spectrum * _transfer(source, target, spectrum.real.dtype, spectrum.device)


def synthesise(spectrum: Tensor, source: Torus, target: Torus, cover: Size | None = None) -> Tensor:
    """The field with this spectrum, sampled on `target`'s first `cover` cells.

    The axes are transformed one by one, so that no FFT runs over padding alone.
    """
    cover = cover or target.shape
    if source != target:
        spectrum = restrict(spectrum, source, target)

    def invert(axis: int, modes: Tensor) -> Tensor:
        if axis == -1:
            return torch.fft.irfft(modes, target.shape[-1])[..., : cover[-1]]
        lines = torch.fft.ifft(_resize_axis(modes, axis, target.shape[axis]), dim=axis)
        return lines.narrow(axis, 0, cover[axis])

    for axis in axes_of(spectrum):
        growth = target.shape[axis] / spectrum.shape[axis] / (2 if axis == -1 else 1)
        spectrum = in_strips(partial(invert, axis), spectrum, axis, growth)
    return spectrum


def _resample_last(x: Tensor, period: int, cells: int, new_cells: int, cover: int) -> Tensor:
    source, target = Torus((period,), (cells,)), Torus((period,), (new_cells,))
    spectrum = torch.fft.rfft(x, cells)[..., : min(cells, new_cells) // 2 + 1]
    spectrum = spectrum * _transfer(source, target, x.dtype, x.device)
    return torch.fft.irfft(spectrum, new_cells)[..., :cover]


def resample(field: Tensor, source: Torus, target: Torus, cover: Size | None = None) -> Tensor:
    """Fourier interpolation, or its transpose (a local mean) when `target` is the coarser.

    A `field` that covers part of `source` counts as zero on the rest.
    """
    cover = cover or target.shape
    if source == target:
        return pad_to(field, source.shape)[corner(cover)]
    if not (is_dense(max(map(min, source.shape, target.shape)), "resampling") or is_large(field)):
        spectrum = torch.fft.rfftn(field, source.shape, dim=axes_of(field))
        return synthesise(spectrum, source, target, cover)
    for axis in axes_of(field):
        lengths = source.period[axis], source.shape[axis], target.shape[axis], cover[axis]
        field = map_along(_resample_last, field, axis, *lengths)
    return field


def _meyer(offsets: Tensor) -> Tensor:
    """Meyer's scaling function. Its shifts are orthonormal, so white noise stays white."""

    def symbol(k: Tensor) -> Tensor:
        t = (1.5 * k / math.pi - 1).clamp(0, 1)
        return torch.cos(math.pi / 2 * t * t * (3 - 2 * t))

    return taps_of(symbol, offsets)


MEYER = Kernel(_meyer, reach=6)
FEW_CELLS = 128  # a side, up to which the exact way is as quick


def whole_factor(fine: Torus, coarse: Torus) -> int | None:
    """How many `fine` cells a `coarse` one holds a side, if that is one whole number."""
    factor = fine.shape[0] // coarse.shape[0]
    return factor if fine.shape == tuple(n * factor for n in coarse.shape) else None


def resample_locally(
    field: Tensor, source: Torus, target: Torus, cover: Size | None = None
) -> Tensor:
    """A quicker `resample`, by a short filter wherever the cells are many and divide.

    It is good to 1% of a wave's height up to two thirds of the coarse cells' Nyquist wavenumber.
    Shorter waves lose some height to their aliases.
    """
    cover = cover or target.shape
    if source != target and max(map(min, source.shape, target.shape)) > FEW_CELLS:
        if factor := whole_factor(target, source):
            return filter_up(field, MEYER, factor, cover, source.shape)
        if factor := whole_factor(source, target):
            return filter_down(field, MEYER, factor, cover, source.shape)
    return resample(field, source, target, cover)


def _derivative_last(x: Tensor, period: int, cover: int) -> Tensor:
    cells = x.shape[-1]
    (k,) = wavevector(Torus((period,), (cells,)), x.dtype, x.device)
    return torch.fft.irfft(torch.fft.rfft(x) * (1j * k), cells)[..., :cover]


def derivative(field: Tensor, axis: int, torus: Torus, cover: Size) -> Tensor:
    """The spectral derivative along an axis, per pixel, on the first `cover` cells."""
    lines = list(cover)
    lines[axis] = torus.shape[axis]
    options = torus.period[axis], cover[axis]
    return map_along(_derivative_last, field[corner(lines)], axis, *options, kind="resampling")


@cached
def _windows(
    n: int, cells: int, held: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The points that each of `cells` overlaps among `n`, and their weights, (taps, cells).

    Points from `held` on are zero. This is adaptive pooling, which Apple's GPUs refuse unless the
    sizes divide.
    """
    edges = torch.arange(cells + 1, device=CPU) * n
    start, stop = edges[:-1] // cells, -(-edges[1:] // cells)
    index = start + torch.arange(int((stop - start).max()), device=CPU)[:, None]
    weight = (index < stop.clamp_max(held)).double() / (stop - start)
    return index.clamp_max(held - 1).to(device), weight.to(dtype).to(device)


def pool(field: Tensor, source: Torus, target: Torus) -> Tensor:
    """Means over the cells of `target`, of a field that is zero on the rest of `source`."""
    if factor := whole_factor(source, target):
        return pad_to(block_sum(field, factor) / factor ** len(source.shape), target.shape)
    for axis, n, cells in zip(axes_of(field), source.shape, target.shape, strict=True):
        index, weight = _windows(n, cells, field.shape[axis], field.dtype, field.device)
        shape = (-1, *[1] * (-1 - axis))
        taps = (
            field.index_select(axis, i) * w.view(shape) for i, w in zip(index, weight, strict=True)
        )
        field = reduce(torch.Tensor.add_, taps)
    return field
