"""Fisher scoring: Newton's method on a likelihood, with bounds and a weak prior on each unknown."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .likelihood import Likelihood, Slopes

SETTLED = 0.1  # of log-likelihood that a further step would gain: well within one standard error
HALVINGS = 5


class Unknown(NamedTuple):
    """A parameter between `lower` and `upper`, whose prior is a Gaussian of `mean` and `std`.

    A step moves it by `stride` at most. It leaves its lower bound only for a log-likelihood of
    `evidence`, so that an effect for which the data do not ask stays out of the model.
    """

    name: str
    start: float
    lower: float
    upper: float
    mean: float = 0.0
    std: float = math.inf
    stride: float = 2.0
    evidence: float = 0.0


class Optimum(NamedTuple):
    """The `values`, their `covariance` by Laplace's approximation, and the `likelihood` there."""

    values: np.ndarray
    covariance: np.ndarray
    likelihood: Likelihood
    converged: bool


def _bounded_step(
    gradient: np.ndarray, curvature: np.ndarray, least: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """The minimum of the quadratic within a box."""
    from scipy.optimize import lsq_linear

    step, free = np.zeros_like(gradient), least < most
    if free.any():
        scale = np.sqrt(np.diag(curvature))[free]
        root = np.linalg.cholesky(curvature[np.ix_(free, free)] / np.outer(scale, scale))
        target, box = (
            -np.linalg.solve(root, gradient[free] / scale),
            (least[free] * scale, most[free] * scale),
        )
        step[free] = lsq_linear(root.T, target, box, "bvls").x / scale
    return step


def maximise(
    unknowns: Sequence[Unknown],
    start: np.ndarray,
    likelihood_at: Callable[[np.ndarray], Likelihood],
    slopes_at: Callable[[np.ndarray], Slopes],
    steps: int,
) -> Optimum:
    """The most probable values, within so many `steps`."""
    _, _, lower, upper, mean, std, stride, evidence = map(np.array, zip(*unknowns, strict=True))
    # The bounds alone say this much, and it keeps the curvature regular.
    precision, flat = std**-2.0, 12 / (upper - lower) ** 2

    def cost(values: np.ndarray, likelihood: Likelihood) -> float:
        return likelihood.cost + float(precision @ (values - mean) ** 2) / 2

    values, likelihood, converged = start, likelihood_at(start), False
    for _ in range(steps):
        gradient, curvature = (x.cpu().numpy() for x in likelihood.score(slopes_at(values)))
        gradient = gradient + precision * (values - mean)
        curvature = curvature + np.diag(np.maximum(precision, flat) + 1e-9 * np.diag(curvature))
        covariance = np.linalg.inv(curvature)
        least, most = np.maximum(lower - values, -stride), np.minimum(upper - values, stride)
        wanted = _bounded_step(gradient, curvature, least, most)
        held = (values <= lower) & (wanted**2 / np.diag(covariance) < 2 * evidence)
        step = _bounded_step(gradient, curvature, least, np.where(held, 0, most))
        if converged := -step @ (gradient + curvature @ step / 2) < SETTLED:
            break
        for _ in range(HALVINGS):
            trial = likelihood_at(moved := np.clip(values + step, lower, upper))
            if (gain := cost(values, likelihood) - cost(moved, trial)) > 0:
                values, likelihood = moved, trial
                break
            step = step / 2
        if converged := not gain > SETTLED / 2:
            break
    return Optimum(values, covariance, likelihood, bool(converged))
