"""Moving a field between finer and coarser samplings of one torus."""

import math
from functools import partial, reduce

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.dense import is_dense, map_along
from ..core.precision import CPU
from ..core.shapes import Size, axes_of, corner
from ..core.strips import in_strips, is_large
from .borders import pad_to
from .filters import block_sum
from .grid import Torus, vector_grid
from .wavenumbers import axis_wavenumbers, below_nyquist, wavevector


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


@cached
def _shifts(torus: Torus, factor: int, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """For each axis, the symbols that move a field to the centres of a cell's `factor` parts."""
    offsets = (torch.arange(factor, dtype=dtype, device=device)[:, None] + 0.5) / factor - 0.5
    symbols = []
    for k, cell, n in zip(
        axis_wavenumbers(torus, dtype, device), torus.spacing, torus.shape, strict=True
    ):
        symbol = torch.polar(torch.ones_like(k), offsets * cell * k)
        if n % 2 == 0:
            symbol[:, n // 2] = 0
        symbols.append(symbol)
    return symbols


def _interleave(target: Tensor, modes: Tensor, cells: int, shifts: list[Tensor]) -> None:
    """Fill the last len(`shifts`) axes of `target`. The very last is halved, and has `cells`."""
    axis = -len(shifts)
    parts, modes = (
        target.unflatten(axis, (-1, len(shifts[0]))),
        modes.movedim(axis, -1).contiguous(),
    )
    for part, shift in zip(parts.unbind(axis), shifts[0], strict=True):
        if axis == -1:
            part.copy_(torch.fft.irfft(modes * shift, cells)[..., : part.shape[-1]])
        else:
            lines = torch.fft.ifft(modes * shift)[..., : part.shape[axis]]
            _interleave(part, lines.movedim(-1, axis), cells, shifts[1:])


def oversample(spectrum: Tensor, torus: Torus, cover: Size, factor: int) -> Tensor:
    """The field with this spectrum on the first `cover` cells, each cut into `factor` parts a side.

    A small field is filled with shifted copies, whose temporaries are smaller than those of
    `synthesise` and so cost fewer page faults. A large one has strips for that.
    """
    fine_cover = tuple(n * factor for n in cover)
    if spectrum.requires_grad or not spectrum.is_cpu or is_large(spectrum, factor ** len(cover)):
        fine = Torus(torus.period, tuple(n * factor for n in torus.shape))
        return synthesise(spectrum, torus, fine, fine_cover)
    result = spectrum.real.new_empty(*spectrum.shape[:2], *fine_cover)
    _interleave(
        result, spectrum, torus.shape[-1], _shifts(torus, factor, result.dtype, result.device)
    )
    return result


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
    factor = source.shape[0] // target.shape[0]
    if source.shape == tuple(n * factor for n in target.shape):
        return pad_to(block_sum(field, factor) / factor ** len(source.shape), target.shape)
    for axis, n, cells in zip(axes_of(field), source.shape, target.shape, strict=True):
        index, weight = _windows(n, cells, field.shape[axis], field.dtype, field.device)
        shape = (-1, *[1] * (-1 - axis))
        taps = (
            field.index_select(axis, i) * w.view(shape) for i, w in zip(index, weight, strict=True)
        )
        field = reduce(torch.Tensor.add_, taps)
    return field
