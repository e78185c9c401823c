"""The spots' least-squares problem near given spots, and the steps that it leads to.

Overlapping spots are fitted together. Conjugate gradients solve for a step, preconditioned by each
spot's own block of the curvature, so the cost is linear in the number of spots.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.precision import TINY
from ...images.spots import Windows
from ...solvers.blocks import diagonal, inverse, plus_diagonal, sweep, times
from ...solvers.cg import conjugate_gradient
from .population import DX, FLUX, MOTION, NUMBERS, PLACE, X, Y

DAMPING = 0.005  # of the curvature's diagonal (Marquardt); overlapping spots leave it near singular
RIDGE = 1e-3  # the same where nothing is stepped, so that float32 keeps a block positive definite
CLIPPED = 3.0  # times the noise, from which a residual counts less towards what all spots share
UNSEEN = 0.5  # pixels; the error of a displacement of which the frames show nothing
MOST_OVERLAP = 5.0  # see `_overlap`


class Drawn(NamedTuple):
    """Spots on both frames. All but the windows are (2, H, W)."""

    windows: Windows
    light: Tensor
    weights: Tensor  # 1 on the pixels that bear on the spots
    residual: Tensor  # 0 on the others


class Measurement(NamedTuple):
    """Each spot's displacement, (2, n), as the frames alone tell it, and its covariance."""

    displacement: Tensor
    covariance: Tensor


class Shared(NamedTuple):
    """Newton's equations for k shared numbers, and how the spots follow each, (k, 8, n)."""

    curvature: Tensor
    descent: Tensor
    follow: Tensor


class Equations:
    """For ½ |residual|² + ½ noise² Σ precision · offset², the last two being the `prior`.

    `matrix` is `Population.per_frame`, and `width` the spots' typical one.
    """

    def __init__(
        self, drawn: Drawn, matrix: Tensor, prior: tuple[Tensor, Tensor], noise: float, width: float
    ) -> None:
        self.drawn, self.matrix, self.noise, self.width = drawn, matrix, noise, width
        self.stiffness = noise**2 * prior[0]
        self.restoring = self.stiffness * prior[1]

    def _push(self, change: Tensor) -> Tensor:
        light = self.drawn.windows.push((self.matrix @ change).unflatten(0, (4, 2)))
        return light.mul_(self.drawn.weights)

    def _pull(self, frames: Tensor) -> Tensor:
        return self.matrix.T @ self.drawn.windows.pull(frames).flatten(0, 1)

    def by_all(self, row: int) -> Tensor:
        """The derivative of the light by this number of all spots at once."""
        change = torch.zeros_like(self.stiffness)
        change[row] = 1
        return self._push(change)

    def _curvature(self, weights: Tensor | None) -> Tensor:
        each = self.matrix.unflatten(0, (4, 2))
        pairs = torch.einsum("ifp,jfq->pqijf", each, each).reshape(NUMBERS**2, -1)
        gram = self.drawn.windows.gram(weights).flatten(0, 2)
        return (pairs @ gram).unflatten(0, (NUMBERS, NUMBERS))

    def _restraint(self, curvature: Tensor, share: float) -> Tensor:
        """What to add to the diagonal of each block. It also holds a spot that no pixel shows."""
        restraint = share * diagonal(curvature)
        restraint[PLACE] += (self.noise / self.width) ** 2
        restraint[FLUX] += RIDGE / (4 * math.pi * self.width**2)
        return restraint

    @cached_property
    def _own(self) -> tuple[Tensor, Tensor]:
        """Each spot's curvature were all its pixels used, and the inverse of its whole block."""
        curvature = self._curvature(None)
        added = self.stiffness + self._restraint(curvature, DAMPING)
        return curvature, inverse(plus_diagonal(curvature, added))

    def variance(self) -> Tensor:
        """That of each number of each spot, were its neighbours known."""
        return self.noise**2 * diagonal(self._own[1])

    def _solve(self, descent: Tensor, iterations: int) -> Tensor:
        curvature, blocks = self._own
        return conjugate_gradient(
            lambda residual: times(blocks, residual[0])[None],
            lambda step: self._pull(self._push(step[0])).sub_(times(curvature, step[0]))[None],
            torch.zeros_like(descent)[None],
            descent[None],
            iterations,
        ).value[0]

    def step(self, iterations: int) -> Tensor:
        return self._solve(self._pull(self.drawn.residual) - self.restoring, iterations)

    def shared(self, derivatives: Sequence[Tensor], iterations: int) -> Shared:
        """The equations of numbers that all spots share, from the `derivatives` of their light.

        Small spots can mimic most of such a derivative, and only the rest tells of the shared
        number (variable projection).
        """
        _, _, weights, residual = self.drawn
        changes = [derivative * weights for derivative in derivatives]
        follow = -torch.stack([self._solve(self._pull(change), iterations) for change in changes])
        rest = torch.stack([c + self._push(f) for c, f in zip(changes, follow, strict=True)])
        counted = (rest / (1 + (residual / (CLIPPED * self.noise)).square())).flatten(1)
        descent = counted @ residual.flatten() - follow.flatten(1) @ self.restoring.flatten()
        curvature = counted @ rest.flatten(1).T
        curvature += (follow * self.stiffness).flatten(1) @ follow.flatten(1).T
        return Shared(curvature, descent, follow)

    def _overlap(self, curvature: Tensor) -> Tensor:
        """How much more firmly each spot is held if its neighbours move with it, from 1 up."""
        together = self._pull(self.by_all(X))[X] + self._pull(self.by_all(Y))[Y]
        return (together / (diagonal(curvature)[PLACE].sum(0) + TINY)).clamp(1, MOST_OVERLAP)

    def measure(self, displacement: Tensor) -> Measurement:
        """One more Newton step of each `displacement`, free of the prior that ties it to the flow.

        The spot's other numbers follow (a Schur complement), while its neighbours stay. A spot
        that fits worse than the noise allows gets a larger error.
        """
        windows, _, weights, residual = self.drawn
        curvature, descent = self._curvature(weights), self._pull(residual)
        descent[:DX] -= self.restoring[:DX]
        added = self._restraint(curvature, RIDGE)
        added[:DX] += self.stiffness[:DX]
        added[MOTION] += (self.noise / UNSEEN) ** 2
        swept = sweep(plus_diagonal(curvature, added), DX)
        spread = inverse(swept[MOTION, MOTION])
        step = times(spread, descent[MOTION] - times(swept[MOTION, :DX], descent[:DX]))
        misfit = windows.light_on(residual.square()).sum(0)
        misfit /= windows.light_on(weights).sum(0) + RIDGE
        variance = (self.noise**2 + misfit) / 2
        return Measurement(displacement + step / self._overlap(curvature), spread * variance)
