"""Particles in a light sheet, as a camera records them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.shapes import Size, size_of
from ..ops.grids.torus import extent
from ..ops.interpolation.spline import sample_linear

DEPTH = 1.5  # in half-widths of the sheet; particles further from its middle are too dim to see
SIZE_SPREAD = 0.2  # the standard deviation of the log of the particles' diameters


def draw_spots(points: Tensor, brightness: Tensor, sigma: Tensor, size: Size) -> Tensor:
    """Gaussian spots at `points`, (2, n), integrated over each pixel: (1, 1, H, W)."""
    reach = math.ceil(3.5 * float(sigma.max())) if len(sigma) else 0
    pixels = points.round()[:, :, None] + torch.arange(-reach, reach + 1)
    edges = torch.cat([pixels - 0.5, pixels[..., -1:] + 0.5], -1) - points[:, :, None]
    shares = torch.special.ndtr(edges / sigma[:, None]).diff(dim=-1)
    limits = torch.tensor(size[::-1])[:, None, None]
    across, down = shares * ((pixels >= 0) & (pixels < limits))
    column, row = torch.minimum(pixels.clamp_min(0), limits - 1).long()
    total = 2 * math.pi * sigma**2 * brightness
    values = total[:, None, None] * down[:, :, None] * across[:, None]
    index = row[:, :, None] * size[1] + column[:, None]
    image = torch.zeros(math.prod(size)).index_add_(0, index.flatten(), values.flatten())
    return image.reshape(1, 1, *size)


@dataclass(frozen=True)
class LightSheet:
    """A sheet whose light falls off as a Gaussian, to e⁻² at one half-width from its middle."""

    density: float  # particles a pixel, within one half-width
    diameter: float  # pixels; the e⁻² width of a typical particle's image
    crossing: float  # half-widths; the RMS motion across the sheet between the frames

    def frames(self, flow: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Both exposures, free of noise, for a midpoint `flow`, (1, 2, H, W)."""
        margin = float(flow.abs().max()) + 2 * self.diameter
        span = extent(flow).reshape(-1, 1) + 2 * margin
        count = round(self.density * DEPTH * float(span.prod()))
        points = torch.rand(2, count, generator=generator) * span - margin
        depth = DEPTH * (2 * torch.rand(count, generator=generator) - 1)
        spread, across = torch.randn(2, count, generator=generator).clamp(-2.5, 2.5)
        sigma = self.diameter / 4 * (SIZE_SPREAD * spread).exp()
        shift = sample_linear(flow, points[None, :, None])[0, :, 0]

        def expose(share: float) -> Tensor:
            brightness = torch.exp(-2 * (depth + share * self.crossing * across) ** 2)
            return draw_spots(points + share * shift, brightness, sigma, size_of(flow))

        return expose(-0.5), expose(0.5)
