"""Each sample's ratio of noise to signal, by maximum likelihood and with gradients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...solvers.kriging.batched import BlockModel

# The noise's variance over the prior's has a weak prior: log-normal, about this median.
USUAL_NOISE, LOG_SPREAD = 1e-3, 6.0
# Newton's method on the log of that ratio: its finite difference, its longest step, and its last.
DIFFERENCE, STRIDE, SETTLED, MOST_STEPS = 0.02, 3.0, 0.01, 60


def _minimum(cost: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """Where each sample's `cost` is least. The last of Newton's steps carries the gradients."""

    def step(at: Tensor) -> Tensor:
        below, above = cost(at - DIFFERENCE), cost(at + DIFFERENCE)
        with torch.no_grad():
            bend = (below + above - 2 * cost(at)).clamp_min((DIFFERENCE / LOG_SPREAD) ** 2)
        return DIFFERENCE * (below - above) / (2 * bend)

    with torch.no_grad():
        at, low, high = start.detach(), start - torch.inf, start + torch.inf
        moving = torch.ones_like(at, dtype=torch.bool)
        for _ in range(MOST_STEPS):
            move = step(at).clamp(-STRIDE, STRIDE).where(moving, 0)
            low, high = at.where(move > 0, low), at.where(move < 0, high)
            inside = ~moving | ((low <= at + move) & (at + move <= high))
            at = (at + move).where(inside, (low + high) / 2)
            if not (moving := move.abs() > SETTLED).any():
                break
    return at + step(at).clamp(-SETTLED, SETTLED)


class Unknown(NamedTuple):
    """Which of the prior's amplitude and the noise's level are to be fitted."""

    amplitude: bool
    noise: bool


def noise_factor(
    model: BlockModel, values: Tensor, noise: Tensor, floor: Tensor, prior: Tensor, fit: Unknown
) -> Tensor:
    """The most likely factor on the `noise` against a prior of unit amplitude, (B, 1).

    Only that ratio changes the flow. `prior` is the prior's variance, and `floor` what the nodes
    cannot hold of it.
    """
    known = model.sites.known
    count = known.sum(1).clamp_min(1)
    level = (noise * known).sum(1) / count
    usual, tiny = USUAL_NOISE * prior / level.where(level > 0, 1), torch.finfo(level.dtype).tiny

    def cost(log_ratio: Tensor) -> Tensor:
        factor = usual * log_ratio.exp()
        determinant, squares = model.likelihood(values, floor + factor[:, None] * noise)
        if fit.amplitude:
            variance = squares / count + tiny**0.5 if fit.noise else 1 / factor
            determinant, squares = determinant + count * variance.log(), squares / variance
        return (determinant + squares + (log_ratio / LOG_SPREAD) ** 2) / 2

    start = torch.zeros_like(level)
    if not fit.noise:  # from the amplitude at which the prior is as strong as the values
        start = (prior / (usual * (values.square().sum(1) / count + level + tiny**0.5))).log()
    return (usual * _minimum(cost, start.detach()).exp())[:, None]
