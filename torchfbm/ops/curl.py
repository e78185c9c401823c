"""Flows from stream functions and vector potentials, and back."""

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.shapes import Size, size_of
from .fourier import filter_field, from_fourier, power, squared_magnitude, to_fourier
from .grid import Torus
from .wavenumbers import wavevector


@cached
def _curl_symbol(size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """i k, made non-zero on the checkerboard modes so that no stream function is lost.

    Those modes have k = 0 for first derivatives, so any vector there is divergence-free.
    """
    k = wavevector(Torus.of(size), dtype, device)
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
