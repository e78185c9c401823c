"""Where an aligned pair shows more than noise.

Between sparse particles the frames' noise passes for texture, and pulls the flow at random.
"""

import torch
from torch import Tensor

from ..core.precision import TINY
from ..core.shapes import Size, sample_mean
from ..ops.interpolation.warp import Aligned
from ..ops.spectral.filters import binomial_blur, block_mean, enlarge, local_mean

BLOCK = 2  # pixels a side; with the blur over their neighbours, they take in a whole particle
BACKGROUND = 8.0  # pixels; light that varies more slowly is no particle's
MARGIN = 2.0  # times the noise's power, which is taken off so that chance does not count
LEAST = 0.05  # weight, so that a texture that is fainter than the noise still counts


def band_powers(aligned: Aligned, periodic: bool) -> Tensor:
    """For each block: the powers of the frames' sum and difference, and its valid share.

    The powers are those in the band where particles stand out best from noise.
    """
    first, second, valid, _ = aligned
    both = torch.cat([first + second, first - second], 1)
    both = binomial_blur(both, periodic).sub_(local_mean(both, valid, BACKGROUND, periodic))
    return torch.cat([block_mean(both.square_().mul_(valid), BLOCK), block_mean(valid, BLOCK)], 1)


def presence(powers: Tensor, size: Size, periodic: bool) -> Tensor:
    """Weights for the data term's pixels: a local Wiener gain. It is near 1 on dense frames."""
    power, noise, valid = powers.split(1, 1)
    noise = sample_mean(noise) / (sample_mean(valid) + TINY)
    gain = 1 - MARGIN * noise * binomial_blur(valid, periodic) / (
        binomial_blur(power, periodic) + TINY
    )
    return enlarge(gain.clamp_min(LEAST), BLOCK, size)
