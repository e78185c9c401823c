"""A flow with the evidence for it, so that it can be weighed against its rivals."""

from dataclasses import dataclass, replace
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.shapes import corner, sample_mean, size_of, squared_length
from ...images.evidence import BLOCK, SPACING, Calibration, Evidence, moments_of, typical
from ...images.frames import Frames, Level
from ...images.regions import AREA, LINE, Box, box_round, decisive, pasted, wide_mean
from ...ops.spectral.filters import binomial_blur, block_mean, close, dilate, enlarge

APART = 1.5  # pixels; two displacements that differ by less lead to the same match
MARGIN = 2  # blocks round a decisive region that follow it, unless they speak against it
LARGE = 0.005  # of the blocks; a change to fewer is left for the solver to blend in
MOSTLY = 0.3  # of the blocks; what holds on so many is no local matter
UNEXPLAINED = 0.3  # of the change between the frames; a flow that leaves more may be held back
# Removing the background lowers the mismatch of any flow, by up to a third for pure noise. So the
# bare frames must match this many times better. Beside such places, its root will do.
HANDICAP = 2.0


def share_of(blocks: Tensor) -> Tensor:
    return sample_mean(blocks.float())


@dataclass(frozen=True)
class Candidate:
    """A flow of the `frames`: its `vectors` on the evidence's blocks.

    It differs by the `change` from the `solved` one, which lies on the grid of the search's level.
    """

    frames: Frames
    solved: Tensor
    vectors: Tensor
    evidence: Evidence
    change: Tensor | None = None

    @classmethod
    def of(
        cls,
        frames: Frames,
        flow: Tensor,
        calibration: Calibration | None = None,
        charged: Tensor | bool = True,
    ) -> Self:
        """In the samples that are `charged`, the flow's bends count against it."""
        level = frames.coarse(SPACING)
        aligned = level.align(flow)
        moments, vectors = moments_of(aligned, frames.periodic), flow[corner(level.grid.cover)]
        if size_of(vectors) != size_of(moments):  # the cells of a periodic frame need not divide
            vectors = block_mean(aligned.flow, BLOCK)
        evidence = Evidence(moments, frames.periodic, vectors * charged, calibration)
        return cls(frames, flow, vectors, evidence)

    @property
    def level(self) -> Level:
        return self.frames.coarse(SPACING)

    @property
    def flow(self) -> Tensor:
        """On the grid of the search's level."""
        if self.change is None:
            return self.solved
        grid = self.level.grid
        return self.solved + grid.continued(F.interpolate(self.change, grid.cover, mode="bilinear"))

    def moved_to(self, vectors: Tensor) -> Self:
        """With other vectors, and still the evidence for the old ones."""
        change = vectors - self.vectors + (0 if self.change is None else self.change)
        return replace(self, vectors=vectors, change=change)

    def rival(self, vectors: Tensor, box: Box = (slice(None),) * 4) -> Self:
        """With other vectors, and the evidence for those in the `box`."""
        level, part = self.level, vectors[box]
        first = tuple(BLOCK * (side.start or 0) for side in box[2:])
        sides = zip(first, size_of(part), level.cover, strict=True)
        flow = enlarge(part, BLOCK, tuple(min(BLOCK * n, end - at) for at, n, end in sides))
        whole = size_of(flow) == level.cover
        aligned = level.pair.align(flow) if whole else level.pair.align_from(first, flow)
        evidence = self.evidence.patched(box, moments_of(aligned, self.frames.periodic))
        return replace(self.moved_to(vectors), evidence=evidence)

    def where(self, chosen: Tensor, other: "Candidate") -> Self:
        """This flow on the `chosen` blocks, and elsewhere an `other` from the same solved one."""
        moved = self.moved_to(self.vectors.where(chosen, other.vectors))
        return replace(moved, evidence=self.evidence.where(chosen, other.evidence))

    def apart(self, vectors: Tensor | float) -> Tensor:
        return squared_length(self.vectors - vectors, 1) > APART**2

    def unexplained(self) -> tuple[Tensor, Tensor]:
        """Where static texture may hold this flow back, and where that stands out from the noise.

        Such a flow matches the frames, but leaves most of what changes between them.
        """
        rest, left = self.level.rest, binomial_blur(self.evidence.mismatch, self.frames.periodic)
        excess = (left - UNEXPLAINED * rest.change) * rest.covered
        return excess > 0, excess > HANDICAP * typical(left, self.evidence.seen)

    def on_background(self) -> Tensor:
        """The regions in which this flow matches a static background, and not what moves on it."""
        return (
            wide_mean(self.unexplained()[1].to(self.vectors.dtype), self.frames.periodic) > MOSTLY
        )

    def fused(self, vectors: Tensor, margin: float, guessed: Tensor | bool = False) -> Self:
        """This flow, with other `vectors` wherever the log-odds for those are a `margin` higher.

        Vectors that were `guessed` among many must beat chance by as much. In a quick search, which
        leaves a static background in, none may slow the flow down to that.
        """
        if not (apart := self.apart(vectors)).any():
            return self
        periodic, apart = self.frames.periodic, dilate(apart, 1)
        rival = self.rival(vectors, box := box_round(apart, periodic))
        own, odds = self.evidence.odds[box], rival.evidence.odds[box]
        to_beat = torch.where((apart & guessed)[box], own.clamp_min(0), own)
        margins = margin / self.evidence.crowding
        better = decisive((odds - to_beat) * apart[box], periodic, margins)
        if self.frames.quick and better.any():
            slower = squared_length(vectors, 1) < squared_length(self.vectors, 1)
            apart &= ~(slower & rival.on_background())
            better = decisive((odds - to_beat) * apart[box], periodic, margins)
        if not better.any():
            return self
        gain = (odds - own) * apart[box]
        better |= dilate(better, MARGIN) & (binomial_blur(gain, periodic) > -0.5 / AREA)
        holes = close(better, LINE // 2) & (binomial_blur(odds, periodic) > -2 / AREA)
        better |= holes & (wide_mean(gain, periodic) > 0)
        return rival.where(pasted(better, box, torch.zeros_like(apart)), self)
