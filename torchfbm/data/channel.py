"""Random flows between two walls, from a stream function with derivatives in closed form."""

import math

import torch
from torch import Tensor

from ..core.shapes import Size

LENGTH, HEIGHT = 4 * math.pi, 2.0  # of the channel, in half-heights: the usual box of simulations
FINEST = 10.0  # radians per half-height; eddies fade above it, as viscosity makes them
TURBULENCE = 0.3  # the eddies' RMS speed, over that of the mean flow on the centre line


def channel_spacing(size: Size) -> tuple[float, float]:
    """The sides of a cell, as x, y."""
    return LENGTH / size[1], HEIGHT / size[0]


def channel_flows(size: Size, batch: int, generator: torch.Generator | None = None) -> Tensor:
    """(batch, 2, H, W) at the cells' centres: periodic along x, and at rest on the walls y = ±1.

    The mean flow is 1 - y⁴. The eddies have the stream function (1 - y²)² f(x, y), where f is a sum
    of random waves with Kolmogorov's spectrum, of 8 cells or longer.
    """
    (dx, dy), (rows, columns) = channel_spacing(size), size
    x, y = (torch.arange(columns) + 0.5) * dx, ((torch.arange(rows) + 0.5) * dy - 1)[:, None]
    kx = torch.arange(1, columns // 8 + 1)[:, None] * (2 * math.pi / LENGTH)
    ky = torch.arange(-(rows // 4), rows // 4 + 1) * (math.pi / HEIGHT)
    k = (ky[:, None] ** 2 + kx.T**2).sqrt()
    noise = torch.randn(batch, *k.shape, dtype=torch.complex64, generator=generator)
    amplitudes = noise * (1 + k**2) ** (-7 / 6) * torch.exp(-((k / FINEST) ** 2))
    along, across = torch.exp(1j * kx * x), torch.exp(1j * ky * y)
    f, f_x, f_y = (
        (a @ amplitudes @ b).real
        for a, b in ((across, along), (across, 1j * kx * along), (1j * ky * across, along))
    )
    gap = 1 - y**2
    eddies = torch.stack([gap**2 * f_y - 4 * y * gap * f, -(gap**2) * f_x], 1)
    eddies *= TURBULENCE / eddies.square().sum(1, keepdim=True).mean((2, 3), keepdim=True).sqrt()
    return eddies + torch.stack([1 - y**4, 0 * y])
