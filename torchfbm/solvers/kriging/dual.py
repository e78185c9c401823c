"""The step for precise or sparse measurements, which solves for one weight on each of them.

With the prior's covariance C, the map A and the noise's covariance N, the most probable flow is
C Aᵀ λ plus a trend, where (A C Aᵀ + N) λ is the values less that trend. This is universal kriging.
Unlike the equations for the flow itself, these stay well posed as the noise vanishes.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.spectral.open_covariance import OpenCovariance
from ...ops.spectral.radial import Densities
from ..cg import Operator, dot
from ..gauss_newton import FittedPrior, Step
from ..quadratic import Quadratic
from ..whole_cg import Unsettled, solve_until_settled
from .observer import Observer
from .preconditioner import BLOCK_ROWS, Preconditioner
from .trends import Trends, trend_flow

# Residuals count in units of the error with which the other measurements predict each one.
TOLERANCE = 0.02
LOOSE_TOLERANCE = 0.1  # for draws and large grids; it adds under 1% to the error's variance
MOST_ITERATIONS = 1000
BATCH_CELLS = 2**22  # flows go through the transforms together, up to so many numbers in all


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Each of the `rows`, (B, n), times one `matrix`, (n, m), or times its own, (B, n, m)."""
    return (rows[:, None] @ matrix)[:, 0]


class DualSystem(NamedTuple):
    """K λ + T β = values and Tᵀ λ = 0, for the weights λ and the amounts β of the `trends` T.

    `covariance` applies K, and `precondition` about its inverse M. `regression` is M T (Tᵀ M T)⁻¹.
    Like T it is (rows, p), or (B, rows, p) if each sample has its own.
    """

    covariance: Operator
    precondition: Operator
    trends: Tensor
    regression: Tensor

    def solve(self, values: Tensor, unsettled: Unsettled) -> tuple[Tensor, Tensor, Tensor]:
        """λ, β and the last `unsettled`, by conjugate gradients among the weights with Tᵀ λ = 0."""
        amounts = values.new_zeros(len(values), self.regression.shape[-1])

        def take_trends(residual: Tensor) -> Tensor:
            amounts.add_(trend := times(residual, self.regression))
            return residual - times(trend, self.trends.mT)

        weights, left = solve_until_settled(
            self.covariance, self.precondition, values, unsettled, MOST_ITERATIONS, take_trends
        )
        return weights, amounts, left


def regression_of(trends: Tensor, weighted: Tensor) -> Tensor:
    """M T (Tᵀ M T)⁻¹, from the `trends` T and the `weighted` ones, M T."""
    return weighted @ torch.linalg.pinv(trends.mT @ weighted, hermitian=True)


class Kriging(FittedPrior):
    """The prior with these `densities` and free `trends`, ready to be conditioned by `observer`.

    `covariance` is that of the densities on its cells. The preconditioner's blocks have so many
    `rows`.
    """

    def __init__(
        self,
        observer: Observer,
        densities: Densities,
        covariance: OpenCovariance,
        trends: Trends,
        rows: int = BLOCK_ROWS,
    ) -> None:
        self.observer, self.densities = observer, densities
        self.covariance, self.trends = covariance, trends
        self.batch = max(BATCH_CELLS // math.prod(observer.shape), 1)
        self.precondition = Preconditioner(observer, densities, self._of_rows, rows)
        self.regression = regression_of(trends.rows, self.precondition(trends.rows.T).T)

    def resolvent(self, curvature: Tensor) -> Operator:
        """The covariance, since the measurements' model has no mean curvature."""
        return self.covariance

    def _of_rows(self, weights: Tensor) -> Tensor:
        """A C Aᵀ."""
        read, batches = self.observer, weights.split(self.batch)
        return torch.cat([read(self.covariance(read.adjoint(batch))) for batch in batches])

    def condition(self, values: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """The most probable flow for each row of `values`, and the residual over the tolerance."""
        observer, count = self.observer, self.observer.known.sum()

        def unsettled(residual: Tensor, norm: Tensor) -> Tensor:
            squares = norm.maximum(dot(residual, residual * self.precondition.diagonal))
            return (squares / count).sqrt() / tolerance

        system = DualSystem(
            lambda weights: self._of_rows(weights).add_(observer.noise(weights)),
            self.precondition,
            self.trends.rows,
            self.regression,
        )
        weights, amounts, left = system.solve(values, unsettled)
        flow = trend_flow(amounts, self.trends.matrices, observer.cells.positions(values))
        return flow.add_(self.covariance(observer.adjoint(weights))), left

    def step(self, model: Quadratic, converged: Tensor) -> Step:
        """The step rule. It reaches the minimum at once; its length is what `condition` left."""
        tolerance = TOLERANCE if self.batch > 1 else LOOSE_TOLERANCE
        flow, left = self.condition(self.observer.table.values.view(1, -1), tolerance)
        return Step(flow, left.view_as(converged))

    def draws(
        self, prior: OpenCovariance, count: int, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """So many flows from a `prior`, in batches, each with noisy values of its rows."""
        observer = self.observer

        def normal(*shape: int) -> Tensor:
            drawn = torch.randn(shape, generator=generator, device=generator.device)
            return drawn.to(observer.variance)

        unseen = self.trends.unseen(observer.table.values.flatten() @ self.regression)
        for start in range(0, count, self.batch):
            white = partial(normal, min(self.batch, count - start))
            flow = prior.draw(white)
            if len(unseen):
                flow += trend_flow(white(len(unseen)), unseen, observer.cells.positions(flow))
            noise = white(len(observer.variance)) * observer.variance.sqrt() * observer.known
            if observer.white:
                noise += observer.white**0.5 * observer.through_windows(white(*observer.shape))
            yield flow, observer(flow) + noise

    def errors(
        self, prior: OpenCovariance, count: int, generator: torch.Generator
    ) -> Iterator[Tensor]:
        """So many draws of the most probable flow's error on the nodes, in batches."""
        for flow, values in self.draws(prior, count, generator):
            flow -= self.condition(values, LOOSE_TOLERANCE)[0]
            yield flow[self.observer.cells.on_nodes]
