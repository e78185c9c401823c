"""The shape that all spots share, by Newton's method with each spot's own numbers projected out.

The centre of a spot that is narrower than a pixel can only be read with the right shape. A wrong
one draws displacements towards whole pixels, or away from them (peak locking). In a uniform flow
that error is one offset, so an offset of the flow is fitted along with the shape. What tells the
two apart is that particles lie anywhere within their pixels with equal chance.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.precision import TINY
from ...images.spots import Shape
from ...solvers.blocks import inverse
from .equations import Equations
from .population import DX, DY, FLUX, LOG_WIDTH, MOTION, NARROWEST, Population, clamp

SHARED = 5
WIDTH, ASPECT, OFFSET, APERTURE = 0, 1, slice(2, 4), 4  # among the shared numbers
ALIASED = 0.7  # pixels; for wider spots the aperture makes no difference, and there is no locking
APERTURES = (0.1, 1.0)  # pixels; from next to point samples to the whole pixel
ASPECTS = (-0.4, 0.4)
MOST_STEP = 0.3  # of the log width, the aspect and the offset, in one round
ITERATIONS = 1  # of conjugate gradients, for how the spots follow
RIDGE = 1e-3  # of the diagonal, for frames that cannot tell two shared numbers apart
# How many times over the even spread of the centres counts. Under noise, least squares alone finds
# small spots too narrow, and more of them do not cure that.
EVENNESS = 50.0


class Calibration(NamedTuple):
    population: Population
    change: Tensor  # of the spots, (8, n)
    offset: Tensor  # of the flow, (2, 1); it is part of that change


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    return inverse(matrix[..., None])[..., 0] @ vector


def _derivatives(equations: Equations, population: Population) -> list[Tensor]:
    wide, tall = equations.drawn.windows.by_widths()
    derivatives = [wide + tall, wide - tall]
    if population.width < ALIASED:
        derivatives += [equations.by_all(DX), equations.by_all(DY)]
        derivatives.append(equations.drawn.windows.by_aperture())
    return derivatives


def _locking(equations: Equations, spots: Tensor, follow: Tensor) -> tuple[Tensor, Tensor]:
    """What the places of the centres within their pixels add to Newton's equations.

    They are spread evenly, so along each axis the mean of cos 2πx is 0, give or take √(1 / 2n).
    """
    weights = spots[FLUX].clamp_max(spots[FLUX].median())
    weights = weights / weights.sum()
    places = equations.matrix[:4]  # x and y in each frame
    angles, moves = 2 * math.pi * places @ spots, 2 * math.pi * places @ follow
    moves[OFFSET] += 2 * math.pi * places[:, MOTION].T[..., None]
    mean, slopes = angles.cos() @ weights, -(angles.sin() * moves) @ weights
    stiffness = EVENNESS * equations.noise**2 * 2 / weights.square().sum()
    return stiffness * slopes @ slopes.T, -stiffness * slopes @ mean


def calibrate(equations: Equations, population: Population, spots: Tensor) -> Calibration:
    curvature, descent, follow = equations.shared(_derivatives(equations, population), ITERATIONS)
    unused, (aperture, aspect) = SHARED - len(descent), population.shape
    curvature, descent = F.pad(curvature, (0, unused) * 2), F.pad(descent, (0, unused))
    if not unused:
        more = _locking(equations, spots, follow)
        curvature, descent = curvature + more[0], descent + more[1]
    curvature += torch.diag(RIDGE * curvature.diagonal() + TINY)
    # The aperture often meets a limit, so it goes first, and the others make up for that.
    step = _solve(curvature, descent)
    fitted = clamp(max(aperture**4 + float(step[APERTURE]), 0) ** 0.25, APERTURES)
    step[APERTURE] = fitted**4 - aperture**4
    descent = (descent - curvature[APERTURE] * step[APERTURE])[:APERTURE]
    others = _solve(curvature[:APERTURE, :APERTURE], descent)
    step[:APERTURE] = others.clamp(-MOST_STEP, MOST_STEP)
    change = torch.tensordot(step[: len(follow)], follow, 1)
    change[LOG_WIDTH] += step[WIDTH]
    change[MOTION] += step[OFFSET, None]
    population = replace(
        population,
        width=max(population.width * math.exp(step[WIDTH]), NARROWEST),
        shape=Shape(fitted, clamp(aspect + float(step[ASPECT]), ASPECTS)),
    )
    return Calibration(population, change, step[OFFSET, None])
