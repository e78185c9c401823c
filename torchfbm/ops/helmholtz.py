"""The split of a flow into its divergence-free and divergent parts."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.precision import widen
from ..core.shapes import Size, axes_of, combine, corner, size_of
from .fourier import from_fourier, to_fourier
from .grid import Torus
from .wavenumbers import unit_wavevector


def mirror_flow(flow: Tensor) -> Tensor:
    """Double every axis so that what leaves through a border carries on beyond it.

    The normal component is reflected evenly and the others oddly, which adds no divergence.
    """
    components = torch.arange(flow.shape[1], device=flow.device)
    for component, axis in enumerate(reversed(axes_of(flow))):
        parity = (2 * (components == component) - 1).reshape(-1, *[1] * (flow.ndim - 2))
        flow = torch.cat([flow, flow.flip(axis) * parity], axis)
    return flow


def _filter(flow: Tensor, direction: Tensor, across: Tensor | None, change: Tensor) -> Tensor:
    """across · û + change (direction · û) for each mode û; None stands for 1."""
    spectrum = to_fourier(flow)
    along = combine(spectrum, direction.unbind())
    spectrum = spectrum if across is None else spectrum * across
    return from_fourier(spectrum.addcmul_(along, change), size_of(flow))


def helmholtz_filter(across: Tensor, along: Tensor, torus: Torus) -> Callable[[Tensor], Tensor]:
    """The operator with one symbol across k, on the divergence-free part, and another along k."""
    direction = unit_wavevector(torus, across.real.dtype, across.device)
    across = across.to(direction.dtype)
    return partial(_filter, direction=direction, across=across, change=(along - across) * direction)


@cached
def _projector(
    size: Size, periodic: bool, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """`_filter`'s direction and change, for the symbols 1 across k and 0 along it."""
    direction = unit_wavevector(Torus.of(size), dtype, device).clone()
    # The odd reflections put a little of any smooth flow on the Nyquist planes: leave it there.
    for axis, n in enumerate(() if periodic else size):
        direction.select(axis + 1, n // 2).zero_()
    return direction, -direction


@cached
def _plane_projector(size: Size, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """The columns of I - k kᵀ / |k|², with the inverse FFT's scale, stored with ky innermost."""
    direction = unit_wavevector(Torus.of(size), dtype, device)
    identity = torch.eye(2, dtype=dtype, device=device)[:, :, None, None]
    matrix = (identity - direction[:, None] * direction) / (size[0] * size[1])
    return matrix.mT.contiguous().mT.unbind()


def _project_plane(flow: Tensor) -> Tensor:
    """A quicker form of the periodic projector in 2D, with two passes over the spectrum.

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
    direction, change = _projector(size_of(whole), periodic, flow.dtype, flow.device)
    return _filter(whole, direction, None, change)[corner(size_of(flow))].contiguous()
