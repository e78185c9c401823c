"""A few dense pairs that stand for many sparse ones: the frames, laid on top of each other.

A sum of first frames moves as each of them does, so the usual search can match it. In micro-PIV
this is known as image overlapping.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...core.precision import TINY
from ...core.reductions import median
from ...core.shapes import sample_mean
from ...images.contrast import BACKGROUND_WIDTH, standardise, unit_range
from ...ops.spectral.filters import binomial_blur, local_mean
from ...terms.summed import Sums
from ..task import Task

# The most overlays, which the search takes as channels, and the fewest pairs that earn another.
# More resist noise, and each costs about a pair's solve.
LAYERS, PAIRS_A_LAYER = 4, 8
FEWEST_FOR_STATIC = 4  # pairs; the mean of fewer is mostly their own particles
# The mean frames show a static background if their detail correlates by this much, both between the
# two exposures and between the halves of the pairs, and is not nearly all that the frames have.
STATIC, ALL = 0.8, 0.995
# Light within this many median deviations of the background fades out of an overlay, or each
# particle would lie under the noise of all the other frames.
FAINT = 4.0


def _detail(frames: Tensor, usable: Tensor | None, periodic: bool) -> Tensor:
    frames = frames - sample_mean(frames)
    detail = frames - local_mean(frames, usable, BACKGROUND_WIDTH, periodic)
    return detail if usable is None else detail * usable


def _median(fields: Tensor) -> Tensor:
    return median(fields.flatten(1)).view(-1, 1, 1, 1)


def _alike(two: Tensor) -> bool:
    return bool((two[0] * two[1]).sum() > STATIC * two[0].norm() * two[1].norm())


def sum_overview(task: Task, half: bool) -> Sums:
    """The part that a pair in either `half` of all has in the `Overview`."""
    frames = torch.cat([task.frame0, task.frame1])
    usable = torch.ones_like(frames[:1]) if task.usable is None else task.usable.to(frames)
    detail = _detail(frames, usable, task.periodic)
    return {
        "halves": torch.cat([detail[:1] * half, detail[:1] * (not half)]),
        "frames": frames * usable,
        "usable": usable,
        "solid": torch.zeros_like(usable) if task.solid is None else task.solid.to(usable),
        "power": sample_mean(detail.square()),
        "pairs": frames.new_ones(()),
    }


class Overview(NamedTuple):
    """The `mask` and `walls` of all pairs together, and each exposure's `static` background.

    That is the mean frame. Taking it off does not bias the flow, since the particles in it
    move as all others do.
    """

    mask: Tensor | None
    walls: Tensor | None
    static: Tensor | None

    @classmethod
    def of(cls, sums: Sums, periodic: bool) -> Self:
        count, seen = sums["pairs"], sums["usable"] > 0
        means, solid = sums["frames"] / sums["usable"].clamp_min(1), sums["solid"] == count
        detail = _detail(means, seen.to(means), periodic)
        partial = (sample_mean(detail.square()) < ALL * sums["power"] / count).all()
        static = (
            count >= FEWEST_FOR_STATIC and partial and _alike(detail) and _alike(sums["halves"])
        )
        return cls(
            None if (seen | solid).all() else seen | solid,
            solid if solid.any() else None,
            means if static else None,
        )

    def without_static(self, task: Task) -> Task:
        if self.static is None:
            return task
        first, second = self.static.split(1)
        return replace(task, frame0=task.frame0 - first, frame1=task.frame1 - second)


def sum_overlay(task: Task, index: int, count: int) -> Sums:
    """The part that one of `count` pairs has in the overlays, (2, layers, H, W)."""
    frames = unit_range(torch.cat([task.frame0, task.frame1])).float()
    detail = standardise(_detail(frames, task.usable, task.periodic))
    smooth = binomial_blur(detail, task.periodic)
    power = (smooth - _median(smooth)).square()
    layers = detail.new_zeros(2, min(LAYERS, -(-count // PAIRS_A_LAYER)), *detail.shape[2:])
    gain = power / (power + FAINT**2 * _median(power) + TINY)
    layers[:, index % layers.shape[1], None] = gain * detail
    return {"overlay": layers}
