"""The means of a field over square windows round scattered points."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from ..grids.torus import Torus, broadcast
from ..spectral.fourier import filter_field
from .points import TAPS, Points

SAMPLES = 16  # of the interpolated field in each cell, whose mean stands for its integral


def window_transfer(side: float, wavevectors: Tensor) -> Tensor:
    """The factor by which a mean over a square multiplies each of the waves, (..., d)."""
    return (wavevectors * (side / (2 * math.pi))).sinc().prod(-1)


def _box_symbol(width: float, cells: int, like: Tensor) -> Tensor:
    """The spectrum of a mean over `width` cells of a periodic line, which is interpolated."""
    count = SAMPLES * math.ceil(width)
    places = width * ((torch.arange(count).to(like) + 0.5) / count - 0.5)
    samples = Points(places[None], Torus.of((cells,)), TAPS)
    return torch.fft.fft(samples.adjoint(like.new_full((1, count), 1 / count))[0, 0]).real


class WindowMeans:
    """The map of `points`, after a mean over windows with these `sides`, in tensor order.

    The sides are in the points' unit, and the windows wrap round the torus.
    """

    def __init__(self, points: Points, sides: Sequence[float]) -> None:
        torus, self.points, self.samples = points.torus, points, points.samples
        lines = [
            _box_symbol(side / spacing, cells, points.weights.detach())
            for side, spacing, cells in zip(sides, torus.spacing, torus.shape, strict=True)
        ]
        lines[-1] = lines[-1][: torus.shape[-1] // 2 + 1]
        self.symbol = reduce(torch.mul, broadcast(lines))

    def __call__(self, field: Tensor) -> Tensor:
        return self.points(filter_field(field, self.symbol, True))

    def adjoint(self, values: Tensor) -> Tensor:
        return filter_field(self.points.adjoint(values), self.symbol, True)
