"""The spectra of signal and noise in what a term measures of a flow."""

import math
from typing import NamedTuple

from torch import Tensor

WINDOW_EDGE = 0.25  # the share of each side over which a spectrum's window rises, against leakage
PLANE = 0.05  # a flow with a smaller divergent share is plane, and has no depth to scatter in


class FlowSpectrum(NamedTuple):
    """Each (B, 1, ...). Signal and `noise`, a spectral density, are equal at |k| = `cutoff`.

    `response` and `bandwidth` are those of the term's model, which `Quadratic` explains.
    `scatter_share` is the part of the noise that is the particles' own motion.
    """

    hurst: Tensor
    cutoff: Tensor
    divergent_share: Tensor
    noise: Tensor
    response: Tensor
    bandwidth: Tensor
    scatter_share: Tensor

    @property
    def noise_scale(self) -> Tensor:
        """The factor by which the term exceeds a negative log-likelihood."""
        return self.noise * self.response

    @property
    def depth(self) -> Tensor:
        """1 for a slice of a 3D flow, and 0 for a plane flow, by the divergence that it shows."""
        return (self.divergent_share / PLANE).clamp_max(1) ** 2

    def expected_error(self) -> Tensor:
        """The RMS error in pixels: the noise that passes below the cutoff."""
        ndim = self.noise.ndim - 2
        ball = math.pi if ndim == 2 else 4 * math.pi / 3
        return ((ndim - 1) * ball * self.noise * (self.cutoff / (2 * math.pi)) ** ndim).sqrt()


class Scatter(NamedTuple):
    """On the flow's cells, each (B, 1, ...).

    Attributes:
        weights: on the data term. They leave its mean curvature as it was.
        spread: where the noise of the weighted data lies, particle by particle. Its mean is 1.
        noise: the level of that noise round each place, against the whole frame's.
        unfitted: the share of the data's pull that the last fit has not absorbed; one number.
    """

    weights: Tensor
    spread: Tensor
    noise: Tensor
    unfitted: Tensor
