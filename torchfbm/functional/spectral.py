"""Operators that are diagonal in Fourier space."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .cosine import dct, idct
from .grids import (
    Size,
    axes_of,
    corner,
    cosine_squared_wavenumber,
    size_of,
    squared_wavenumber,
    unit_wavevector,
    wavevector,
)
from .runtime import cached, full_precision, widen
from .strips import in_strips, is_large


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
    grid = squared_wavenumber if periodic else cosine_squared_wavenumber
    return grid(size_of(field), field.dtype, field.device)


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
    symbol = power(squared_wavenumber(size, dtype, device), order)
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


def combine(field: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Σᵢ fieldᵢ · factorsᵢ over the components: a dot product, or a matrix given by its columns."""
    parts = field.split_with_sizes([1] * len(factors), 1)
    total = parts[0] * factors[0]
    for index in range(1, len(factors)):
        total.addcmul_(parts[index], factors[index])
    return total


def mirror_flow(flow: Tensor) -> Tensor:
    """Double every axis so that what leaves through a border carries on beyond it.

    The normal component is reflected evenly and the others oddly, which adds no divergence.
    """
    components = torch.arange(flow.shape[1], device=flow.device)
    for component, axis in enumerate(reversed(axes_of(flow))):
        parity = (2 * (components == component) - 1).reshape(-1, *[1] * (flow.ndim - 2))
        flow = torch.cat([flow, flow.flip(axis) * parity], axis)
    return flow


@cached
def _gradient_direction(
    size: Size, periodic: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    direction = unit_wavevector(size, dtype, device).clone()
    # The odd reflections put a little of any smooth flow on the Nyquist planes: leave it there.
    for axis, n in enumerate(() if periodic else size):
        direction.select(axis + 1, n // 2).zero_()
    return direction


@cached
def _plane_projector(size: Size, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """The columns of I - k kᵀ / |k|², with the inverse FFT's scale, stored with ky innermost."""
    direction = unit_wavevector(size, dtype, device)
    identity = torch.eye(2, dtype=dtype, device=device)[:, :, None, None]
    matrix = (identity - direction[:, None] * direction) / (size[0] * size[1])
    return matrix.mT.contiguous().mT.unbind()


def _project_plane(flow: Tensor) -> Tensor:
    """The periodic projector in 2D, in two passes over the spectrum.

    One FFT per axis leaves ky innermost in memory, as the inverse wants it; that saves a copy.
    """
    size = size_of(flow)
    spectrum = torch.fft.fft(torch.fft.rfft(flow), dim=-2)
    projected = combine(spectrum, _plane_projector(size, flow.dtype, flow.device))
    return torch.fft.irfft2(projected, size, norm="forward")


def leray_project(flow: Tensor, periodic: bool = False) -> Tensor:
    """u - ∇φ, where Δφ = div u and, unless periodic, φ = 0 on the border."""
    flow = widen(flow)
    if periodic and flow.ndim == 4:
        return _project_plane(flow)
    whole = flow if periodic else mirror_flow(flow)
    size, spectrum = size_of(whole), to_fourier(whole)
    direction = _gradient_direction(size, periodic, flow.dtype, flow.device)
    spectrum.addcmul_(combine(spectrum, direction.unbind()), direction, value=-1)
    return from_fourier(spectrum, size)[corner(size_of(flow))].contiguous()


def gradient(field: Tensor) -> Tensor:
    """The spectral gradient of a periodic (B, C, ...) field, as (B, C, d, ...)."""
    size = size_of(field)
    k = wavevector(size, field.dtype, field.device)
    return from_fourier(1j * k * to_fourier(field)[:, :, None], size)


@cached
def _curl_symbol(size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """i k, made non-zero on the checkerboard modes so that no stream function is lost.

    Those modes have k = 0 for first derivatives, so any vector there is divergence-free.
    """
    k = wavevector(size, dtype, device)
    checkerboard = torch.zeros_like(k)
    for component, n in enumerate(reversed(size)):
        if n % 2 == 0:
            checkerboard[component].select(-1 - component, n // 2).fill_(torch.pi)
    return torch.complex(checkerboard * (k == 0).all(0), k)


def cross(symbol: Tensor, spectrum: Tensor) -> Tensor:
    """symbol × spectrum. In 2D a scalar stands for a vector along z."""
    if len(symbol) == 3:
        return torch.linalg.cross(symbol[None].expand_as(spectrum), spectrum, dim=1)
    if spectrum.shape[1] == 1:
        return torch.stack([symbol[1], -symbol[0]]) * spectrum
    return symbol[0] * spectrum[:, 1:] - symbol[1] * spectrum[:, :1]


def curl(potential: Tensor) -> Tensor:
    """The periodic flow (∂ψ/∂y, -∂ψ/∂x) of a stream function, or ∇ × A in 3D."""
    size = size_of(potential)
    symbol = _curl_symbol(size, potential.dtype, potential.device)
    return from_fourier(cross(symbol, to_fourier(potential)), size)


def curl_adjoint(flow: Tensor) -> Tensor:
    """The transpose of `curl`: the vorticity."""
    size = size_of(flow)
    symbol = -_curl_symbol(size, flow.dtype, flow.device).conj()
    return from_fourier(cross(symbol, to_fourier(flow)), size)


def inverse_curl(flow: Tensor) -> Tensor:
    """The smallest potential whose `curl` is closest to `flow`."""
    symbol = _curl_symbol(size_of(flow), flow.dtype, flow.device)
    return filter_field(curl_adjoint(flow), power(squared_magnitude(symbol).sum(0), -1), True)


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
