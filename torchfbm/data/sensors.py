"""Fields of simulated turbulence, and sensors at random cells of them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.precision import CPU
from ..core.shapes import Size, sample_mean
from ..ops.grids.torus import pixel_grid
from ..ops.interpolation.spline import sample_spline
from .motions import CELLS


class Sensed(NamedTuple):
    """A `flow`, (B, 2, H, W), and its `values` on the cells at `points`, each (B, n, 2)."""

    points: Tensor
    values: Tensor
    flow: Tensor


def at_cells(flow: Tensor, points: Tensor) -> Tensor:
    """A flow's values, (B, n, C), at `points` that are whole numbers."""
    x, y = points.long().unbind(2)
    return flow[torch.arange(len(flow), device=flow.device)[:, None], :, y, x]


def sensed_fields(
    snapshots: Tensor, size: Size, batch: int, count: int, noise: float, generator: torch.Generator
) -> Sensed:
    """Turned parts of the `snapshots` of `motions.simulate`, each with `count` sensors of its own.

    Each component of a part has a mean of 0, and an RMS of 1 on average.
    """
    chosen = snapshots[torch.randint(len(snapshots), (batch,), generator=generator)]
    turn = 2 * math.pi * torch.rand(batch, generator=generator)
    rotation = torch.stack([turn.cos(), turn.sin(), -turn.sin(), turn.cos()], 1).view(-1, 2, 2)
    cells = pixel_grid(size, torch.float32, CPU)
    corners = CELLS * torch.rand(batch, 2, 1, 1, generator=generator)
    vectors = sample_spline(chosen, torch.einsum("bij,jhw->bihw", rotation, cells) + corners, True)
    flow = torch.einsum("bji,bjhw->bihw", rotation, vectors)
    flow = flow - flow.mean((2, 3), keepdim=True)
    flow = flow / sample_mean(flow.square()).sqrt()
    order = torch.rand(batch, math.prod(size), generator=generator).argsort(1)
    points = cells.flatten(1).T[order[:, :count]]
    values = at_cells(flow, points) + noise * torch.randn(points.shape, generator=generator)
    return Sensed(points, values, flow)
