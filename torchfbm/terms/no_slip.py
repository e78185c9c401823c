"""Walls: a data term, plus the knowledge that the flow vanishes on the surface of solid bodies.

Only the surface is held (an immersed boundary). Inside a body the flow is free to carry on
smoothly through zero, since a kink at the wall would cost the prior much, and bend the fluid.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.shapes import axes_of
from ..images.frames import Frames
from ..ops.grids.flow_grid import FlowGrid
from ..ops.interpolation.points import Points
from .base import DataModel, DataTerm, LevelTerm, Solved
from .particles import Account

# One pixel of surface counts as much as this many pixels of typical texture. More would pin the
# flow to the staircase of the pixels, which lies up to half a pixel from the true surface.
STRENGTH = 1.0


@dataclass(frozen=True)
class NoSlip(DataTerm):
    """`data`, with `walls`, (B or 1, 1, *size), True on solid pixels."""

    data: DataTerm
    walls: Tensor

    @property
    def rounds(self) -> int:
        return self.data.rounds

    def on(self, frames: Frames, grid: FlowGrid, oversampling: int) -> LevelTerm:
        walls = self.walls.expand(len(frames.given[0]), *self.walls.shape[1:])
        return _OnLevel(self.data.on(frames, grid, oversampling), _surface(walls, grid))


def _surface(walls: Tensor, grid: FlowGrid) -> Points:
    """The middle of each face between a solid and a fluid pixel."""
    samples, places = [], []
    for axis in axes_of(walls):
        face = walls != walls.roll(-1, axis)
        face.select(axis, -1).logical_and_(face.new_tensor(grid.periodic))
        index = face[:, 0].nonzero()
        place = index[:, 1:].float()
        place[:, axis] += 0.5
        samples.append(index[:, 0])
        places.append(place)
    return Points(torch.cat(places).T.flip(0), grid.torus, 2, torch.cat(samples))


class _OnLevel(LevelTerm):
    """It adds ½ strength Σ |u|² over the `faces`, to which the flow is interpolated linearly."""

    def __init__(self, term: LevelTerm, faces: Points) -> None:
        self.term, self.level, self.faces = term, term.level, faces

    def _pull(self, flow: Tensor) -> Tensor:
        """The gradient of the sum at unit strength."""
        return self.faces.spread(self.faces.read(flow), len(flow))

    def value(self, point: Tensor) -> Tensor:
        strength = STRENGTH * self.term.linearise(point).mean_curvature
        area = math.prod(self.level.grid.torus.spacing)  # of a cell, over which gradients are means
        total = (strength * point * self._pull(point)).sum() * area / 2
        return self.term.value(point) + total / (len(point) * math.prod(self.level.grid.size))

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> DataModel:
        model = self.term.linearise(point, mean_curvature)
        strength = STRENGTH * model.mean_curvature
        pull = strength * self._pull(point)
        return replace(
            model,
            observed=model.observed or model,
            gradient=model.gradient + pull,
            relaxation=torch.ones_like,  # the walls' curvature is exact
            excess=lambda step: model.excess(step).addcmul_(strength, self._pull(step)),
            value=None if model.value is None else model.value + (point * pull).sum() / 2,
        )

    def refit(self, solved: Solved) -> LevelTerm | None:
        term = self.term.refit(solved)
        return None if term is None else _OnLevel(term, self.faces)

    def accounts(self) -> list[Account]:
        return self.term.accounts()
