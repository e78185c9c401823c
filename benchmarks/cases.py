"""Synthetic pairs of every kind, on which the error bars and the resolution are tried."""

from itertools import product

import torch

from torchfbm.data import particle_pair, turbulent_flow
from torchfbm.data.scenes import SCENES, scene

from .scores import Pair
from .sheets import thick_pairs

SIZE = (256, 256)
HURSTS, SMALLEST_EDDIES, NOISES = (1 / 3, 1.0, 2.0), (6, 16), (0.0, 0.02, 0.08)


def _turbulence(generator: torch.Generator) -> list[Pair]:
    pairs = []
    for hurst, inner, noise in product(HURSTS, SMALLEST_EDDIES, NOISES):
        crowding, speed = torch.rand(2, generator=generator).tolist()
        flow = turbulent_flow(SIZE, hurst, peak=3 + 6 * speed, inner=inner, generator=generator)
        density = 0.02 * 6**crowding
        first, second, _ = particle_pair(flow, density=density, noise=noise, generator=generator)
        pairs.append((first[0, 0].numpy(), second[0, 0].numpy(), flow[0].numpy()))
    return pairs


def _scenes(generator: torch.Generator) -> list[Pair]:
    drawn = (scene(name, generator=generator) for name in 2 * [*SCENES])
    return [
        (first[0, 0].numpy(), second[0, 0].numpy(), flow[0].masked_fill(walls, torch.nan).numpy())
        for first, second, flow, walls in drawn
    ]


def groups(seed: int) -> dict[str, list[Pair]]:
    generator = torch.Generator().manual_seed(seed)
    found = {"plane turbulence": _turbulence(generator), "plane scenes": _scenes(generator)}
    for (name, *_), pair in thick_pairs(range(seed, seed + 1)):
        found.setdefault(f"thick sheet, {name}", []).append(pair)
    return found
