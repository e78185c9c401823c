"""Square patches of a plane pair, each moved by an affine flow of its own.

A patch's `motion` is (2, 3): for x and y, its displacement in pixels and the change of that from
the patch's centre to its edge along x and along y.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.precision import TINY
from ..ops.grids.torus import vector_grid
from .frames import Level

PITCH = 4  # cells between the centres of neighbouring patches
RADIUS = 6  # cells from the centre to the edge; more resist noise, and fewer follow curved flow
WIDTH = 0.55  # of the radius; the standard deviation of the patch's Gaussian weights
STRIDE = 0.75  # of each Lucas-Kanade step, since central differences understate the gradient
RIDGE = (0.02, 0.03, 0.03)  # of the curvature; it keeps a patch with few particles from deforming
FAINT = 0.006  # of the frames' unit power; a patch with no more holds just a neighbour's halo


class Match(NamedTuple):
    """How well the frames agree on each patch, and on how many particles or blobs that rests."""

    correlation: Tensor
    features: Tensor


@cached
def _shape(radius: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The basis 1, x, y on a patch's cells, (3, n, n), and their weights."""
    line = (torch.arange(2 * radius, dtype=dtype, device=device) + 0.5) / radius - 1
    offsets = vector_grid([line, line])
    weights = torch.exp(-offsets.square().sum(0) / (2 * WIDTH**2))
    return torch.cat([torch.ones_like(offsets[:1]), offsets]), weights / weights.sum()


class Patches:
    """The patches of one sample of a `level`, at `centres`, (n, 2), in cells from its corner."""

    def __init__(self, level: Level, sample: int, centres: Tensor, radius: int = RADIUS) -> None:
        self.level, self.sample = level, sample
        self.basis, self.weights = _shape(radius, centres.dtype, centres.device)
        self.cells = centres.T[:, :, None, None] + radius * self.basis[1:, None]

    def _align(self, motion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Both frames less their means, (C, n, ·, ·) each, and the weights of their cells."""
        flow = motion.transpose(0, 1) @ self.basis.flatten(1)
        aligned = self.level.pair.align_at(self.sample, self.cells.flatten(2), flow)
        frame0, frame1, valid = (x[0].unflatten(-1, self.weights.shape) for x in aligned[:3])
        weights = valid * self.weights
        share = weights / (weights.sum((-2, -1), keepdim=True) + TINY)
        frame0, frame1 = (f - (f * share).sum((-2, -1), keepdim=True) for f in (frame0, frame1))
        return frame0, frame1, weights

    def _refine(self, motion: Tensor) -> Tensor:
        """One Lucas-Kanade step."""
        frame0, frame1, weights = self._align(motion)
        spacing = [2 * cell for cell in self.level.cells.spacing]
        down, across = torch.gradient(frame0 + frame1, spacing=spacing, dim=(-2, -1))
        difference, x, y = frame1 - frame0, across * weights, down * weights
        sums = torch.stack([x * across, x * down, y * down, x * difference, y * difference], 2)
        basis = self.basis.flatten(1)
        sums = sums.sum(0).flatten(2) @ (basis[:, None] * basis).flatten(0, 1).T
        xx, xy, yy, *forces = sums.unflatten(2, (3, 3)).unbind(1)
        curvature = torch.cat([torch.cat([xx, xy], 2), torch.cat([xy, yy], 2)], 1)
        force = torch.cat([part[:, 0] for part in forces], 1)
        ridge = ((xx + yy)[:, :1, :1] / 2 + TINY) * motion.new_tensor(RIDGE * 2).diag()
        step = torch.linalg.solve_ex(curvature + ridge, force).result.view_as(motion)
        return motion - STRIDE * step

    def fit(self, motion: Tensor, steps: int) -> tuple[Tensor, Match]:
        """The motion after Lucas-Kanade steps, and its match."""
        for _ in range(steps):
            motion = self._refine(motion)
        frame0, frame1, weights = self._align(motion)
        power = (frame0.square() + frame1.square()).mean(0).mul_(weights[0])
        common, total = (frame0 * frame1).mean(0).mul_(weights[0]).sum((1, 2)), power.sum((1, 2))
        # The cells over which the power is spread; a particle fills about three.
        cells = total.square() / (power.square().sum((1, 2)) + TINY)
        return motion, Match(2 * common / (total + FAINT), cells / 3 * len(frame0))
