"""The spots that explain one pair, given a flow: found, fitted and pruned in rounds."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...images.spots import Windows
from ...ops.grids.flow_grid import FlowGrid
from ...ops.interpolation.points import TAPS, Points
from ...ops.spectral.filters import gaussian_blur
from .calibration import calibrate
from .detection import find_spots, merge_spots
from .equations import CLIPPED, Drawn, Equations, Measurement
from .exposure import Exposure
from .population import FLUX, LOG_WIDTH, MOTION, NUMBERS, PLACE, TO_DEVIATION, Population, clamp

# The time of a round is bounded, at some cost to crowded frames. Work is counted in pixels visited.
BUDGET = 135  # for each pixel of the frame
SPARE_PIXELS = 80_000  # added to the frame's, since a small frame is quick anyway
SPOT_COST = 32  # of one spot in one pass over them all, besides its window's pixels
ROUND_PASSES, STEP_PASSES = 8, 3  # that a round and a step take, besides conjugate gradients
ITERATIONS = (5, 12)  # the least and the most of those in a step; a round has two steps if it can
FEWEST = 8  # spots; fewer tell nothing of their population
LONGEST_MOVE, MOST_WIDENING, MOST_FADING = 0.7, 0.3, 0.8  # in a step: widths, log width, and flux
# Grey levels are in peaks of a bright spot.
FIRST_NOISE = 0.04  # high, so that the first round takes the bright spots only
LEAST_NOISE = 1e-3  # about that of rounding to 8 bits
LIT, DIM = 0.05, 0.01  # the light from which a pixel is under a spot, or near one
FREE = 5  # numbers that a spot fits in effect; each takes one pixel's noise out of the residual
MOST_ABSORBED = 0.7  # of the noise's variance, in that way
KEPT = 3.0  # times its own standard deviation, the flux below which a spot is dropped
BACKGROUND_WINDOW = 12.0  # pixels; narrower follows glare better, and takes more light from spots

JitterOf = Callable[[Tensor], Tensor | float]  # the pixels by which given spots may stray


class SpotFit:
    """The spots of an `exposure`, which each call of `improve` brings closer to it."""

    points: Points
    measurement: Measurement

    def __init__(self, exposure: Exposure, width: float) -> None:
        self.exposure, self.background, self.rounds = exposure, exposure.darkest, 0
        self.population, self.noise = Population(width=width), FIRST_NOISE
        self.spots = exposure.grey.new_zeros(NUMBERS, 0)
        self._offset = exposure.grey.new_zeros(2, 1)  # that the calibration found in the flow
        self._draw()

    def _draw(self) -> None:
        exposure, population = self.exposure, self.population
        each = (population.per_frame(exposure.shares) @ self.spots).unflatten(0, (4, 2))
        windows = Windows(each, population.shape, population.side, exposure.size, exposure.periodic)
        light = windows.draw()
        residual = (exposure.grey - self.background).sub_(light)
        # A saturated pixel only tells that the light is at least its own.
        weights = exposure.usable * ~(exposure.saturated & (residual < 0))
        self.drawn = Drawn(windows, light, weights, residual.mul_(weights))

    def _equations(self, flow: Tensor, jitter: JitterOf) -> Equations:
        population = self.population
        matrix = population.per_frame(self.exposure.shares)
        prior = population.prior(self.spots, flow, jitter(self.spots))
        return Equations(self.drawn, matrix, prior, self.noise, population.width)

    def _move(self, step: Tensor) -> None:
        """Each spot takes as much of its `step` as the linear model can be trusted for."""
        length = step[PLACE].square().sum(0).maximum(step[MOTION].square().sum(0)).sqrt()
        excess = (length / (LONGEST_MOVE * self.population.width)).clamp_min(1)
        excess = excess.maximum(step[LOG_WIDTH].abs() / MOST_WIDENING)
        excess = excess.maximum(-step[FLUX] / (MOST_FADING * self.spots[FLUX]))
        self.spots = self.population.confine(self.spots + step / excess)

    def _add_spots(self, flow: Tensor) -> None:
        residual, width = self.drawn.residual, self.population.width
        if not self.rounds:  # an unsharp mask parts some of the spots that touch
            blurred = gaussian_blur(residual[:, None], width, self.exposure.periodic)[:, 0]
            residual = (2 * residual - blurred) / 1.5  # the blur halves a peak, so that is kept
        new = find_spots(self.exposure, residual, flow, width, self.noise)
        self.spots = torch.cat([self.spots, new], 1)

    def _fit_noise(self) -> None:
        """From the pixels under the spots, unless all pixels together show more."""
        light, weights, residual = (self.exposure.sampled(field) for field in self.drawn[1:])
        counted, size = weights > 0, residual.abs()
        near = float(((light > DIM) & counted).float().mean()) * self.drawn.light.numel()
        under, overall = (
            float(size[chosen].median().nan_to_num())
            for chosen in (counted & (light > LIT), counted)
        )
        under /= math.sqrt(1 - min(FREE * self.spots.shape[1] / max(near, 1), MOST_ABSORBED))
        self.noise = max(TO_DEVIATION * max(under, overall), LEAST_NOISE)

    def _fit_background(self) -> None:
        """Move it by the local mean of the residual, taken mostly between the spots."""
        _, light, weights, residual = self.drawn
        scale = CLIPPED * self.noise
        weights = weights / (light / (scale + 2 * DIM)).square_().add_(1)
        weights /= (residual / scale).square_().add_(1)
        shift = self.exposure.local_mean(residual, weights, BACKGROUND_WINDOW)
        self.background = self.background + shift
        residual.addcmul_(shift, self.drawn.weights, value=-1)

    def _effort(self) -> tuple[int, int]:
        """The Gauss-Newton steps of a round, and the iterations of conjugate gradients in each."""
        cost = self.spots.shape[1] * (self.population.side**2 + SPOT_COST)
        passes = BUDGET * (math.prod(self.exposure.size) + SPARE_PIXELS) / cost - ROUND_PASSES
        steps = 2 if passes >= 2 * (STEP_PASSES + ITERATIONS[0]) else 1
        return steps, round(clamp(passes / steps - STEP_PASSES, ITERATIONS))

    def _fit_spots(self, flow: Tensor, jitter: JitterOf) -> None:
        """Their own numbers and then their population, given the `flow` at each. Some drop out."""
        steps, iterations = self._effort()
        for _ in range(steps):
            self._draw()
            equations = self._equations(flow, jitter)
            self._move(equations.step(iterations))
        variance = equations.variance()
        determined = 1 - variance * equations.stiffness / self.noise**2
        # Before the first additions, one wide spot stands for several that overlap.
        self.population = self.population.refit(self.spots, determined, widths=self.rounds > 0)
        kept = self.spots[FLUX] > KEPT * variance[FLUX].sqrt()
        self.spots = merge_spots(self.spots[:, kept], self.population.width)

    @property
    def enough(self) -> bool:
        return self.spots.shape[1] >= FEWEST

    def improve(self, flow: Tensor, grid: FlowGrid, jitter: JitterOf, last: bool = False) -> None:
        """One round, along a `flow` on `grid`. The `last` adds no spots, and keeps their shape.

        Given `enough` spots, it leaves their `points`, and from the second on their `measurement`.
        """
        if not last:
            self._add_spots(grid.to_pixels(flow)[0])
        if self.enough:
            carried = Points(self.spots[PLACE], grid.torus, TAPS)(flow)
            self._fit_spots(carried + self._offset, jitter)
        if not self.enough:
            return
        self._draw()
        self._fit_noise()
        self._fit_background()
        self.points = Points(self.spots[PLACE], grid.torus, TAPS)
        equations = self._equations(self.points(flow) + self._offset, jitter)
        displacement = self.spots[MOTION]
        if not last:
            self.population, change, offset = calibrate(equations, self.population, self.spots)
            self._move(change)
            displacement, self._offset = displacement + offset, self._offset + offset
        if self.rounds:
            self.measurement = equations.measure(displacement)
            self._offset = torch.zeros_like(self._offset)  # the flow takes it up from there
        self.rounds += 1
