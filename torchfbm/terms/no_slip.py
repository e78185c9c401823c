"""Walls: a data term, plus the knowledge that the flow vanishes on the surface of solid bodies.

Only the surface is held (an immersed boundary). Inside a body the flow is free to carry on
smoothly through zero, since a kink at the wall would cost the prior much, and bend the fluid.
"""

import math
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from ..core.shapes import axes_of
from ..ops.flow_grid import FlowGrid
from .base import DataModel, DataTerm, LevelTerm
from .frames import Frames

# One pixel of surface counts as much as this many pixels of typical texture. More would pin the
# flow to the staircase of the pixels, which lies up to half a pixel from the true surface.
STRENGTH = 1.0


@dataclass(frozen=True)
class NoSlip(DataTerm):
    """`data`, with `walls`, (B or 1, 1, *size), True on solid pixels."""

    data: DataTerm
    walls: Tensor

    def on(self, frames: Frames, grid: FlowGrid, oversampling: int) -> LevelTerm:
        walls = self.walls.expand(len(frames.given[0]), *self.walls.shape[1:])
        return _OnLevel(self.data.on(frames, grid, oversampling), *_surface(walls, frames.periodic))


def _surface(walls: Tensor, periodic: bool) -> tuple[Tensor, Tensor]:
    """Each face between a solid and a fluid pixel: its sample, and its place in tensor order."""
    samples, places = [], []
    for axis in axes_of(walls):
        face = walls != walls.roll(-1, axis)
        face.select(axis, -1).logical_and_(face.new_tensor(periodic))
        index = face[:, 0].nonzero()
        place = index[:, 1:] + 0.5
        place[:, axis] += 0.5
        samples.append(index[:, 0])
        places.append(place)
    return torch.cat(samples), torch.cat(places)


class _OnLevel(LevelTerm):
    """It adds ½ strength Σ |u|² over the faces, to which the flow is interpolated linearly."""

    def __init__(self, term: LevelTerm, samples: Tensor, places: Tensor) -> None:
        self.term, self.level, torus = term, term.level, term.level.grid.torus
        places = places / places.new_tensor(torus.spacing) - 0.5
        corners = places.new_tensor(list(product((0, 1), repeat=len(torus.shape))))
        cells = places.floor()[:, None] + corners
        self.weights = (1 - (cells - places[:, None]).abs()).prod(-1)[..., None]
        cells = cells.long() % samples.new_tensor(torus.shape)
        self.index = (samples[:, None].expand_as(cells[..., 0]), *cells.unbind(-1))
        self.area = math.prod(torus.spacing)  # of a cell, over which gradients are means

    def _pull(self, flow: Tensor) -> Tensor:
        """The gradient of the sum at unit strength."""
        vectors, weights = flow.movedim(1, -1), self.weights.to(flow.dtype)
        slip = (vectors[self.index] * weights).sum(1, keepdim=True) / self.area
        pull = torch.zeros_like(vectors).index_put_(self.index, slip * weights, accumulate=True)
        return pull.movedim(-1, 1)

    def value(self, point: Tensor) -> Tensor:
        strength = STRENGTH * self.term.linearise(point).mean_curvature
        total = (strength * point * self._pull(point)).sum() * self.area / 2
        return self.term.value(point) + total / (len(point) * math.prod(self.level.grid.size))

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> DataModel:
        model = self.term.linearise(point, mean_curvature)
        strength = STRENGTH * model.mean_curvature
        pull = strength * self._pull(point)
        return replace(
            model,
            observed=model,
            gradient=model.gradient + pull,
            excess=lambda step: model.excess(step).addcmul_(strength, self._pull(step)),
            value=None if model.value is None else model.value + (point * pull).sum() / 2,
        )
