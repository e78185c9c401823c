"""Operators that are diagonal in Fourier space."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.precision import full_precision
from ..core.shapes import Size, axes_of, corner, size_of
from ..core.strips import in_strips, is_large
from .cosine import dct, idct
from .grid import Torus
from .wavenumbers import cosine_squared_wavenumber, squared_wavenumber, wavevector


def to_fourier(field: Tensor) -> Tensor:
    return torch.fft.rfftn(field, dim=axes_of(field))


def from_fourier(spectrum: Tensor, size: Size) -> Tensor:
    """The inverse of `to_fourier`, over the last len(size) axes."""
    axes = range(-len(size), 0)
    if not is_large(spectrum):
        return torch.fft.irfftn(spectrum, size, dim=tuple(axes))
    for axis in axes:
        invert = torch.fft.irfft if axis == -1 else torch.fft.ifft
        spectrum = in_strips(partial(invert, n=size[axis], dim=axis), spectrum, axis)
    return spectrum


def squared_magnitude(spectrum: Tensor) -> Tensor:
    real, imaginary = torch.view_as_real(spectrum.resolve_conj()).square().unbind(-1)
    return real + imaginary


def power(k2: Tensor, order: float | Tensor) -> Tensor:
    """|k|^(2·order) from |k|², and zero at k = 0 whatever the order."""
    return torch.where(k2 > 0, torch.where(k2 > 0, k2, 1) ** order, 0)


def mode_wavenumbers(field: Tensor, periodic: bool) -> Tensor:
    """|k|² of the modes that `filter_field` splits `field` into."""
    size, like = size_of(field), (field.dtype, field.device)
    if periodic:
        return squared_wavenumber(Torus.of(size), *like)
    return cosine_squared_wavenumber(size, *like)


def filter_field(field: Tensor, symbol: Tensor, periodic: bool) -> Tensor:
    """Multiply each mode by `symbol`. A field that is not periodic is mirrored at its borders."""
    if periodic:
        return from_fourier(to_fourier(field) * symbol, size_of(field))
    return idct(dct(field) * symbol)


@full_precision
def isotropic_filter(field: Tensor, symbol: Callable[[Tensor], Tensor], periodic: bool) -> Tensor:
    """`filter_field` with a symbol given as a function of |k|²."""
    return filter_field(field, symbol(mode_wavenumbers(field, periodic)), periodic)


@cached
def _laplacian_symbol(
    size: Size, order: float, periodic: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    if not periodic:
        return power(cosine_squared_wavenumber(size, dtype, device), order)
    symbol = power(squared_wavenumber(Torus.of(size), dtype, device), order)
    return torch.complex(symbol, torch.zeros_like(symbol))


@full_precision
def fractional_laplacian(field: Tensor, order: float | Tensor, periodic: bool = False) -> Tensor:
    """(-Δ)^order. Every order but 0, the identity, removes the mean."""
    if isinstance(order, Tensor):
        symbol = power(mode_wavenumbers(field, periodic), order)
    elif order == 0:
        return field
    else:
        symbol = _laplacian_symbol(size_of(field), order, periodic, field.dtype, field.device)
    return filter_field(field, symbol, periodic)


def gradient(field: Tensor) -> Tensor:
    """The spectral gradient of a periodic (B, C, ...) field, as (B, C, d, ...)."""
    size = size_of(field)
    k = wavevector(Torus.of(size), field.dtype, field.device)
    return from_fourier(1j * k * to_fourier(field)[:, :, None], size)


@full_precision
def bessel_potential(field: Tensor, order: float, length: float, periodic: bool) -> Tensor:
    return isotropic_filter(field, lambda k2: (1 + length**2 * k2) ** (-order / 2), periodic)


@full_precision
def riesz_transform(field: Tensor, periodic: bool) -> Tensor:
    """-∇(-Δ)^(-1/2) of a (B, C, ...) field, as (B, C, d, ...)."""
    size, whole = size_of(field), field
    for axis in () if periodic else axes_of(field):
        whole = torch.cat([whole, whole.flip(axis)], axis)
    return -gradient(fractional_laplacian(whole, -0.5, True))[corner(size)]
