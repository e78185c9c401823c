"""The spots of a pair, and what they have in common: their prior, which is fitted to them.

Spots are an (8, n) tensor whose rows are named below. A spot lies at X, Y where the flow's vectors
sit, and moves by DX, DY. In the second frame it has SWELL more log width and CHANGE more flux than
is usual there, and in the first as much less.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.precision import TINY
from ...images.spots import Shape

NUMBERS = 8
X, Y, LOG_WIDTH, SWELL, FLUX, CHANGE, DX, DY = range(NUMBERS)
PLACE, MOTION = slice(X, Y + 1), slice(DX, DY + 1)

NARROWEST, WIDEST = 0.27, 2.0  # pixels, for a typical spot's σ; a wider one is as good as dye
WIDTH_RANGE, SWELL_RANGE = 0.7, 0.3  # of the log width, either side of the typical one
REACH = 3.2  # widths from the centre to the window's edge; the time goes with its square
SIDES = (4, 14)  # pixels; the least and the most for that window
# The least and the most of each fitted scale. A tighter prior would be slow to give way again.
SPREADS, WOBBLES, FLICKERS = (0.04, 0.3), (0.004, 0.1), (0.004, 1.0)
TAILS = 4.0  # degrees of freedom of the Student priors; fewer let go of an odd spot sooner
TO_DEVIATION = 1.4826  # from a Gaussian's median absolute value
LEAST_DETERMINED = 0.01  # see `refit`


def clamp(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])


@dataclass(frozen=True, kw_only=True)
class Population:
    width: float  # pixels; the standard deviation of a typical spot's light
    shape: Shape = Shape()
    spread: float = 0.05  # the standard deviation of LOG_WIDTH
    focus: float = 0.0  # the mean of SWELL
    wobble: float = 0.02  # and its standard deviation
    gain: float = 0.0  # a spot has 1 - gain times its flux in the first frame, and then 1 + gain
    flicker: float = 0.1  # the scale of CHANGE / FLUX

    @property
    def side(self) -> int:
        """That of a window which holds nearly all of a spot's light, in pixels."""
        widest = self.width * math.exp(self.spread + abs(self.focus) + abs(self.shape.aspect))
        return int(clamp(round(2 * REACH * widest), SIDES))

    def per_frame(self, shares: Tensor) -> Tensor:
        """The matrix from a spot to its x, y, log width and flux in each frame, (4 · 2, 8).

        `shares` tell how far along its displacement it lies in each.
        """
        matrix, sign = shares.new_zeros(4, 2, NUMBERS), shares.new_tensor([-1, 1])
        matrix[0, :, X] = matrix[1, :, Y] = matrix[2, :, LOG_WIDTH] = 1
        matrix[0, :, DX] = matrix[1, :, DY] = shares[:, 0]
        matrix[2, :, SWELL] = matrix[3, :, CHANGE] = sign
        matrix[3, :, FLUX] = 1 + self.gain * sign
        return matrix.flatten(0, 1)

    def prior(self, spots: Tensor, flow: Tensor, jitter: Tensor | float) -> tuple[Tensor, Tensor]:
        """The precision of each number of the `spots`, and how far it lies from the prior's mean.

        A spot moves with the `flow` at its place, give or take `jitter` pixels. That prior and the
        one on CHANGE have heavy tails, so that a spot may stray or vanish.
        """
        precision, offset = torch.zeros_like(spots), spots.clone()
        offset[LOG_WIDTH] -= math.log(self.width)
        offset[SWELL] -= self.focus
        offset[MOTION] -= flow
        precision[LOG_WIDTH], precision[SWELL] = self.spread**-2, self.wobble**-2
        usual = TAILS * (self.flicker * spots[FLUX]).square()
        precision[CHANGE] = (TAILS + 1) / (usual + spots[CHANGE].square() + TINY)
        precision[MOTION] = (TAILS + 2) / (TAILS * jitter**2 + offset[MOTION].square().sum(0))
        return precision, offset

    def confine(self, spots: Tensor) -> Tensor:
        """`spots`, edited to have a likely width and no negative flux in either frame."""
        typical, flux = math.log(self.width), spots[FLUX]
        least = max(typical - WIDTH_RANGE, math.log(NARROWEST))
        spots[LOG_WIDTH].clamp_(least, typical + WIDTH_RANGE)
        spots[SWELL].clamp_(-SWELL_RANGE, SWELL_RANGE)
        spots[CHANGE].clamp_(-(1 + self.gain) * flux, (1 - self.gain) * flux)
        return spots

    def refit(self, spots: Tensor, determined: Tensor, widths: bool) -> "Population":
        """The population of the brighter half of the `spots`, whose CHANGE it edits to suit.

        `determined` is the share of each number's prior variance that the frames removed. The
        fitted numbers scatter by that share of the true variance (MacKay's update).
        """
        bright = spots[FLUX] >= spots[FLUX].median()
        chosen, root = spots[:, bright], determined[:, bright].clamp(LEAST_DETERMINED, 1).sqrt()
        chosen[CHANGE] /= chosen[FLUX]

        def scatter(row: int, limits: tuple[float, float]) -> tuple[float, float]:
            middle = chosen[row].median()
            typical = ((chosen[row] - middle) / root[row]).abs().median()
            return float(middle), clamp(TO_DEVIATION * float(typical), limits)

        (gain, flicker), (focus, wobble) = scatter(CHANGE, FLICKERS), scatter(SWELL, WOBBLES)
        spots[CHANGE] -= gain * spots[FLUX]
        fitted = replace(self, gain=self.gain + gain, flicker=flicker, focus=focus, wobble=wobble)
        if not widths:
            return fitted
        log_width, spread = scatter(LOG_WIDTH, SPREADS)
        return replace(fitted, width=math.exp(log_width), spread=spread)
