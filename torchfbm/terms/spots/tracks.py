"""Displacements at scattered points, as evidence on a flow.

A particle reports the flow at its centre, plus the error of its measurement, plus a jitter of its
own: Brownian motion, its depth in the sheet, or eddies finer than the flow's cells.
"""

import math

import torch
from torch import Tensor

from ...ops.interpolation.points import Points
from ...solvers.blocks import diagonal, inverse, plus_diagonal, times
from .equations import Measurement

TAILS = 20.0  # degrees of freedom of the errors; with fewer, sharp eddies are taken for outliers
LEAST_JITTER = 0.003  # pixels; less gains nothing, and slows conjugate gradients
JITTER_CHANGE = (0.25, 9.0)  # the least and the most that one round multiplies its square by
MEDIAN_CHI2 = 2 * math.log(2)  # with two degrees of freedom
TINY = 1e-12


class Tracks:
    """The `measurement` of the spots at `points`, which count as much as their `weights`.

    `doubt` is the variance, in pixels², that the other spots leave of the flow at any one.
    """

    def __init__(
        self, points: Points, measurement: Measurement, weights: Tensor, jitter: float, doubt: float
    ) -> None:
        self.points, self.measurement, self.weights = points, measurement, weights
        self.jitter, self.doubt = jitter, doubt
        self._precision = inverse(plus_diagonal(measurement.covariance, jitter**2))
        self._strength = diagonal(self._precision).mean(0)
        self._telling = (self._strength >= self._strength.median() / 2) & (weights > 0)

    def _misses(self, flow: Tensor) -> tuple[Tensor, Tensor]:
        """How far a `flow` that was fitted to them lies from the displacements, and their χ².

        A fit draws the flow towards each one. The χ² is that of the flow fitted without it.
        """
        miss = self.points.read(flow) - self.measurement.displacement
        leverage = 1 + self._strength * self.weights * self.doubt
        return miss, (times(self._precision, miss) * miss).sum(0) * leverage

    def weigh(self, flow: Tensor) -> tuple[Tensor, Tensor]:
        """The misses, and their precisions by iteratively reweighted least squares."""
        miss, chi2 = self._misses(flow)
        typical = chi2[self._telling].median().nan_to_num() / MEDIAN_CHI2 + TINY
        robust = ((TAILS + 2) / (TAILS + chi2 / typical)).clamp_max(1)
        return miss, self._precision * (robust * self.weights)

    def response(self, precision: Tensor) -> Tensor:
        """The sum of the precisions that the displacements have in effect.

        However exact one is, it tells no more of the flow around it than `doubt` allows.
        """
        strength = diagonal(precision).mean(0)
        return (strength / (1 + strength * self.doubt)).sum()

    def fit_jitter(self, flow: Tensor) -> float:
        """The jitter after a step of Fisher scoring, on the misses of the fitted `flow`."""
        chi2, strength = self._misses(flow)[1], self._strength * self.weights
        score = (TAILS + 2) * chi2 / (TAILS + chi2) / 2 - 1
        step = (strength * score).sum() / ((strength * self._strength).sum() + TINY)
        change = torch.clamp(1 + step / self.jitter**2, *JITTER_CHANGE)
        return max(self.jitter * float(change.sqrt()), LEAST_JITTER)
