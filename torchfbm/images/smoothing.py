"""The filter that frames pass before they are moved, in two forms.

It takes off what aliasing has spoiled. The round form needs the frames' spectrum. The square one
is a short filter along each axis, which is quicker on all but small frames, and about as good.
"""

from functools import partial

from torch import Tensor

from ..ops.interpolation.banded import Kernel, taps_of
from ..ops.spectral.filters import gaussian

BLUR = 0.35  # cells; a Gaussian that trades a little resolution for less interpolation error
ALIASED = 2.7  # radians per pixel; from here on, a small particle shows more aliasing than motion
STEEPNESS = 8  # of the cut there, as a power of k; a steeper one rings
# The square form, for cells of 1 and of 2 pixels. The first cut is lower than the round one, since
# its corners pass more. The second lies near those cells' Nyquist wavenumber.
CUTS = {1: 2.49, 2: 1.6}  # radians per pixel
REACH = {1: 6, 2: 8}  # pixels to either side; fewer taps draw flows to whole pixels
LEAK = 15  # the weight of what the taps pass beyond the cut, which does the same


def round_symbol(k2: Tensor, spacing: int) -> Tensor:
    """From |k|², for cells of `spacing` pixels."""
    return gaussian(k2, BLUR * spacing, extra=(k2 / ALIASED**2) ** (STEEPNESS // 2))


def line_symbol(k: Tensor, spacing: int) -> Tensor:
    """The square form's factor for one axis."""
    return gaussian(k * k, BLUR * spacing, extra=(k / CUTS[spacing]) ** (STEEPNESS * spacing))


def _taps(offsets: Tensor, spacing: int) -> Tensor:
    return taps_of(partial(line_symbol, spacing=spacing), offsets, (BLUR * spacing) ** 2, LEAK)


KERNELS = {spacing: Kernel(_taps, reach, (spacing,)) for spacing, reach in REACH.items()}
