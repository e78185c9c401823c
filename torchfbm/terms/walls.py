"""Walls: vectors of zero on the surface of solid bodies.

Only the surface is held (an immersed boundary). Inside a body the flow is free to carry on
smoothly through zero, since a kink at the wall would cost the prior much, and bend the fluid.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.shapes import Size, axes_of
from ..ops.grids.flow_grid import FlowGrid
from ..ops.interpolation.points import Points
from ..solvers.quadratic import Quadratic
from ..solvers.spectrum import FlowSpectrum
from .scattered import Scattered
from .vectors import Vectors


class Walls(Vectors):
    """A vector of zero in the middle of each face between a `solid` pixel and a fluid one.

    `solid` is (B or 1, 1, *size). The flow is interpolated linearly to the faces.
    """

    def __init__(self, solid: Tensor) -> None:
        self.solid = solid

    def _on(self, grid: FlowGrid, like: Tensor, wraps: bool) -> Scattered:
        solid, samples, places = self.solid.expand(len(like), *self.solid.shape[1:]), [], []
        for axis in axes_of(solid):
            face = solid != solid.roll(-1, axis)
            face.select(axis, -1).logical_and_(face.new_tensor(grid.periodic and wraps))
            index = face[:, 0].nonzero()
            place = index[:, 1:].to(like.dtype)
            place[:, axis] += 0.5
            samples.append(index[:, 0])
            places.append(place)
        faces = torch.cat(places).T.flip(0)
        identity = torch.eye(len(faces)).to(like)[..., None].expand(-1, -1, faces.shape[1])
        points = Points(faces, grid.torus, 2, torch.cat(samples), len(like))
        return _NoSlip(points, torch.zeros_like(faces), identity, grid)


class _NoSlip(Scattered):
    def weight(self, noise_scale: Tensor, mean_curvature: Tensor) -> Tensor:
        """A face counts as much as a pixel of typical texture.

        More would pin the flow to the staircase of the pixels, which lies up to half a pixel from
        the true surface.
        """
        return mean_curvature

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        """So mild a curvature may be lumped into its cells for a draw, which is quicker."""
        return replace(super().linearise(point, mean_curvature), root=None)

    def support(
        self, point: Tensor, spectrum: FlowSpectrum, size: Size, pixel: float = 1.0
    ) -> None:
        """A wall says nothing of the fluid beside it."""
