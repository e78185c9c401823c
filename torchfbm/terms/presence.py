"""Where an aligned pair shows more than noise.

Between sparse particles the frames' noise passes for texture, and pulls the flow at random.
"""

import torch
from torch import Tensor

from ..core.shapes import sample_mean
from ..ops.filters import gaussian_blur, local_mean
from ..ops.warp import Aligned

BAND = 0.7, 8.0  # pixels; the two blurs between which particles stand out best from noise
WINDOW = 1.5  # pixels, over which their power is averaged; it takes in a whole particle
MARGIN = 2.0  # times the noise's power, which is taken off so that chance does not count
LEAST = 0.05  # weight, so that a texture that is fainter than the noise still counts
TINY = 1e-12  # keeps ratios finite on blank frames


def band_powers(aligned: Aligned, periodic: bool) -> Tensor:
    """The squares of the frames' sum and difference in the particles' band, (B, 2, H, W)."""
    first, second, valid, _ = aligned
    both = torch.cat([first + second, first - second], 1)
    both = gaussian_blur(both, BAND[0], periodic) - local_mean(both, valid, BAND[1], periodic)
    return both.square()


def presence(powers: Tensor, valid: Tensor, periodic: bool) -> Tensor:
    """Weights for the data term: a local Wiener gain. It is near 1 on dense frames."""
    power, noise = powers.split(1, 1)
    noise = sample_mean(noise * valid) / (sample_mean(valid) + TINY)
    power = gaussian_blur(power, WINDOW, periodic).abs() + TINY
    return (1 - MARGIN * noise / power).clamp_min(LEAST)
