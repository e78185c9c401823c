"""First derivatives on a domain, of three kinds, and the divergence that each defines.

- "spectral" differentiates the Fourier series. Along an axis that is not periodic, the normal
  component is a cosine series between open borders, and a sine series between walls.
- "central" takes central differences, and one-sided ones in the outer cells.
- "staggered" takes each component to sit on the far face of its cell (a MAC grid).
"""

import math
from functools import reduce

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.dense import multiply_along
from ...core.fft import guards_fft
from ...core.precision import CPU
from ...core.shapes import axes_of
from ..spectral.wavenumbers import wavevector
from .domain import Domain
from .torus import Torus

DERIVATIVES = ("spectral", "central", "staggered")


@guards_fft
def _spectral(x: Tensor, axis: int, boundary: str) -> Tensor:
    n = x.shape[axis]
    if boundary != "periodic":
        x = torch.cat([x, x.flip(axis) if boundary == "open" else -x.flip(axis)], axis)
    k = wavevector(Torus.of((x.shape[axis],)), x.dtype, x.device).reshape(-1, *[1] * (-1 - axis))
    slope = torch.fft.irfft(torch.fft.rfft(x, dim=axis) * (1j * k), x.shape[axis], axis)
    return slope.narrow(axis, 0, n)


def differentiate(x: Tensor, axis: int, boundary: str, derivative: str) -> Tensor:
    """The slope per cell, at the cells' centres, of the component along one (negative) axis."""
    if derivative == "spectral":
        return _spectral(x, axis, boundary)
    if boundary == "periodic":
        before = x.roll(1, axis)
        return x - before if derivative == "staggered" else (x.roll(-1, axis) - before) / 2
    n = x.shape[axis]
    if derivative == "staggered":
        first = x.narrow(axis, 0, 1)
        return x.diff(dim=axis, prepend=torch.zeros_like(first) if boundary == "wall" else first)
    first, last = (x.narrow(axis, start, 2).diff(dim=axis) for start in (0, n - 2))
    return torch.cat([first, (x.narrow(axis, 2, n - 2) - x.narrow(axis, 0, n - 2)) / 2, last], axis)


@cached
def _pattern(name: str, n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Orthonormal rows of length n."""
    index = torch.arange(n, dtype=torch.float64, device=CPU)
    first = (index == 0).double()
    extrapolation = (3 * first - first.roll(1)) / math.sqrt(10)  # to the border, linearly
    rows = {
        "zigzag": [(1 - 2 * (index % 2)) / math.sqrt(n)],
        "first": [first],
        "last": [first.flip(0)],
        "borders": [extrapolation, extrapolation.flip(0)],
    }
    return torch.stack(rows[name]).to(device, dtype)


def _without(name: str, x: Tensor, axis: int) -> Tensor:
    rows = _pattern(name, x.shape[axis], x.dtype, x.device)
    return x - multiply_along(rows.mT, multiply_along(rows, x, axis), axis)


def seal(x: Tensor, axis: int, boundary: str, derivative: str) -> Tensor:
    """The nearest normal component that carries nothing through the walls of one axis.

    A sine series vanishes at the walls anyway, but the slope of its last wave, a zigzag, is lost.
    """
    if boundary != "wall":
        return x
    pattern = {"spectral": "zigzag", "central": "borders", "staggered": "last"}[derivative]
    return _without(pattern, x, axis)


def seal_flow(flow: Tensor, domain: Domain, derivative: str) -> Tensor:
    if "wall" not in domain.boundary:
        return flow
    parts = enumerate(flow.split(1, 1), 1)
    return torch.cat([seal(u, -i, domain.boundary[-i], derivative) for i, u in parts], 1)


def determined(x: Tensor, axis: int, boundary: str, derivative: str) -> Tensor:
    """A divergence, less what the samples leave open between the open borders of one axis.

    The first cell of a staggered grid lacks its near face. A cosine series has no wave whose slope
    is a zigzag.
    """
    if boundary != "open" or derivative == "central":
        return x
    if derivative == "spectral":
        return _without("zigzag", x, axis)
    first, rest = x.split([1, x.shape[axis] - 1], axis)
    return torch.cat([torch.zeros_like(first), rest], axis)


def partial_derivative(flow: Tensor, i: int, j: int, domain: Domain, derivative: str) -> Tensor:
    """∂uᵢ/∂xⱼ, (B, 1, *size), with components and axes counted from x."""
    slope = differentiate(flow[:, i : i + 1], -1 - j, domain.boundary[-1 - j], derivative)
    return slope / domain.spacing[-1 - j]


def divergence(flow: Tensor, domain: Domain, derivative: str) -> Tensor:
    """Σ ∂uᵢ/∂xᵢ, (B, 1, *size)."""
    terms = [partial_derivative(flow, i, i, domain, derivative) for i in range(flow.shape[1])]
    total = reduce(torch.add, terms)
    for axis in axes_of(flow):
        total = determined(total, axis, domain.boundary[axis], derivative)
    return total


def derivative_symbol(k: Tensor, derivative: str) -> Tensor:
    """What a difference multiplies the periodic wave of `k` radians a cell by."""
    slope = torch.where(k.sin().abs() > 1e-12, k.sin(), 0)  # sin π is 0, not round-off
    return torch.complex(1 - k.cos() if derivative == "staggered" else 0 * k, slope)
