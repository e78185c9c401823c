"""Divergence-free flows as the curl of a potential, by central differences.

The potential is a stream function in a plane, and a vector in a volume. It has one more cell past
each open border, so that no difference is one-sided.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.cache import cached
from ...core.shapes import Size
from .domain import Domain
from .torus import vector_grid

RANK = 1e-9  # of the largest singular value; polynomials that differ by less are the same


def padded_size(size: Size, domain: Domain) -> Size:
    return tuple(n if wraps else n + 2 for n, wraps in zip(size, domain.periodic, strict=True))


def _margins(domain: Domain, cells: int) -> list[int]:
    return [0 if wraps else cells for wraps in domain.periodic[::-1] for _ in range(2)]


def widened(field: Tensor, domain: Domain) -> Tensor:
    """A `field` on the flow's cells, continued over those of the potential."""
    return F.pad(field, _margins(domain, 1), "replicate")


def _wrapped_curl(field: Tensor, domain: Domain) -> Tensor:
    """On a torus. In a plane it takes one channel to two, or two to one. It is symmetric."""

    def slope(channel: int, axis: int) -> Tensor:
        part = field[:, channel]
        return (part.roll(-1, -1 - axis) - part.roll(1, -1 - axis)) / (
            2 * domain.spacing[-1 - axis]
        )

    if field.shape[1] == 1:
        return torch.stack([slope(0, 1), -slope(0, 0)], 1)
    pairs = [(1, 0)] if field.shape[1] == 2 else [(2, 1), (0, 2), (1, 0)]
    return torch.stack([slope(i, j) - slope(j, i) for i, j in pairs], 1)


def curl(potential: Tensor, domain: Domain) -> Tensor:
    return F.pad(_wrapped_curl(potential, domain), _margins(domain, -1))


def curl_transposed(flow: Tensor, domain: Domain) -> Tensor:
    return _wrapped_curl(F.pad(flow, _margins(domain, 1)), domain)


@cached
def polynomial_flows(size: Size, order: int, domain: Domain, device: torch.device) -> Tensor:
    """The curls of the polynomials below this `order`, as orthonormal rows in float64."""
    lines = [
        torch.linspace(-1, 1, n, dtype=torch.float64, device=device)
        for n in padded_size(size, domain)
    ]
    places, components = vector_grid(lines).flip(0), 1 if len(size) == 2 else 3
    powers = torch.cartesian_prod(
        *[torch.arange(1 if p else order, device=device) for p in domain.periodic]
    )
    powers = powers[powers.sum(1) < order].view(-1, len(size), *[1] * len(size))
    scalars = (places**powers).prod(1)
    channels = torch.eye(components, dtype=places.dtype, device=device).view(
        components, 1, components, *[1] * len(size)
    )
    flows = curl((scalars[:, None] * channels).flatten(0, 1), domain).flatten(1)
    _, sizes, rows = torch.linalg.svd(flows, full_matrices=False)
    return rows[sizes > RANK * sizes[0]]
