"""The split of a flow into its divergence-free and divergent parts."""

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.precision import widen
from ..core.shapes import Size, axes_of, combine, corner, size_of
from .fourier import from_fourier, to_fourier
from .grid import unit_wavevector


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
