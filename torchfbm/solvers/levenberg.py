"""Levenberg-Marquardt for few residuals, many unknowns and a separable penalty."""

from collections.abc import Callable

import torch
from torch import Tensor

from .solution import Solution

Penalty = Callable[[Tensor], Tensor]
Prox = Callable[[Tensor, float], Tensor]


def _damped_step(
    x: Tensor, residual: Tensor, jacobian: Tensor, damping: float, penalty: Penalty, prox: Prox
) -> Tensor:
    """Minimise |residual + J (y - x)|² / 2 + damping |y - x|² / 2 + penalty(y) over y.

    The dual problem is smooth and has one unknown per residual, so Newton's method solves it in
    a few steps however ill-conditioned J is.
    """

    def dual(multiplier: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            target = (x - multiplier @ jacobian / damping).requires_grad_()
            y = prox(target, 1 / damping)
            (slope,) = torch.autograd.grad(y.sum(), target)
        y = y.detach()
        linear = residual + jacobian @ (y - x)
        value = multiplier @ (linear - multiplier / 2) + damping * (y - x).square().sum() / 2
        return value + penalty(y), linear - multiplier, y, slope

    multiplier = torch.zeros_like(residual)
    value, ascent, y, slope = dual(multiplier)
    identity = torch.eye(len(residual)).to(x)
    for _ in range(200):
        if ascent.norm() <= 1e-7 * (1 + residual.norm()):
            break
        direction = torch.linalg.solve(identity + (jacobian * slope) @ jacobian.T / damping, ascent)
        for _ in range(40):
            trial = dual(multiplier + direction)
            if trial[0] >= value + 1e-4 * direction @ ascent:
                break
            direction = direction / 2
        else:
            break
        multiplier, (value, ascent, y, slope) = multiplier + direction, trial
    return y


@torch.no_grad()
def levenberg_marquardt(
    residuals: Callable[[Tensor], Tensor],
    jacobian_of: Callable[[Tensor], Tensor],
    penalty: Penalty,
    prox: Prox,
    start: Tensor,
    *,
    tolerance: float = 1e-5,
    max_iterations: int = 200,
) -> Solution:
    """Minimise |residuals(x)|² / 2 + penalty(x), for a vector x and an elementwise `prox`.

    The solve has converged once three steps in a row, taken with little damping, lower the
    objective by less than `tolerance` times its value.
    """
    x, residual = start, residuals(start)
    value = residual.square().sum() / 2 + penalty(x)
    damping, quiet, done = float(value) + 1, 0, 0
    while done < max_iterations and quiet < 3:
        jacobian, done = jacobian_of(x), done + 1
        for _ in range(40):
            y = _damped_step(x, residual, jacobian, damping, penalty, prox)
            promised = value - (residual + jacobian @ (y - x)).square().sum() / 2 - penalty(y)
            trial = residuals(y)
            if trial.isfinite().all():
                # A second step with the residuals' curvature follows a narrow, bent valley.
                bent = trial - jacobian @ (y - x)
                y = _damped_step(x, bent, jacobian, damping, penalty, prox)
                trial = residuals(y)
            gained = value - trial.square().sum() / 2 - penalty(y)
            if gained >= 0.1 * promised >= 0:
                break
            damping *= 3
        else:
            return Solution(x, promised.abs() <= tolerance * value, done)
        x, residual, value = y, trial, value - gained
        accurate = gained > 0.75 * promised
        # A step that the model predicts well may be small only because of the damping.
        small = gained <= tolerance * value and (not accurate or damping < 1)
        quiet = quiet + 1 if small else 0
        damping = max(damping / 3, 1e-3) if accurate else damping
    return Solution(x, torch.tensor(quiet >= 3), done)
