"""The particles of a plane pair, without a model of them: their basins, their number and size."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.precision import TINY
from ..core.reductions import kth_smallest
from ..ops.spectral.filters import gaussian_blur

SIGMAS = 4  # a particle's diameter, where its light is down to e⁻², in standard deviations
MAD = 0.6745  # the median size of a normal number of unit variance
CLEAR = 3.0  # times the noise, by which a particle stands out in each frame
FAINTEST = 0.1  # of the bright particles' height; lower peaks are the ripples of interpolation
GROUND, BRIGHT = 0.25, 0.9  # the quantiles that stand for the background and for bright particles


def bright_side_up(image: Tensor) -> Tensor:
    """An image of zero mean, turned so that its particles are bright."""
    return image if image.pow(3).sum() >= 0 else -image


def particle_diameter(detail: Tensor) -> float:
    """In pixels, for frames of zero mean, (B, C, H, W). It is NaN if they show only noise.

    For Gaussian spots, the autocorrelation at a diagonal neighbour is exp(-1 / 4σ²) times that at
    a side. White noise adds to neither.
    """
    here, right = detail[..., :-1, :-1], detail[..., :-1, 1:]
    below, across = detail[..., 1:, :-1], detail[..., 1:, 1:]
    side = float((here * (right + below)).mean())
    diagonal = float((here * across + right * below).mean())
    if not 0 < diagonal < side:
        return math.nan
    return SIGMAS / (2 * math.sqrt(math.log(side / diagonal)))


def _uphill(image: Tensor) -> Tensor:
    """The flat index of the brightest pixel round each, itself included."""
    return F.max_pool2d(image, 3, 1, 1, return_indices=True)[1].flatten()


def random_half(scene: Tensor, diameter: float, generator: torch.Generator) -> Tensor:
    """True on a random half of the particles of an image, (1, 1, H, W).

    Each pixel goes with the peak that it climbs to, as in a watershed, so no particle is cut.
    """
    peaks = _uphill(gaussian_blur(scene, max(1.0, diameter / SIGMAS), False))
    while not (further := peaks[peaks]).equal(peaks):
        peaks = further
    chosen = torch.rand(len(peaks), generator=generator).to(peaks.device) < 0.5
    return chosen[peaks].view_as(scene)


def _quantile(values: Tensor, share: float) -> Tensor:
    return kth_smallest(values, max(round(share * len(values)), 1))


def matched_peaks(first: Tensor, second: Tensor, valid: Tensor) -> Tensor:
    """True at each distinct particle that both aligned frames show, within the `valid` pixels."""
    scene = first + second
    peaks = (_uphill(scene) == torch.arange(scene.numel(), device=scene.device)).view_as(scene)
    if not (peaks := peaks & valid).any():
        return peaks
    height = first.minimum(second) - _quantile(scene[valid], GROUND) / 2
    noise = (first - second)[valid].abs().median() / (MAD * math.sqrt(2)) + TINY
    if not (peaks := peaks & (height > CLEAR * noise)).any():
        return peaks
    return peaks & (height > FAINTEST * _quantile(height[peaks], BRIGHT))
