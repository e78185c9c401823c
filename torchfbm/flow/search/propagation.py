"""Reliability-guided propagation of matches, as in digital image correlation.

A trusted patch hands its motion to its neighbours, which refine it on the frames. Since that
motion is affine, the propagation carries on through shear that no square window could match.
"""

import torch
from torch import Tensor

from ...core.shapes import size_of
from ...images.frames import Level
from ...images.patches import PITCH, RADIUS, Patches
from ...ops.grids.torus import pixel_grid
from .candidate import APART, MOSTLY

REFINEMENTS = 2  # Lucas-Kanade steps on each proposal
LEAST_CORRELATION = 0.5  # for any match; chance rarely gives more
FEWEST_FEATURES = 1.8  # that a match rests on; an affine motion can align any one or two particles
GAIN = 0.8  # of what a patch's match leaves unexplained, which a proposal must beat to replace it
DRIFT = 2.0  # pixels from its proposal; a match that strays further has found other particles
MOST_WAVES = 40  # each reaches one patch further
MOST_IDLE = 2  # waves in a row that only confirm the given flow, but for a few patches
FEW = 0.1  # of those that a wave tried; chance moves as many
MOST_AT_ONCE = 4096  # patches; it bounds the memory
NEIGHBOURS = [(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y]


def _speed(motion: Tensor) -> Tensor:
    return motion[:, 0, 0].hypot(motion[:, 1, 0])


class Propagation:
    """The patches of one sample, row by row: their `motion`, (n, 2, 3), and its `correlation`.

    That is 0 where there is no match to trust. The given fields have one entry a patch.
    """

    def __init__(
        self, level: Level, sample: int, vectors: Tensor, trusted: Tensor, wanted: Tensor
    ) -> None:
        self.level, self.sample, self.shape = level, sample, size_of(vectors)
        self.places = pixel_grid(self.shape, torch.long, vectors.device).flatten(1).T
        slopes = torch.gradient(vectors[sample], spacing=PITCH / RADIUS, dim=(-1, -2))
        self.given = torch.stack([vectors[sample], *slopes]).flatten(2).permute(2, 1, 0)
        self.motion, self.correlation = self.given.contiguous(), trusted[sample].flatten().clone()
        self.open, self.wanted = self.correlation == 0, wanted[sample].flatten()
        if self.wanted.float().mean() > MOSTLY:  # then some are trusted only by chance
            self.open |= self.wanted

    def _hand_on(self, sources: Tensor) -> tuple[Tensor, Tensor]:
        """The open neighbours of `sources`, each with the prediction of its best source."""
        steps, (rows, columns) = self.places.new_tensor(NEIGHBOURS), self.shape
        x, y = (self.places[sources, None] + steps).unbind(-1)
        index, inside = y * columns + x, (x >= 0) & (x < columns) & (y >= 0) & (y < rows)
        source, step = (inside & self.open[index * inside]).nonzero().T
        index, source, offset = index[source, step], sources[source], steps[step]
        motion = self.motion[source]
        motion[:, :, 0] += (motion[:, :, 1:] * offset[:, None]).sum(-1) * (PITCH / RADIUS)
        new = _speed(motion - self.motion[index]) > APART
        new |= self.wanted[index] & (self.correlation[index] == 0)
        rank = torch.where(
            new, (1 - GAIN * self.correlation[source]) * offset.abs().sum(1), torch.inf
        )
        best = torch.full_like(self.correlation, torch.inf).scatter_reduce(0, index, rank, "amin")
        chosen = new & (rank == best[index])
        return index[chosen], motion[chosen]

    def _try(self, index: Tensor, proposal: Tensor) -> Tensor:
        """Refine the proposals, and return the patches that they improved."""
        patches = Patches(self.level, self.sample, (self.places[index].to(proposal) + 0.5) * PITCH)
        motion, (correlation, features) = patches.fit(proposal, REFINEMENTS)
        better = correlation > (1 - GAIN * (1 - self.correlation[index])).clamp_min(
            LEAST_CORRELATION
        )
        better &= _speed(motion - proposal) < DRIFT
        better &= features * correlation**2 > FEWEST_FEATURES
        index = index[better]
        self.motion[index], self.correlation[index] = motion[better], correlation[better]
        return index

    def moved(self) -> Tensor:
        return _speed(self.motion - self.given) > APART

    def run(self) -> None:
        """Grow from the trusted patches among those that are wanted."""
        (front,), idle = (self.wanted & (self.correlation > 0)).nonzero().T, 0
        for _ in range(MOST_WAVES):
            index, motion = self._hand_on(front)
            if not len(index) or idle == MOST_IDLE:
                break
            parts = index.split(MOST_AT_ONCE), motion.split(MOST_AT_ONCE)
            front = torch.cat(list(map(self._try, *parts))).unique()
            idle = 0 if self.moved()[front].sum() > FEW * len(index) else idle + 1
