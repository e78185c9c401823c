"""What shifts of the flow tell about a user's cost, of which only the gradient is known."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.callables import PROBE, Differentiable, diagonal_of
from ..core.precision import VANISHING
from ..core.shapes import corner, sample_mean, size_of
from ..ops.spectral.filters import local_mean

SHIFT = 1.0  # pixels; after a shorter one, noise that the flow was fitted to pulls back as well
WINDOW = 8.0  # pixels; a narrower one holds too few features to tell a match from chance
FAINT = 0.1  # of the frame's mean force; weaker ones hold nothing
AMID = 0.9  # of a window must be stronger, which takes back what it overreaches into a blank
# The net share of the forces that must pull back. It is about 0.9 where frames match, 0.7 if they
# are very noisy, and 0.1 where they are unrelated.
RESTORING = 0.5
ROUND = 0.1  # the least determinant of the stiffness, with a mean diagonal of 1; stripes have less
BLOCK = 2  # pixels a side that move together, as the solver's cells do


class Hold(NamedTuple):
    """Where a cost holds the flow in `some` direction, and in `every` one. Each is (B, 1, ...)."""

    some: Tensor
    every: Tensor


def _answers(cost: Differentiable, flow: Tensor, length: Tensor | float) -> Tensor:
    """The gradient after a shift along each component less that against it, (B, C, C, ...)."""
    shifts = length * torch.eye(flow.shape[1]).to(flow)[(..., *[None] * (flow.ndim - 2))]
    changes = [cost.with_gradient(flow + s)[1] - cost.with_gradient(flow - s)[1] for s in shifts]
    return torch.stack(changes, 1)


def hold(cost: Differentiable, flow: Tensor, periodic: bool) -> Hold:
    """Where the `cost` pulls a shifted `flow` back at nearly all pixels, as at a true match.

    A comparison of unrelated frames pulls as often one way as the other.
    """
    forces = _answers(cost, flow, SHIFT)
    forces = forces / (sample_mean(diagonal_of(forces).abs())[:, None] + VANISHING)
    sizes = local_mean(diagonal_of(forces).abs().mean(1, keepdim=True), None, WINDOW, periodic)
    stiffness = local_mean(forces.flatten(1, 2), None, WINDOW, periodic).reshape(forces.shape)
    net = diagonal_of(stiffness).mean(1, keepdim=True)
    strong = local_mean((net > FAINT).to(net.dtype), None, WINDOW, periodic) > AMID
    some = strong & (net > RESTORING * sizes)
    shape = (stiffness / net.clamp_min(FAINT)[:, None]).movedim((1, 2), (-2, -1))
    return Hold(some, some & (torch.linalg.det(shape)[:, None] > ROUND))


def locality(cost: Differentiable, flow: Tensor) -> Tensor:
    """From 0 to 1, how far the `cost` treats each vector by itself, (B,).

    Such a cost resists shifts that change sign from block to block as it does uniform ones. A mean
    over windows resists them less, and a derivative more. This is the lesser over the greater.
    """
    size, generator = size_of(flow), torch.Generator().manual_seed(0)
    ahead = torch.rand(1, 1, *(-(-n // BLOCK) for n in size), generator=generator) < 0.5
    for axis in range(2, flow.ndim):
        ahead = ahead.repeat_interleave(BLOCK, axis)
    signs = (2.0 * ahead[corner(size)] - 1).to(flow)
    uniform = diagonal_of(_answers(cost, flow, PROBE))
    mixed = diagonal_of(_answers(cost, flow, PROBE * signs[0])) * signs
    both = torch.cat([sample_mean(x).flatten(1) for x in (uniform, mixed)], 1).abs() + VANISHING
    return both.amin(1) / both.amax(1)
