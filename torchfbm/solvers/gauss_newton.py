"""Gauss-Newton, for a term that can be linearised plus a prior that has a resolvent."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .cg import Operator, conjugate_gradient
from .quadratic import Quadratic, Term
from .solution import Solution


class Problem(NamedTuple):
    """A term, and a prior with the precision R, given as `resolvent` = (R + mean curvature)⁻¹."""

    term: Term
    resolvent: Operator
    iterations: int  # of conjugate gradients, in each step
    length: Operator  # how long a step is, for each sample


class Step(NamedTuple):
    point: Tensor
    length: Tensor  # of the step that the model asked for, however much of it was taken
    model: Quadratic | None = None  # at `point`, if it is already known
    stuck: bool = False  # no further step can be taken


class StepRule(Protocol):
    """Where to go from `model.point`. A rule may remember the steps of one solve."""

    def __call__(self, problem: Problem, model: Quadratic, converged: Tensor) -> Step: ...


def uniform_step(model: Quadratic, resolvent: Operator) -> Tensor:
    """The minimum of `model` plus the prior, were the curvature its mean everywhere."""
    return resolvent(model.mean_curvature * model.point - model.gradient)


def gauss_newton_step(
    model: Quadratic, resolvent: Operator, iterations: int, tolerance: float = 0.0
) -> Solution:
    """Minimise `model` plus the Gaussian prior ½ xᵀ R x that `resolvent` stands for.

    The start is the exact solution for the mean curvature everywhere. Its residual is known
    without applying R, so the prior may change between steps, and may forbid modes outright.
    """
    start = uniform_step(model, resolvent)
    residual = model.excess(model.point - start)
    return conjugate_gradient(resolvent, model.excess, start, residual, iterations, tolerance)


def gauss_newton(
    problem: Problem,
    model: Quadratic,
    rule: StepRule,
    max_steps: int,
    tolerance: Tensor | float,
    after_step: Callable[[], None] = lambda: None,
) -> tuple[Solution, Quadratic]:
    """Step from `model.point` until each sample's step is shorter than `tolerance`.

    The last model that was used comes with the solution.
    """
    converged = torch.zeros_like(model.mean_curvature, dtype=torch.bool)
    for done in range(1, max_steps + 1):
        step = rule(problem, model, converged)
        converged = converged | (step.length < tolerance)
        after_step()
        if done == max_steps or step.stuck or converged.all():  # this waits for the device
            break
        shift = model.mean_curvature
        del model
        model = step.model or problem.term.linearise(step.point, shift)
    return Solution(step.point, converged.flatten(), done), model
