"""Growing matches outwards from the patches that are trusted, as in digital image correlation.

A trusted patch hands its motion to its neighbours, which refine it on the frames. Since that
motion is affine, the growth carries on through shear that no square window could match.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.shapes import size_of
from ..ops.filters import dilate
from ..ops.grid import pixel_grid
from ..terms.frames import Level
from .patches import PITCH, RADIUS, Patches
from .still import HANDICAP, SLOW
from .survey import Change, Survey, Verdict

REACH = 2  # patches round a failed one, which are matched anew unless they are trusted
APART = 1.5  # pixels; two displacements that differ by less lead to the same match
REFINEMENTS = 2  # Lucas-Kanade steps on each proposal
GAIN = 0.8  # of the present mismatch, which a proposal must beat to replace a trusted match
# A stream that slips along a body may grow into its rim, so that the jump falls inside the body.
# It slips if its own shear could not bring it to rest within this many radii of a patch.
SLIPPING = 3.0
MOST_WAVES = 40  # each reaches one patch further
MOST_AT_ONCE = 4096  # patches; it bounds the memory
NEIGHBOURS = [(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y]


def _speed(motion: Tensor) -> Tensor:
    return motion[:, 0, 0].hypot(motion[:, 1, 0])


class Growth:
    """The patches of one sample, row by row: their `motion`, (n, 2, 3), and its `mismatch`.

    The mismatch is infinite where there is no match to trust. `levels` holds the frames, and may
    hold them again without their still layer.
    """

    def __init__(
        self, levels: Sequence[Level], sample: int, found: Survey, change: Change, verdict: Verdict
    ) -> None:
        self.levels, self.sample, self.shape = levels, sample, size_of(found.vectors)
        self.places = pixel_grid(self.shape, torch.long, found.vectors.device).flatten(1).T
        self.verdict = Verdict(*(field[sample].flatten() for field in verdict))
        self.change = Change(*(field[sample].flatten() for field in change))
        vectors = found.vectors[sample]
        vectors = vectors * ~(change.resting[sample] & (vectors[0].hypot(vectors[1]) > APART))
        slopes = torch.gradient(vectors, spacing=PITCH / RADIUS, dim=(-1, -2))
        self.motion = torch.stack([vectors, *slopes]).flatten(2).permute(2, 1, 0).contiguous()
        mismatch = self.change.mismatch.where(self.change.resting, found.mismatch[sample].flatten())
        self.mismatch = torch.where(self.verdict.trusted, mismatch, math.inf)
        self.near = dilate(verdict.failed[sample, None], REACH).flatten()
        self.open = ~self.verdict.trusted | self.verdict.doubted | self.change.resting

    def _hand_on(self, sources: Tensor) -> tuple[Tensor, Tensor]:
        """The open neighbours of `sources`, each with the motion that its best source predicts."""
        steps, (rows, columns) = self.places.new_tensor(NEIGHBOURS), self.shape
        x, y = (self.places[sources, None] + steps).unbind(-1)
        index, inside = y * columns + x, (x >= 0) & (x < columns) & (y >= 0) & (y < rows)
        source, step = (inside & self.open[index * inside]).nonzero().T
        index, source, offset = index[source, step], sources[source], steps[step]
        motion = self.motion[source]
        motion[:, :, 0] += (motion[:, :, 1:] * offset[:, None]).sum(-1) * (PITCH / RADIUS)
        new = _speed(motion - self.motion[index]) > APART
        new |= self.near[index] & self.mismatch[index].isinf()
        rank = torch.where(new, self.mismatch[source] * offset.abs().sum(1), math.inf)
        best = torch.full_like(self.mismatch, math.inf).scatter_reduce(0, index, rank, "amin")
        chosen = new & (rank == best[index])
        return index[chosen], motion[chosen]

    def _try(self, bare: bool, index: Tensor, motion: Tensor) -> Tensor:
        """Refine the proposals on one of the levels, and return the patches that they improved."""
        centres = (self.places[index].to(motion) + 0.5) * PITCH
        motion, (correlation, mismatch) = Patches(self.levels[bare], self.sample, centres).fit(
            motion, REFINEMENTS
        )
        better = correlation > self.verdict.least_correlation[index]
        better &= mismatch < self.verdict.most_mismatch[index]
        if bare:
            shear = motion[:, :, 1:].square().sum((1, 2)).sqrt()
            better &= _speed(motion) > SLOW + SLIPPING * shear * self.change.resting[index]
            mismatch = HANDICAP * mismatch
        better &= mismatch < GAIN * self.mismatch[index]
        index = index[better]
        self.motion[index], self.mismatch[index] = motion[better], mismatch[better]
        return index

    def _wave(self, index: Tensor, motion: Tensor) -> Tensor:
        suited = ~self.change.resting[index], self.change.covered[index] & (_speed(motion) > SLOW)
        improved = [
            self._try(bool(bare), index[part], motion[part])
            for bare, chosen in enumerate(suited[: len(self.levels)])
            for part in chosen.nonzero()[:, 0].split(MOST_AT_ONCE)
            if len(part)
        ]
        return torch.cat([index[:0], *improved]).unique()

    def run(self, seeds: Tensor, guesses: Tensor) -> None:
        """Grow from the trusted patches near failed ones, and from the `guesses` at `seeds`."""
        trusted = (self.verdict.trusted & self.near).nonzero()[:, 0]
        sources = torch.cat([trusted, self._wave(seeds, guesses)])
        for _ in range(MOST_WAVES):
            if not len(sources):
                return
            sources = self._wave(*self._hand_on(sources))
