"""The spots that both frames show, as particles."""

import math

from torch import Tensor

from ...solvers.blocks import diagonal
from ..particles import Particles
from .fit import SpotFit
from .population import FLUX, LOG_WIDTH, PLACE
from .selection import IN_USE
from .tracks import Tracks

LEAST_LIGHT = 0.25  # of a spot's mean flux; with less in one frame, it has left the sheet or view
WORST = 0.25  # pixels; a displacement with a larger standard deviation is no match
DISTINCT = 0.35  # of the light where a spot lies; with less, it may only mend its neighbour's shape
DIAMETER = 4  # widths across a Gaussian spot, between the points where it falls to e⁻²


def no_particles(like: Tensor, ndim: int) -> Particles:
    vectors = {name: like.new_zeros(0, ndim) for name in ("position", "displacement", "std")}
    return Particles(**vectors, diameter=like.new_zeros(0), brightness=like.new_zeros(0, 2))


def matched(fit: SpotFit, tracks: Tracks) -> Particles:
    """The spots that were measured in both frames. Their errors include the jitter."""
    spots, windows, exposure = fit.spots, fit.drawn.windows, fit.exposure
    std, width = diagonal(fit.measurement.covariance).sqrt(), spots[LOG_WIDTH].exp()
    alone = windows.flux / (4 * math.pi * width**2)  # what `light_on` gives for a lone spot
    own = alone.sum(0) / windows.light_on(fit.drawn.light).sum(0)
    shown = windows.flux * windows.light_on(exposure.usable)
    kept = ((shown > LEAST_LIGHT * spots[FLUX]) & (std < WORST)).all(0)
    kept &= (own > DISTINCT) & (tracks.weights > IN_USE)
    position = spots[PLACE].T[kept]
    if exposure.periodic:
        position = (position + 0.5) % position.new_tensor(exposure.size[::-1]) - 0.5
    return Particles(
        position=position,
        displacement=fit.measurement.displacement.T[kept],
        std=(std.square() + tracks.jitter**2).sqrt().T[kept],
        diameter=DIAMETER * width[kept],
        brightness=(windows.flux / (2 * math.pi * width**2)).T[kept],
    )
