"""A flat surround: a region of one grey level that stands for "no data", as round a radar's disc.

Its edge stays where it is, and may be far stronger than the texture that moves. The dark ground
between particles is flat too, but it ends in their faint rims, and at other places in each frame.
"""

import torch
from torch import Tensor

from ..ops.spectral.filters import dilate
from .checks import fill_masked

HALF_WIDTH = 2  # pixels; a narrower flat region is taken for part of the texture
RUN = 10  # points in a row, such a width apart, at which the frames must be equal for a closer look
CUT_SHARE = 0.15  # of a surround's edge must cut through texture; the rest may lie in blank places


def _edges(both: Tensor, flat: Tensor) -> tuple[Tensor, Tensor]:
    """For each step out of the `flat` pixels: their grey level, and whether it cuts texture.

    It does if the frames differ there, and jump by more than they change over the next pixel.
    """
    levels, cuts = [], []
    for axis, step in ((0, 1), (0, -1), (1, 1), (1, -1)):
        edge = flat & ~flat.roll(-step, axis)
        edge.narrow(axis, -2 if step > 0 else 0, 2).fill_(False)
        at = edge.nonzero().T
        heading = step * (torch.arange(2, device=at.device) == axis)[:, None]
        level, first, second = (both[:, *(at + n * heading)] for n in range(3))
        jumps = (first - level).abs().amin(0) > 3 * (second - first).abs().mean()
        levels.append(level[0])
        cuts.append(jumps & (first[0] != first[1]))
    return torch.cat(levels), torch.cat(cuts)


def _surround(both: Tensor, usable: Tensor) -> Tensor | None:
    """For one pair, (2, H, W), among its `usable` pixels."""
    same = (both[0] == both[1]) & usable
    core = ~dilate(~same[None, None], HALF_WIDTH)
    for axis in (0, 1):
        core &= both[0] == both[0].roll(1, axis)
    if not core.any():
        return None
    levels, cuts = _edges(both, dilate(core, HALF_WIDTH + 1)[0, 0] & same)
    if not cuts.any():
        return None
    cuts = cuts[levels == (level := levels[cuts].median())]
    if cuts.sum() < max(CUT_SHARE * len(cuts), min(same.shape) / 2):
        return None
    at_level = same & (both[0] == level)
    return dilate(core & at_level, 2 * HALF_WIDTH)[0, 0] & at_level


def flat_surround(frame0: Tensor, frame1: Tensor, mask: Tensor | None = None) -> Tensor | None:
    """For plane frames, (B, C, H, W): True on their surrounds, (B, 1, H, W), if any has one."""
    some = (..., slice(None, None, 2 * HALF_WIDTH + 1), slice(None, None, 2 * HALF_WIDTH + 1))
    same = (frame0[some] == frame1[some]).all(1)
    runs = (same.unfold(axis, min(RUN, same.shape[axis]), 1) for axis in (1, 2))
    if not any(run.all(-1).any() for run in runs):
        return None
    usable = (same.new_ones(()) if mask is None else mask > 0).expand_as(frame0)[:, 0]
    found = [*map(_surround, torch.stack([frame0, frame1], 1).mean(2), usable)]
    if all(each is None for each in found):
        return None
    none = torch.zeros_like(frame0[0, 0], dtype=torch.bool)
    return torch.stack([none if each is None else each for each in found])[:, None]


def without_surround(
    frame0: Tensor, frame1: Tensor, mask: Tensor | None
) -> tuple[tuple[Tensor, Tensor], Tensor | None]:
    """The frames and their `mask`, which now leaves out a flat surround too."""
    if (
        frame0.ndim != 4
        or (surround := flat_surround(frame0.detach(), frame1.detach(), mask)) is None
    ):
        return (frame0, frame1), mask
    kept = (~surround).float() if mask is None else mask * ~surround
    return (fill_masked(frame0, kept > 0), fill_masked(frame1, kept > 0)), kept
