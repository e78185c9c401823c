"""The split of a flow into its divergence-free and divergent parts."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.fft import guards_fft
from ...core.precision import CPU, full_precision
from ...core.shapes import Size, combine, corner, size_of
from ...core.tracing import add_product
from ..grids.derivatives import derivative_symbol, seal_flow
from ..grids.domain import Borders, Domain, as_domain
from ..grids.torus import Torus, vector_grid
from .fourier import from_fourier, power, squared_magnitude, to_fourier
from .poisson import gradient_part
from .wavenumbers import axis_wavenumbers, per_length, unit_wavevector


def mirror_flow(flow: Tensor, borders: Borders = False) -> Tensor:
    """Double every axis that is not periodic, by a reflection that adds no divergence.

    At an open border the normal component is even and the others odd, so that what leaves carries
    on beyond it. At a wall it is the other way round.
    """
    components = torch.arange(flow.shape[1], device=flow.device)
    for component, boundary in enumerate(as_domain(borders, flow.ndim - 2).boundary[::-1]):
        if boundary != "periodic":
            even = components == component if boundary == "open" else components != component
            parity = (2 * even - 1).reshape(-1, *[1] * (flow.ndim - 2))
            flow = torch.cat([flow, flow.flip(-1 - component) * parity], -1 - component)
    return flow


def _filter(flow: Tensor, direction: Tensor, across: Tensor | None, change: Tensor) -> Tensor:
    """across · û + change (direction · û) for each mode û; None stands for 1."""
    spectrum = to_fourier(flow)
    along = combine(spectrum, direction.unbind())
    spectrum = spectrum if across is None else spectrum * across
    return from_fourier(add_product(spectrum, along, change), size_of(flow))


def helmholtz_filter(
    across: Tensor, along: Tensor, torus: Torus, components: int | None = None
) -> Callable[[Tensor], Tensor]:
    """The operator with one symbol across k, on the divergence-free part, and another along k.

    `components` beyond one for each axis point out of the grid, and so lie across k. With fewer, a
    field has no divergence to speak of.
    """
    direction = unit_wavevector(torus, across.real.dtype, across.device)
    if components and components != (ndim := len(direction)):
        spanning = direction[: ndim if components > ndim else 0]
        rest = direction.new_zeros(components - len(spanning), *direction.shape[1:])
        direction = torch.cat([spanning, rest])
    across = across.to(direction.dtype)
    return partial(_filter, direction=direction, across=across, change=(along - across) * direction)


@cached
def _projector(
    size: Size, domain: Domain, derivative: str, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, ...]:
    """`_filter`'s direction and change, for the symbols 1 across k and 0 along it."""
    if derivative == "spectral":
        direction = unit_wavevector(domain.torus(size), dtype, device).clone()
    else:
        k = vector_grid(axis_wavenumbers(Torus.of(size), torch.float64, CPU))
        symbol = per_length(derivative_symbol(k, derivative), domain)
        direction = symbol * power(squared_magnitude(symbol).sum(0), -0.5)
        direction = direction.to(device, torch.promote_types(dtype, torch.complex64))
    # The odd reflections put a little of any smooth flow on the Nyquist planes: leave it there.
    for axis, n in enumerate(size):
        if not domain.periodic[axis]:
            direction.select(axis + 1, n // 2).zero_()
    return direction, -direction.conj_physical()


@cached
def _real_direction(
    size: Size, domain: Domain, derivative: str, dtype: torch.dtype, device: torch.device
) -> Tensor:
    return torch.view_as_real(_projector(size, domain, derivative, dtype, device)[0]).clone()


def _project_in_reals(flow: Tensor, direction: Tensor) -> Tensor:
    """`_filter` for the projector, with no complex arithmetic, which ONNX lacks."""
    (a, b), (re, im) = direction.unbind(-1), torch.view_as_real(to_fourier(flow)).unbind(-1)
    c, s = (a * re - b * im).sum(1, keepdim=True), (a * im + b * re).sum(1, keepdim=True)
    kept = torch.stack([re - a * c - b * s, im - a * s + b * c], -1)
    return from_fourier(torch.view_as_complex(kept), size_of(flow))


@cached
def _plane_projector(
    size: Size, domain: Domain, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, ...]:
    """The columns of I - k kᵀ / |k|², with the inverse FFT's scale, stored with ky innermost."""
    direction = unit_wavevector(domain.torus(size), dtype, device)
    identity = torch.eye(2, dtype=dtype, device=device)[:, :, None, None]
    matrix = (identity - direction[:, None] * direction) / (size[0] * size[1])
    return matrix.mT.contiguous().mT.unbind()


@guards_fft
def _project_plane(flow: Tensor, domain: Domain) -> Tensor:
    """A quicker form of the periodic projector in 2D, with two passes over the spectrum.

    One FFT per axis leaves ky innermost in memory, as the inverse wants it; that saves a copy.
    """
    size = size_of(flow)
    spectrum = torch.fft.fft(torch.fft.rfft(flow), dim=-2)
    columns = _plane_projector(size, domain, flow.dtype, flow.device)
    return torch.fft.irfft2(combine(spectrum, columns), size, norm="forward")


@full_precision
def leray_project(flow: Tensor, borders: Borders = False, derivative: str = "spectral") -> Tensor:
    """u - ∇φ, where Δφ = div u. On open borders φ = 0, and on walls nothing flows through."""
    domain = as_domain(borders, flow.ndim - 2)
    exporting = torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()
    if domain.is_torus and derivative == "spectral" and flow.ndim == 4 and not exporting:
        return _project_plane(flow, domain)
    flow = seal_flow(flow, domain, derivative)
    if derivative != "spectral" and not domain.is_torus:
        return flow - gradient_part(flow, domain.in_cells(), derivative)
    whole = mirror_flow(flow, domain)
    layout = size_of(whole), domain, derivative, flow.dtype, flow.device
    if exporting:
        whole = _project_in_reals(whole, _real_direction(*layout))
    else:
        direction, change = _projector(*layout)
        whole = _filter(whole, direction, None, change)
    return whole[corner(size_of(flow))].contiguous()
