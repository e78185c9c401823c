"""What a data term that models particles has to tell, besides the flow."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Particles:
    """The n particles that the best preset matched. Lengths are in pixels, x before y.

    Attributes:
        position: `(n, 2)`, where the flow's vectors sit: midway between the frames, or in the
            first. The centre of the first pixel is at 0, 0.
        displacement: `(n, 2)`, each particle's own, which the prior has not smoothed.
        std: `(n, 2)`, the standard deviation of its components.
        diameter: `(n,)`, the e⁻² width of the particle's image.
        brightness: `(n, 2)`, the height of that image in each frame, above the background, in a
            unit that is that frame's own.
    """

    position: Tensor
    displacement: Tensor
    std: Tensor
    diameter: Tensor
    brightness: Tensor

    def __len__(self) -> int:
        return len(self.position)


def within(particles: Particles, region: Tensor) -> Particles:
    """Those whose nearest pixel is True in `region`. Their tensors are new."""
    pixels = particles.position.round().long().flip(1).clamp_min(0)
    kept = region[pixels.minimum(pixels.new_tensor(region.shape) - 1).unbind(1)]
    return Particles(**{name: values[kept] for name, values in vars(particles).items()})


class ParticleReport(NamedTuple):
    """Where the model of spots was used in one pair, and the particles that it matched."""

    weight: Tensor  # (*size), how much spots counted at each pixel, from 0 to 1
    share: float  # of the texture, on which they were in use
    refusal: str  # why they counted nowhere, if so
    particles: Particles
    jitter: float = 0.0  # pixels, by which a typical one strays from the flow
