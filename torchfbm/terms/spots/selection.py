"""Model selection: where spots leave a smaller residual than the frame difference does.

Noise sets a floor to both. Spots that fit reach it, while the difference also holds all that
particles do and a dye does not. On a dye it is the other way round. Both are blurred a little
first, since the frame difference does not heed the finest detail, where its interpolation errs.
"""

import torch
from torch import Tensor

from ...core.precision import TINY
from ...ops.grids.torus import pixel_grid
from ...ops.spectral.filters import binomial_blur
from .equations import Drawn
from .exposure import Exposure

WINDOW = 16.0  # pixels; a narrower Gaussian window follows a border better, and is less sure
# The spots count in full below the first of two limits on their RMS residual, and not at all above
# the second.
MISFIT = (0.8, 1.25)  # times that of the frame difference
NOISE = (0.25, 0.35)  # times the RMS of the texture; in heavier noise, spots are found by chance
# Spots are rare and bright, so their grey levels are skewed: by 0.4 / (σ √density) without noise.
SKEWNESS = (0.35, 0.5)  # below the first limit no spots are fitted, and above the second they count
IN_USE = 0.25  # the weight from which spots are said to be used, and their particles are returned


def _fall(ratio: Tensor, limits: tuple[float, float]) -> Tensor:
    return ((limits[1] - ratio) / (limits[1] - limits[0])).clamp(0, 1)


class ModelSelection:
    """The choice of model over an `exposure`, given the frame difference's `flow`, (2, H, W).

    `likely`, (H, W), is 0 where the frames are not worth a fit, which would only mislead it.
    """

    def __init__(self, exposure: Exposure, flow: Tensor) -> None:
        self.exposure, pixels = exposure, pixel_grid(exposure.size, flow.dtype, flow.device)
        detail = exposure.detail()
        square, cube = (
            exposure.local_mean(detail**power, exposure.usable, WINDOW).mean(0) for power in (2, 3)
        )
        skewness = cube / square.clamp_min(TINY) ** 1.5
        self.likely = 1 - _fall(skewness, SKEWNESS)
        (first, second), shown = exposure.align(detail, pixels, flow, "cubic")
        usable = exposure.align(exposure.usable, pixels, flow, "bilinear")[0]
        counted = (shown * usable).amin(0, keepdim=True)
        powers = torch.cat([self._power((second - first)[None]) / 2, (first * second)[None]])
        self.difference, self.texture = exposure.local_mean(
            powers, counted.expand_as(powers), WINDOW
        ).clamp_min(0)

    def _power(self, field: Tensor) -> Tensor:
        return binomial_blur(field[:, None], self.exposure.periodic)[:, 0].square()

    def weight(self, drawn: Drawn, patience: float) -> Tensor:
        """How much the `drawn` spots count at each pixel, (H, W), from 0 to 1.

        While their fit is still improving, their residual may be `patience` times as large.
        """
        power = self.exposure.local_mean(self._power(drawn.residual), drawn.weights, WINDOW)
        power = power.mean(0).clamp_min(TINY)
        fits = _fall((power / self.difference).sqrt() / patience, MISFIT)
        return self.likely * fits * _fall((power / self.texture).sqrt() / patience**0.5, NOISE)

    def share(self, weight: Tensor) -> float:
        """The share of the texture on which spots with this `weight` are in use."""
        contrast = self.texture.sqrt() * self.exposure.usable[0]
        return float(((weight > IN_USE) * contrast).sum() / (contrast.sum() + TINY))
