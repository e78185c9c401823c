"""What a pair shows with no flow at all, on the evidence's blocks."""

from torch import Tensor

from ..core.shapes import sample_mean
from ..ops.interpolation.warp import Aligned
from ..ops.spectral.filters import binomial_blur
from .evidence import CHANCE, moments_of, power_and_mismatch
from .regions import LINE, strongest_line

AT_REST = 0.1  # of its power, and of the frame's mean change: texture that changes less is at rest


class Rest:
    """Of the `unmoved` frames.

    Attributes:
        change: their mismatch.
        still: where they hold texture, and nothing moves. A lone stuck particle does not count.
        covered: where something moves, and yet they share more than chance would.
    """

    change: Tensor

    def __init__(self, unmoved: Aligned, periodic: bool) -> None:
        local = binomial_blur(moments_of(unmoved, periodic), periodic)
        power, self.change = (binomial_blur(x, periodic) for x in power_and_mismatch(local))
        usual = sample_mean(self.change)
        self.still = self.change < AT_REST * power.minimum(2 * usual)
        self.still &= power > AT_REST / 2 * usual
        if self.still.any():
            self.still &= strongest_line(self.still.to(power.dtype)) > LINE - 1.5
        self.covered = (self.change < (1 - CHANCE) * power) & ~self.still
