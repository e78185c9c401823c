"""A field on the cells of a torus, read at scattered points by Lagrange interpolation."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..grids.torus import Torus
from ..spectral.fourier import from_fourier, to_fourier
from ..spectral.wavenumbers import axis_wavenumbers

TAPS = 4  # cells along each axis, from which the flow at a point is interpolated
RUN = 2**18  # values that are read at once, so that they stay in a CPU's cache
PHASES = 16  # places within a cell, which stand for all in a mean


def _nodes(taps: int) -> range:
    return range(1 - taps // 2, 1 + taps // 2)


def _lagrange(phase: Tensor, taps: int) -> Tensor:
    """The weights, (taps, n), of the cells round points that lie `phase` cells past one."""
    nodes = _nodes(taps)
    others = ([(phase - m) / (n - m) for m in nodes if m != n] for n in nodes)
    return torch.stack([torch.stack(factors).prod(0) for factors in others])


class Points:
    """The linear map from a `batch` of fields, (B, C, *shape), to their values at points, (C, n).

    `places`, (d, n), are pixels from the first pixel's centre, in the order x, y, z. `samples`,
    (n,), tells which field each point reads, if not the first. A point reads `taps` cells along
    every axis; 2 is linear interpolation. Near a border those lie to one side, unless it `wraps`:
    one flag, or one for each of the tensor's axes.
    """

    def __init__(
        self,
        places: Tensor,
        torus: Torus,
        taps: int,
        samples: Tensor | None = None,
        batch: int = 1,
        wraps: bool | tuple[bool, ...] = True,
    ) -> None:
        self.samples = torch.zeros_like(places[0], dtype=torch.long) if samples is None else samples
        weights, index = torch.ones_like(places[:1]), self.samples[None]
        nodes = index.new_tensor(_nodes(taps))[:, None]
        flags = wraps if isinstance(wraps, tuple) else (wraps,) * len(places)
        axes = zip(places.flip(0), torus.spacing, torus.shape, flags, strict=True)
        for x, spacing, cells, wrap in axes:
            x = (x + 0.5) / spacing - 0.5
            base = x.floor() if wrap else x.floor().clamp(taps // 2 - 1, cells - 1 - taps // 2)
            weights = (weights[:, None] * _lagrange(x - base, taps)).flatten(0, 1)
            index = (index[:, None] * cells + (base.long() + nodes) % cells).flatten(0, 1)
        self.torus, self.weights, self.index, self.batch = torus, weights, index.flatten(), batch

    @property
    def gain(self) -> float:
        return len(self.samples) / (self.batch * math.prod(self.torus.period))

    def __call__(self, field: Tensor) -> Tensor:
        rows = field.transpose(0, 1).flatten(1)
        around = rows.gather(1, self.index.expand(len(rows), -1))
        return (around.unflatten(1, self.weights.shape) * self.weights).sum(1)

    def adjoint(self, values: Tensor) -> Tensor:
        """The `values` spread over the cells, as a mean over each."""
        shares = (values / math.prod(self.torus.spacing))[:, None] * self.weights
        rows = values.new_zeros(len(values), self.batch * math.prod(self.torus.shape))
        rows.scatter_add_(1, self.index.expand(len(rows), -1), shares.flatten(1))
        return rows.unflatten(1, (self.batch, *self.torus.shape)).transpose(0, 1)


class ManyPoints(Points):
    """The same map, for more points than the cache holds. It takes a run of neighbours at a time.

    So `index` and `weights` are (n, taps), with the points in the `order` of their cells.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        index = self.index.view_as(self.weights)
        self.order = index[0].argsort(stable=True)
        self.index, self.weights = (x.T.index_select(0, self.order) for x in (index, self.weights))

    def _runs(self, rows: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The points of each, the cells that they read in so many `rows`, and their weights."""
        count = max(RUN // max(rows * self.weights.shape[1], 1), 1)
        parts = (x.split(count) for x in (self.order, self.index, self.weights))
        for points, index, weights in zip(*parts, strict=True):
            yield points.expand(rows, -1), index.flatten().expand(rows, -1), weights

    def __call__(self, field: Tensor) -> Tensor:
        rows = field.transpose(0, 1).flatten(1)
        values = rows.new_zeros(len(rows), len(self.samples))
        for points, index, weights in self._runs(len(rows)):
            around = rows.gather(1, index).unflatten(1, weights.shape)
            values.scatter_(1, points, around.mul_(weights).sum(2))
        return values

    def adjoint(self, values: Tensor) -> Tensor:
        shares = values / math.prod(self.torus.spacing)
        rows = values.new_zeros(len(values), self.batch * math.prod(self.torus.shape))
        for points, index, weights in self._runs(len(rows)):
            rows.scatter_add_(1, index, (shares.gather(1, points)[..., None] * weights).flatten(1))
        return rows.unflatten(1, (self.batch, *self.torus.shape)).transpose(0, 1)


def whiten_spread(field: Tensor, taps: int) -> Tensor:
    """A `field` that `Points.adjoint` made, filtered so that independent values look white."""
    shape, like = tuple(field.shape[2:]), (field.dtype, field.device)
    weights = _lagrange((torch.arange(PHASES).to(field) + 0.5) / PHASES, taps)
    products, spectrum = weights @ weights.T / PHASES, to_fourier(field)
    lags = torch.arange(taps).to(field)
    for axis, k in enumerate(reversed(axis_wavenumbers(Torus.of(shape), *like))):
        power = (products * (k[:, None, None] * (lags - lags[:, None])).cos()).sum((1, 2))
        spectrum *= power.rsqrt().view(-1, *[1] * axis)
    return from_fourier(spectrum, shape)
