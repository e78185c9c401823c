"""Reliability-guided propagation of matches, as in digital image correlation.

A trusted patch hands its motion to its neighbours, which refine it on the frames. Since that
motion is affine, the propagation carries on through shear that no square window could match.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...core.shapes import size_of
from ...images.background import HANDICAP, SLOW
from ...images.frames import Level
from ...images.patches import PITCH, RADIUS, Patches
from ...ops.grids.torus import pixel_grid
from ...ops.spectral.filters import dilate
from .matches import Change, Matches, Validity

REACH = 2  # patches round a failed one, which are matched anew unless they are trusted
APART = 1.5  # pixels; two displacements that differ by less lead to the same match
REFINEMENTS = 2  # Lucas-Kanade steps on each proposal
GAIN = 0.8  # of the present mismatch, which a proposal must beat to replace a trusted match
# A stream that slips along a body may grow into its rim, so that the jump falls inside the body.
# It slips if its own shear could not bring it to rest within this many radii of a patch.
SLIPPING = 3.0
LEAST_SLIP = 10.0  # pixels; the solver copes with a smaller jump where it is
# Sparse particles match by chance, once a few are lost. So a match may stray only so many pixels
# from its proposal, and to move a patch it must leave only this share of the given flow's mismatch.
DRIFT = 2.0
OVERRULE = 0.5, 0.8  # on the frames, and on the bare ones, which slow fluid never reaches
SEEDED = 0.15  # the share of the seeds that must match; chance matches a few
MOST_WAVES = 40  # each reaches one patch further
MOST_IDLE = 3  # waves in a row that only confirm the given flow
TRIED = 256  # proposals in a trial, at most
MOST_AT_ONCE = 4096  # patches; it bounds the memory
NEIGHBOURS = [(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y]


def _speed(motion: Tensor) -> Tensor:
    return motion[:, 0, 0].hypot(motion[:, 1, 0])


class Propagation:
    """The patches of one sample, row by row: their `motion`, (n, 2, 3), and its `mismatch`.

    The mismatch is infinite where there is no match to trust. `levels` holds the frames, and may
    hold them again without their static background: the bare frames.
    """

    def __init__(
        self,
        levels: Sequence[Level],
        sample: int,
        found: Matches,
        change: Change,
        validity: Validity,
    ) -> None:
        self.levels, self.sample, self.shape = levels, sample, size_of(found.vectors)
        self.places = pixel_grid(self.shape, torch.long, found.vectors.device).flatten(1).T
        self.validity = Validity(*(field[sample].flatten() for field in validity))
        self.change = Change(*(field[sample].flatten() for field in change))
        vectors = found.vectors[sample]
        vectors = vectors * ~(change.resting[sample] & (vectors[0].hypot(vectors[1]) > APART))
        slopes = torch.gradient(vectors, spacing=PITCH / RADIUS, dim=(-1, -2))
        self.motion = torch.stack([vectors, *slopes]).flatten(2).permute(2, 1, 0).contiguous()
        mismatch = self.change.mismatch.where(self.change.resting, found.mismatch[sample].flatten())
        self.mismatch = torch.where(self.validity.trusted, mismatch, math.inf)
        self.given, self.given_mismatch = self.motion.clone(), mismatch
        self.swift = self.validity.trusted & (_speed(self.motion) > SLOW)
        self.near = dilate(validity.failed[sample, None], REACH).flatten()
        self.open = ~self.validity.trusted | self.validity.doubted | self.change.resting

    def _hand_on(self, sources: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The open neighbours of `sources`, each with its best source's prediction and `swift`."""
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
        return index[chosen], motion[chosen], self.swift[source[chosen]]

    def _try(self, bare: bool, index: Tensor, motion: Tensor) -> Tensor:
        """Refine the proposals on one of the levels, and return the patches that they improved."""
        proposal = motion
        centres = (self.places[index].to(motion) + 0.5) * PITCH
        motion, (correlation, mismatch) = Patches(self.levels[bare], self.sample, centres).fit(
            motion, REFINEMENTS
        )
        better = correlation > self.validity.least_correlation[index]
        better &= mismatch < self.validity.most_mismatch[index]
        better &= _speed(motion - proposal) < DRIFT
        stays = _speed(motion - self.given[index]) < APART
        better &= stays | (mismatch < OVERRULE[bare] * self.given_mismatch[index])
        if bare:
            shear = motion[:, :, 1:].square().sum((1, 2)).sqrt()
            better &= _speed(motion) > torch.where(
                self.change.resting[index], LEAST_SLIP + SLIPPING * shear, SLOW
            )
            mismatch = HANDICAP * mismatch
        better &= mismatch < GAIN * self.mismatch[index]
        index = index[better]
        self.motion[index], self.mismatch[index] = motion[better], mismatch[better]
        return index

    def _wave(self, index: Tensor, motion: Tensor, swift: Tensor) -> Tensor:
        """Try the proposals. Only those handed on from fast fluid may use the bare frames.

        In slow fluid these hold just the particles that were lost, which would pair up by chance.
        """
        bare = swift & self.change.covered[index] & (_speed(motion) > SLOW)
        suited = ~self.change.resting[index], bare
        improved = [
            self._try(bool(level), index[part], motion[part])
            for level, chosen in enumerate(suited[: len(self.levels)])
            for part in chosen.nonzero()[:, 0].split(MOST_AT_ONCE)
            if len(part)
        ]
        self.swift[index[swift]] = True
        return torch.cat([index[:0], *improved]).unique()

    def _moved(self, index: Tensor) -> Tensor:
        return _speed(self.motion[index] - self.given[index]) > APART

    def trial(self) -> float:
        """The share of a first wave's proposals that move their patch, from a sample of them."""
        proposals = self._hand_on((self.validity.trusted & self.near).nonzero()[:, 0])
        index, motion, swift = (x[:: len(x) // TRIED + 1] for x in proposals)
        return float(self._moved(self._wave(index, motion, swift)).sum()) / max(len(index), 1)

    def run(self, seeds: Tensor, guesses: Tensor) -> None:
        """Grow from the `guesses` at `seeds`, and from the trusted patches near failed ones."""
        before = self.motion.clone(), self.mismatch.clone(), self.swift.clone()
        moving = _speed(guesses) > SLOW
        sources = self._wave(seeds[moving], guesses[moving], moving[moving])
        if len(sources) < SEEDED * len(seeds):
            (self.motion, self.mismatch, self.swift), sources = before, sources[:0]
        roots = self.validity.trusted & self.near
        swift, slow = ((roots & kind).nonzero()[:, 0] for kind in (self.swift, ~self.swift))
        # Slow patches wait their turn: beside a body, its texture would decide their matches.
        for front in (torch.cat([swift, sources]), slow):
            idle = 0
            for _ in range(MOST_WAVES):
                if not len(front) or idle == MOST_IDLE:
                    break
                front = self._wave(*self._hand_on(front))
                idle = 0 if self._moved(front).any() else idle + 1
