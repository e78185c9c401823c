"""Muon, of Jordan et al. (2024). torch's own needs release 2.9, and refuses convolutions."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
# The odd polynomial of each Newton-Schulz step. Five take all but the least singular values to
# between 0.7 and 1.2, which is near enough.
POLYNOMIAL, STEPS = (3.4445, -4.775, 2.0315), 5
ADAM_STEP = 0.2  # the RMS of Adam's typical update, so that the same learning rates serve
DECAY = 0.05  # of the weights, times the rate; updates of a fixed size would inflate them


def orthogonalise(matrix: Tensor) -> Tensor:
    """About U Vᵀ, for the singular value decomposition U S Vᵀ."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    x, (a, b, c) = matrix / matrix.norm().clamp_min(1e-20), POLYNOMIAL
    for _ in range(STEPS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Muon(torch.optim.Optimizer):
    """Nesterov's momentum, orthogonalised. Each parameter is a matrix with a row per output."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._update(parameter, parameter.grad, group["lr"])
        return loss

    @torch.no_grad()
    def _update(self, parameter: Tensor, gradient: Tensor, rate: float) -> None:
        momentum = self.state[parameter].setdefault("momentum", torch.zeros_like(parameter))
        ahead = torch.atleast_1d(gradient.lerp(momentum.lerp_(gradient, 1 - MOMENTUM), MOMENTUM))
        with torch.autocast(parameter.device.type, enabled=False):
            update = orthogonalise(ahead.reshape(len(ahead), -1).float())
        size = ADAM_STEP * max(update.shape) ** 0.5
        parameter.mul_(1 - rate * DECAY).sub_(update.reshape(parameter.shape), alpha=rate * size)
