"""Which kind of flow each sample of a training stream has."""

import inspect
import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch

from ..core.shapes import Size
from .lab import lab_pair
from .motions import Motion, scene_motion, simulate, simulated_motion
from .synthetic import Pair, random_images, random_pair, uniform

# A simulation costs as much as a hundred samples. So a new one joins after every REUSE samples,
# and each sample takes one of the POOL that are then in use.
REUSE, POOL = 384, 12
LAB_REUSE = 64  # lab pairs are meant for large frames, each of which shows a whole simulation
DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(random_pair).parameters.items()
    if name not in ("size", "generator")
}


@lru_cache(4 * POOL)
def _simulation(seed: int, number: int) -> torch.Tensor:
    own = np.random.SeedSequence([seed, number]).generate_state(1)[0]
    with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
        return simulate(torch.Generator().manual_seed(int(own)))


def _film(motion: Motion, options: dict[str, Any], generator: torch.Generator) -> Pair:
    noise = uniform(generator, *options["noise"])
    shown = options["scalar_share"], noise, options["dropout"], options["reference"]
    return motion.with_solids(random_images(motion.flow, *shown, generator), noise, generator)


@dataclass(frozen=True)
class Mixture:
    """The shares of simulated turbulence, of scenes and of lab pairs. The rest are fBm."""

    simulated_share: float = 0.0
    scene_share: float = 0.0
    lab_share: float = 0.0

    def __post_init__(self) -> None:
        shares = self.simulated_share, self.scene_share, self.lab_share
        numbers = all(isinstance(s, int | float) and s >= 0 for s in shares)
        if not (numbers and math.fsum(shares) <= 1):
            raise ValueError(
                "simulated_share, scene_share and lab_share must be 0 or more, and together at "
                f"most 1; got {shares[0]!r}, {shares[1]!r} and {shares[2]!r}"
            )

    def pair(self, size: Size, seed: int, index: int, options: dict[str, Any]) -> Pair:
        """Sample `index` of the stream `seed`. The `options` are those of `random_pair`."""
        generator = torch.Generator().manual_seed((seed + index) % 2**32)
        between, filmed = partial(uniform, generator), self.simulated_share + self.scene_share
        others = filmed + self.lab_share
        if others and len(size) != 2:
            raise ValueError(f"simulated flows and scenes are plane, but size is {size}")
        if self.lab_share and options.get("reference") == "first":
            raise ValueError(
                "lab pairs have their flow at the midpoint; drop lab_share or reference"
            )
        if not others or (kind := between(0, 1)) >= others:
            return random_pair(size, generator=generator, **options)
        if unknown := options.keys() - DEFAULTS.keys():
            raise TypeError(f"random_pair has no argument {unknown.pop()!r}")
        options = DEFAULTS | options
        if kind >= filmed:
            number = index // LAB_REUSE + int(between(0, POOL))
            return lab_pair(size, partial(_simulation, seed + 1, number), generator)
        peak = between(*options["peak"])
        if kind < self.scene_share:
            return _film(scene_motion(size, peak, generator), options, generator)
        snapshots = _simulation(seed, index // REUSE + int(between(0, POOL)))
        return _film(simulated_motion(size, peak, snapshots, generator), options, generator)
