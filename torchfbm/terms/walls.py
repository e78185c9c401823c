"""Walls: vectors of zero on the surface of solid bodies.

Only the surface is held (an immersed boundary). Inside a body the flow is free to carry on
smoothly through zero, since a kink at the wall would cost the prior much, and bend the fluid.
"""

from collections.abc import Sequence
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


def wall_faces(solid: Tensor, periodic: Sequence[bool]) -> tuple[Tensor, Tensor, Tensor]:
    """The faces between solid and fluid pixels. `periodic` is in tensor order.

    Each has its sample, (n,); its solid pixel, (n, d) as x, y, z; and the step to its fluid one.
    """
    samples, pixels, steps = [], [], []
    for axis, wraps in zip(axes_of(solid), periodic, strict=True):
        face = solid != solid.roll(-1, axis)
        face.select(axis, -1).logical_and_(face.new_tensor(wraps))
        index = face[:, 0].nonzero()
        pixel, step, comes_first = index[:, 1:], torch.zeros_like(index[:, 1:]), solid[face].long()
        pixel[:, axis] += 1 - comes_first
        step[:, axis] = 2 * comes_first - 1
        samples.append(index[:, 0])
        pixels.append(pixel)
        steps.append(step)
    return torch.cat(samples), torch.cat(pixels).flip(1), torch.cat(steps).flip(1)


class Walls(Vectors):
    """A vector of zero in the middle of each face between a `solid` pixel and a fluid one.

    `solid` is (B or 1, 1, *size). The flow is interpolated linearly to the faces.
    """

    def __init__(self, solid: Tensor) -> None:
        self.solid = solid

    def _on(self, grid: FlowGrid, like: Tensor, wraps: bool, margin: int = 0) -> Scattered:
        solid = self.solid.expand(len(like), *self.solid.shape[1:])
        samples, inside, outwards = wall_faces(solid, [grid.periodic and wraps] * len(grid.size))
        faces = (inside + outwards / 2).to(like.dtype).T
        identity = torch.eye(len(faces)).to(like)[..., None].expand(-1, -1, faces.shape[1])
        points = Points(faces, grid.torus, 2, samples, len(like))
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
