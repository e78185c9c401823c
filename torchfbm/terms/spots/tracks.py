"""Displacements at scattered points, as evidence on a flow.

A particle reports the flow at its centre, plus the error of its measurement, plus a `jitter` of
its own.
"""

import math

from torch import Tensor

from ...core.precision import TINY
from ...ops.interpolation.points import Points
from ...solvers.blocks import diagonal, inverse, plus_diagonal, times
from .equations import Measurement

TAILS = 20.0  # degrees of freedom of the errors; with fewer, sharp eddies are taken for outliers
MEDIAN_CHI2 = 2 * math.log(2)  # with two degrees of freedom


class Tracks:
    """The `measurement` of the spots at `points`, which count as much as their `weights`.

    `flow_variance` is the posterior variance of the flow, in pixels², at any one of them.
    """

    def __init__(
        self,
        points: Points,
        measurement: Measurement,
        weights: Tensor,
        jitter: Tensor,
        flow_variance: float,
    ) -> None:
        self.points, self.measurement, self.weights = points, measurement, weights
        self.jitter, self.flow_variance = jitter, flow_variance
        self._precision = inverse(plus_diagonal(measurement.covariance, jitter**2))
        self._strength = diagonal(self._precision).mean(0)
        self._telling = (self._strength >= self._strength.median() / 2) & (weights > 0)

    def with_jitter(self, jitter: Tensor) -> "Tracks":
        return Tracks(self.points, self.measurement, self.weights, jitter, self.flow_variance)

    @property
    def typical_jitter(self) -> float:
        """In pixels, for the spots that tell most."""
        return float(self.jitter[self._telling].median().nan_to_num())

    def _chi2(self, misses: Tensor) -> Tensor:
        """The χ² of the `misses` of a flow that was fitted to the displacements.

        A fit draws the flow towards each one, so this is the χ² of the flow fitted without it.
        """
        leverage = 1 + self._strength * self.weights * self.flow_variance
        return (times(self._precision, misses) * misses).sum(0) * leverage

    def precision(self, misses: Tensor) -> Tensor:
        """The precision of each displacement, by iteratively reweighted least squares."""
        chi2 = self._chi2(misses)
        typical = chi2[self._telling].median().nan_to_num() / MEDIAN_CHI2 + TINY
        robust = ((TAILS + 2) / (TAILS + chi2 / typical)).clamp_max(1)
        return self._precision * (robust * self.weights)

    def jitter_score(self, flow: Tensor) -> tuple[Tensor, Tensor]:
        """The score and the Fisher information of the log of each spot's squared jitter."""
        chi2 = self._chi2(self.points(flow) - self.measurement.displacement)
        share = self._strength * self.jitter**2
        score = (TAILS + 2) * chi2 / (TAILS + chi2) / 2 - 1
        return self.weights * share * score, self.weights * share**2
