"""A field on the cells of a torus, read at scattered points by Lagrange interpolation."""

import math

import torch
from torch import Tensor

from ..grids.torus import Torus
from ..spectral.fourier import from_fourier, to_fourier
from ..spectral.wavenumbers import axis_wavenumbers

PHASES = 16  # places within a cell, which stand for all in a mean


def _nodes(taps: int) -> range:
    return range(1 - taps // 2, 1 + taps // 2)


def _lagrange(phase: Tensor, taps: int) -> Tensor:
    """The weights, (taps, n), of the cells round points that lie `phase` cells past one."""
    nodes = _nodes(taps)
    others = ([(phase - m) / (n - m) for m in nodes if m != n] for n in nodes)
    return torch.stack([torch.stack(factors).prod(0) for factors in others])


class Points:
    """Points at `places`, (d, n): pixels from the first pixel's centre, in the order x, y, z.

    Each reads `taps` cells along every axis; 2 is linear interpolation. `samples`, (n,), tells
    which field of a batch each point reads, if not the first.
    """

    def __init__(
        self, places: Tensor, torus: Torus, taps: int, samples: Tensor | None = None
    ) -> None:
        weights = torch.ones_like(places[:1])
        index = torch.zeros_like(weights, dtype=torch.long) if samples is None else samples[None]
        nodes = index.new_tensor(_nodes(taps))[:, None]
        for x, spacing, cells in zip(places.flip(0), torus.spacing, torus.shape, strict=True):
            x = (x + 0.5) / spacing - 0.5
            weights = (weights[:, None] * _lagrange(x - x.floor(), taps)).flatten(0, 1)
            index = (index[:, None] * cells + (x.floor().long() + nodes) % cells).flatten(0, 1)
        self.torus, self.weights, self.index = torus, weights, index.flatten()

    def read(self, field: Tensor) -> Tensor:
        """The values, (C, n), of a `field`, (B, C, *shape)."""
        rows = field.transpose(0, 1).flatten(1)
        around = rows.gather(1, self.index.expand(len(rows), -1))
        return (around.unflatten(1, self.weights.shape) * self.weights).sum(1)

    def spread(self, values: Tensor, batch: int = 1) -> Tensor:
        """The transpose of `read`, as a mean over each cell."""
        shares = (values / math.prod(self.torus.spacing))[:, None] * self.weights
        rows = values.new_zeros(len(values), batch * math.prod(self.torus.shape))
        rows.scatter_add_(1, self.index.expand(len(rows), -1), shares.flatten(1))
        return rows.unflatten(1, (batch, *self.torus.shape)).transpose(0, 1)


def whiten_spread(field: Tensor, taps: int) -> Tensor:
    """A `field` that `Points.spread` made, filtered so that independent values give white noise."""
    shape, like = tuple(field.shape[2:]), (field.dtype, field.device)
    weights = _lagrange((torch.arange(PHASES).to(field) + 0.5) / PHASES, taps)
    products, spectrum = weights @ weights.T / PHASES, to_fourier(field)
    lags = torch.arange(taps).to(field)
    for axis, k in enumerate(reversed(axis_wavenumbers(Torus.of(shape), *like))):
        power = (products * (k[:, None, None] * (lags - lags[:, None])).cos()).sum((1, 2))
        spectrum *= power.rsqrt().view(-1, *[1] * axis)
    return from_fourier(spectrum, shape)
