"""A few dense pairs that stand for many sparse ones: the frames, laid on top of each other.

A sum of first frames moves as each of them does, so the usual search can match it. In micro-PIV
this is known as image overlapping.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...core.shapes import sample_mean
from ...ops.filters import binomial_blur, local_mean
from ...ops.intensity import BACKGROUND_WIDTH, standardise, unit_range
from ...terms.summed import Sums
from ..task import Task

LAYERS = 4  # overlays, which the search takes as channels; more resist noise, and cost time
FEWEST_FOR_STILL = 4  # pairs; the mean of fewer is mostly their own particles
# The mean frames show a still layer if their detail correlates by this much, and holds this many
# times the power that moving particles would leave in it, but not nearly all that the frames have.
STILL, ABOVE_CHANCE, ALL = 0.8, 2.0, 0.995
# Light within this many median deviations of the background fades out of an overlay, or each
# particle would lie under the noise of all the other frames.
FAINT = 4.0
TINY = 1e-12  # keeps ratios finite on blank frames


def _detail(frames: Tensor, usable: Tensor | None, periodic: bool) -> Tensor:
    frames = frames - sample_mean(frames)
    detail = frames - local_mean(frames, usable, BACKGROUND_WIDTH, periodic)
    return detail if usable is None else detail * usable


def _median(fields: Tensor) -> Tensor:
    return fields.flatten(1).median(1).values.view(-1, 1, 1, 1)


def sum_survey(task: Task) -> Sums:
    """A pair's part in the `Survey`."""
    frames = torch.cat([task.frame0, task.frame1])
    usable = torch.ones_like(frames[:1]) if task.usable is None else task.usable.to(frames)
    return {
        "frames": frames * usable,
        "usable": usable,
        "solid": torch.zeros_like(usable) if task.solid is None else task.solid.to(usable),
        "power": sample_mean(_detail(frames, usable, task.periodic).square()),
        "pairs": frames.new_ones(()),
    }


class Survey(NamedTuple):
    """The `mask` and `walls` of all pairs together, and each exposure's `still` layer, if any.

    That layer is the mean frame. Taking it off does not bias the flow, since the particles in it
    move as all others do.
    """

    mask: Tensor | None
    walls: Tensor | None
    still: Tensor | None

    @classmethod
    def of(cls, sums: Sums, periodic: bool) -> Self:
        count, seen = sums["pairs"], sums["usable"] > 0
        means, solid = sums["frames"] / sums["usable"].clamp_min(1), sums["solid"] == count
        detail = _detail(means, seen.to(means), periodic)
        power, whole = sample_mean(detail.square()), sums["power"] / count
        alike = (detail[0] * detail[1]).mean() > STILL * power.sqrt().prod()
        strong = ((ABOVE_CHANCE * whole / count < power) & (power < ALL * whole)).all()
        return cls(
            None if (seen | solid).all() else seen | solid,
            solid if solid.any() else None,
            means if count >= FEWEST_FOR_STILL and alike and strong else None,
        )

    def without_still(self, task: Task) -> Task:
        if self.still is None:
            return task
        first, second = self.still.split(1)
        return replace(task, frame0=task.frame0 - first, frame1=task.frame1 - second)


def sum_overlay(task: Task, index: int, count: int) -> Sums:
    """The part that one of `count` pairs has in the overlays, (2, layers, H, W)."""
    frames = unit_range(torch.cat([task.frame0, task.frame1])).float()
    detail = standardise(_detail(frames, task.usable, task.periodic))
    smooth = binomial_blur(detail, task.periodic)
    power = (smooth - _median(smooth)).square()
    layers = detail.new_zeros(2, min(LAYERS, count), *detail.shape[2:])
    layers[:, index % LAYERS, None] = detail * power / (power + FAINT**2 * _median(power) + TINY)
    return {"overlay": layers}
