"""Operators that are diagonal in Fourier space."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.fft import guards_fft
from ...core.precision import full_precision
from ...core.shapes import Size, axes_of, corner, size_of
from ...core.strips import in_strips, is_large
from ..grids.domain import Borders, Domain, as_domain
from .cosine import dct, idct
from .wavenumbers import squared_mode_wavenumber, wavevector


@guards_fft
def to_fourier(field: Tensor) -> Tensor:
    return torch.fft.rfftn(field, dim=axes_of(field))


@guards_fft
def from_fourier(spectrum: Tensor, size: Size) -> Tensor:
    """The inverse of `to_fourier`, over the last len(size) axes."""
    axes = range(-len(size), 0)
    if not is_large(spectrum, 1 / 2):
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


def mode_wavenumbers(field: Tensor, borders: Borders) -> Tensor:
    """|k|² of the modes that `filter_field` splits `field` into."""
    domain = as_domain(borders, field.ndim - 2)
    return squared_mode_wavenumber(size_of(field), domain, field.dtype, field.device)


def filter_field(field: Tensor, symbol: Tensor, borders: Borders) -> Tensor:
    """Multiply each mode by `symbol`. Borders that are not periodic are mirrors."""
    if as_domain(borders, field.ndim - 2).is_torus:
        return from_fourier(to_fourier(field) * symbol, size_of(field))
    return idct(dct(field, borders=borders) * symbol, borders)


@full_precision
def isotropic_filter(field: Tensor, symbol: Callable[[Tensor], Tensor], borders: Borders) -> Tensor:
    """`filter_field` with a symbol given as a function of |k|²."""
    return filter_field(field, symbol(mode_wavenumbers(field, borders)), borders)


@cached
def _laplacian_symbol(
    size: Size, order: float, domain: Domain, dtype: torch.dtype, device: torch.device
) -> Tensor:
    symbol = power(squared_mode_wavenumber(size, domain, dtype, device), order)
    return torch.complex(symbol, torch.zeros_like(symbol)) if domain.is_torus else symbol


@full_precision
def fractional_laplacian(field: Tensor, order: float | Tensor, borders: Borders = False) -> Tensor:
    """(-Δ)^order. Every order but 0, the identity, removes the mean."""
    domain = as_domain(borders, field.ndim - 2)
    if isinstance(order, Tensor):
        symbol = power(mode_wavenumbers(field, domain), order)
    elif order == 0:
        return field
    else:
        symbol = _laplacian_symbol(size_of(field), order, domain, field.dtype, field.device)
    return filter_field(field, symbol, domain)


def gradient(field: Tensor, borders: Borders = True) -> Tensor:
    """The spectral gradient of a periodic (B, C, ...) field, as (B, C, d, ...)."""
    size = size_of(field)
    k = wavevector(as_domain(borders, len(size)).torus(size), field.dtype, field.device)
    return from_fourier(1j * k * to_fourier(field)[:, :, None], size)


@full_precision
def bessel_potential(field: Tensor, order: float, length: float, borders: Borders) -> Tensor:
    symbol = (1 + length**2 * mode_wavenumbers(field, borders)) ** (-order / 2)
    return filter_field(field, symbol, borders)


@full_precision
def riesz_transform(field: Tensor, borders: Borders) -> Tensor:
    """-∇(-Δ)^(-1/2) of a (B, C, ...) field, as (B, C, d, ...)."""
    domain, whole = as_domain(borders, field.ndim - 2), field
    for axis in axes_of(field):
        if not domain.periodic[axis]:
            whole = torch.cat([whole, whole.flip(axis)], axis)
    torus = domain.wrapped()
    return -gradient(fractional_laplacian(whole, -0.5, torus), torus)[corner(size_of(field))]
