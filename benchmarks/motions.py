"""Recordings of flows that no fluid would choose: steady, swinging, abrupt or unrelated."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfbm.core.shapes import Size
from torchfbm.data import Movie, particle_pair
from torchfbm.data.movies import CELL, film, period_of, turbulent_fluid
from torchfbm.ops.interpolation.spline import sample

Velocity = Callable[[float, Tensor], Tensor]  # at a time, and at points (1, 2, ·, ·)

SUBSTEPS = 4  # of the midpoint rule, from frame to frame
PEAK, EDDY = 3.0, 128.0


def prescribed(velocity: Velocity, size: Size, frames: int = 9, **options: Any) -> Movie:
    """Tracers in a `velocity` that repeats after `period_of(size)`."""
    clock = 0.0

    def advance(time: float, points: Tensor) -> Tensor:
        nonlocal clock
        step = time / SUBSTEPS
        for _ in range(SUBSTEPS):
            halfway = points + step / 2 * velocity(clock, points)
            points, clock = points + step * velocity(clock + step / 2, halfway), clock + step
        return points

    return film(advance, size, range(frames), **options)


def snapshot(size: Size, generator: torch.Generator) -> Callable[[Tensor], Tensor]:
    """One instant of simulated turbulence, as a function of points."""
    field = turbulent_fluid(size, PEAK, EDDY, generator).velocity
    return lambda points: sample(field, (points + 0.5) / CELL - 0.5, "cubic", True)


def steady(size: Size, **options: Any) -> Movie:
    field = snapshot(size, options["generator"])
    return prescribed(lambda time, points: field(points), size, **options)


def swinging(size: Size, **options: Any) -> Movie:
    """Eddies that turn one way and then the other, with a period of 8 frames."""
    field = snapshot(size, options["generator"])
    return prescribed(lambda t, points: field(points) * math.sin(math.pi * t / 4), size, **options)


def rippling(size: Size, **options: Any) -> Movie:
    """A stream of 2 px, with a wave of 0.3 px across it that swings with a period of 8 frames."""
    length = period_of(size)[1] / round(period_of(size)[1] / 40)

    def velocity(time: float, points: Tensor) -> Tensor:
        wave = 0.3 * math.sin(math.pi * time / 4) * torch.sin(2 * math.pi / length * points[:, :1])
        return torch.cat([torch.full_like(wave, 2), wave], 1)

    return prescribed(velocity, size, **options)


def unrelated(size: Size, **options: Any) -> Movie:
    fields = [snapshot(size, options["generator"]) for _ in range(8)]
    return prescribed(lambda time, points: fields[int(time + 1e-6)](points), size, **options)


def abrupt(size: Size, **options: Any) -> Movie:
    """At rest for four pairs, and then turbulent."""
    fluid = turbulent_fluid(size, PEAK, EDDY, options["generator"])
    moving = iter([False] * 4 + [True] * 4)
    return film(lambda t, x: fluid.advance(t, x) if next(moving) else x, size, range(9), **options)


def many_pairs(
    flow: Tensor, count: int, generator: torch.Generator, jitter: float = 0.0, **options: Any
) -> tuple[Tensor, Tensor]:
    """Pairs of one `flow`, (count, H, W) each. `jitter` is the particles' own, in pixels."""
    pairs = []
    for _ in range(count):
        own = flow + jitter * torch.randn(flow.shape, generator=generator)
        pairs.append(particle_pair(own, generator=generator, **options))
    return torch.cat([p.frame0[0] for p in pairs]), torch.cat([p.frame1[0] for p in pairs])
