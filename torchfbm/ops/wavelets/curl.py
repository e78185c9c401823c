"""Flows from stream functions and vector potentials, and back."""

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.shapes import Size, axes_of, size_of
from ..grids.domain import Borders, Domain, as_domain
from ..spectral.fourier import filter_field, from_fourier, power, squared_magnitude, to_fourier
from ..spectral.helmholtz import mirror_flow
from ..spectral.wavenumbers import wavevector
from .transform import dyadic_above


@cached
def _curl_symbol(size: Size, domain: Domain, dtype: torch.dtype, device: torch.device) -> Tensor:
    """i k, made non-zero on the checkerboard modes so that no stream function is lost.

    Those modes have k = 0 for first derivatives, so any vector there is divergence-free.
    """
    k = wavevector(domain.torus(size), dtype, device)
    checkerboard = torch.zeros_like(k)
    for component, n in enumerate(reversed(size)):
        if n % 2 == 0:
            checkerboard[component].select(-1 - component, n // 2).fill_(
                torch.pi / domain.spacing[-1 - component]
            )
    return torch.complex(checkerboard * (k == 0).all(0), k)


def _symbol_for(field: Tensor, torus: Borders) -> Tensor:
    domain = as_domain(torus, field.ndim - 2)
    return _curl_symbol(size_of(field), domain, field.dtype, field.device)


def cross(symbol: Tensor, spectrum: Tensor) -> Tensor:
    """symbol × spectrum. In 2D a scalar stands for a vector along z."""
    if len(symbol) == 3:
        return torch.linalg.cross(symbol[None].expand_as(spectrum), spectrum, dim=1)
    if spectrum.shape[1] == 1:
        return torch.stack([symbol[1], -symbol[0]]) * spectrum
    return symbol[0] * spectrum[:, 1:] - symbol[1] * spectrum[:, :1]


def curl(potential: Tensor, torus: Borders = True) -> Tensor:
    """The periodic flow (∂ψ/∂y, -∂ψ/∂x) of a stream function, or ∇ × A in 3D."""
    size = size_of(potential)
    symbol = _symbol_for(potential, torus)
    return from_fourier(cross(symbol, to_fourier(potential)), size)


def curl_adjoint(flow: Tensor, torus: Borders = True) -> Tensor:
    """The transpose of `curl`: the vorticity."""
    size = size_of(flow)
    symbol = -_symbol_for(flow, torus).conj_physical()
    return from_fourier(cross(symbol, to_fourier(flow)), size)


def inverse_curl(flow: Tensor, torus: Borders = True) -> Tensor:
    """The smallest potential whose `curl` is closest to `flow`."""
    symbol = _symbol_for(flow, torus)
    return filter_field(
        curl_adjoint(flow, torus), power(squared_magnitude(symbol).sum(0), -1), True
    )


def _onto_period(potential: Tensor, axis: int, period: int) -> Tensor:
    """A mirrored field's first half, with its continuation faded out across a padding."""
    n = potential.shape[axis] // 2
    if period == 2 * n:
        return potential
    index = torch.arange(period, device=potential.device)
    t = ((index - n).to(potential.dtype) / (period - n)).clamp_min(0)
    blend = (t**3 * (10 - 15 * t + 6 * t * t)).reshape(-1, *[1] * (-1 - axis))
    after, before = (potential.index_select(axis, i % (2 * n)) for i in (index, index - period))
    return torch.lerp(after, before, blend)


def dyadic_potential(flow: Tensor, domain: Domain, size: Size | None = None) -> Tensor:
    """The `inverse_curl` of a flow of zero mean, continued past open borders to a torus of `size`.

    By default its sides are the powers of two that hold the flow and its mirror image.
    """
    potential = inverse_curl(mirror_flow(flow, domain), domain)
    for axis in axes_of(flow):
        n = flow.shape[axis]
        if not domain.periodic[axis]:
            potential = _onto_period(potential, axis, size[axis] if size else dyadic_above(2 * n))
        elif n != dyadic_above(n):
            raise ValueError(
                f"wavelets need a power of two along a periodic axis, but the flow has {n} cells"
            )
    return potential
