"""Carrying plane flows along the fluid's paths, to the time of one of them and back.

What is carried is a flow's curl, which an ideal plane fluid keeps along each path, and its
divergence. Carrying the vectors themselves would leave out the pressure that turns them.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.shapes import combine, size_of
from ..grids.torus import Torus
from ..spectral.fourier import from_fourier, power, to_fourier
from ..spectral.wavenumbers import wavevector
from .points import Points
from .spline import sample
from .warp import positions

INVERSIONS = 2  # fixed-point steps to a path's place in the next flow; each gains half the strain


class _Symbols(NamedTuple):
    derive: Tensor  # (2, 2, ...): from a flow to its curl and its divergence
    induce: Tensor  # the transpose of the way back (Biot and Savart's law)


@cached
def _symbols(torus: Torus, dtype: torch.dtype, device: torch.device) -> _Symbols:
    k = wavevector(torus, dtype, device)
    x, y = 1j * k
    derive = torch.stack([torch.stack([-y, x]), torch.stack([x, y])])
    return _Symbols(derive, -derive * power(k.square().sum(0), -1))


def _apply(fields: Tensor, matrix: Tensor) -> Tensor:
    return from_fourier(combine(to_fourier(fields), matrix.unbind(1)), size_of(fields))


def sources(flows: Tensor, torus: Torus, count: int) -> Tensor:
    """The curl of each flow and, if `count` is 2, its divergence: (T, count, ...)."""
    return _apply(flows, _symbols(torus, flows.dtype, flows.device).derive[:count])


def induced(fields: Tensor, torus: Torus) -> Tensor:
    """The flows of mean zero that have these `sources`."""
    induce = _symbols(torus, fields.dtype, fields.device).induce[: fields.shape[1]]
    return _apply(fields, induce.transpose(0, 1))


def look_up(
    fields: Tensor, shifts: Tensor, mode: str = "bilinear", periodic: bool = True
) -> Tensor:
    """`fields`, read `shifts` cells away."""
    return sample(fields, positions(shifts), mode, periodic)


class Link(NamedTuple):
    """The fluid's shift in cells from one time to another, and the way back: (1, 2, ...) each."""

    forth: Tensor
    back: Tensor

    def undone(self) -> "Link":
        return Link(self.back, self.forth)

    def then(self, step: "Link") -> "Link":
        return Link(
            self.forth + look_up(step.forth, self.forth), step.back + look_up(self.back, step.back)
        )


def links(flows: Tensor, before: float, periodic: bool = True) -> list[Link]:
    """From each flow's time to the next one's.

    The flows are in cells, and their vectors sit where the share `before` has been travelled.
    """

    def shift(leaving: Tensor, arriving: Tensor) -> Tensor:
        found = leaving + arriving
        for _ in range(INVERSIONS):
            found = leaving + look_up(arriving, found, periodic=periodic)
        return found

    halves = (((1 - before) * one, before * other) for one, other in pairwise(flows.split(1)))
    return [Link(shift(earlier, later), shift(-later, -earlier)) for earlier, later in halves]


def from_middle(steps: Sequence[Link]) -> list[Link]:
    """From the middle one of the times that these `steps` link, to each of them."""
    middle, none = (len(steps) + 1) // 2, torch.zeros_like(steps[0].forth)
    sides = [step.undone() for step in steps[:middle]][::-1], steps[middle:]
    earlier, later = (list(accumulate(side, Link.then)) for side in sides)
    return [*earlier[::-1], Link(none, none), *later]


class Transport:
    """Between each of a batch of flows' own time and a common one. Here patterns stay in place."""

    def gather(self, fields: Tensor, mode: str = "bilinear") -> Tensor:
        """Scalar `fields`, (B, C, ...), moved to the common time."""
        return fields

    def scatter(self, fields: Tensor) -> Tensor:
        """The way back from `gather`."""
        return fields

    def carry(self, flows: Tensor) -> Tensor:
        """`flows` at the common time, each carried to its own."""
        return flows

    def adjoint(self, flows: Tensor) -> Tensor:
        """Of `carry`."""
        return flows


class AlongPaths(Transport):
    """Patterns move with the fluid, by `paths` from the common time on the cells of `torus`.

    `count` says which `sources` are carried.
    """

    def __init__(self, paths: Sequence[Link], torus: Torus, count: int) -> None:
        self.outward, inward = (torch.cat(shifts) for shifts in zip(*paths, strict=True))
        self.torus, self.count = torus, count
        owners = torch.arange(len(paths), device=inward.device)
        owners = owners.repeat_interleave(math.prod(torus.shape))
        self.points = Points(
            positions(inward).transpose(0, 1).flatten(1),
            Torus.of(torus.shape),
            2,
            owners,
            len(paths),
        )

    def gather(self, fields: Tensor, mode: str = "bilinear") -> Tensor:
        return look_up(fields, self.outward, mode)

    def scatter(self, fields: Tensor) -> Tensor:
        return self.points(fields).unflatten(1, (-1, *self.torus.shape)).transpose(0, 1)

    def carry(self, flows: Tensor) -> Tensor:
        fields = sources(flows, self.torus, self.count)
        return induced(self.scatter(fields).sub_(fields), self.torus).add_(flows)

    def adjoint(self, flows: Tensor) -> Tensor:
        derive, induce = (s[: self.count] for s in _symbols(self.torus, flows.dtype, flows.device))
        fields = _apply(flows, induce)
        moved = self.points.adjoint(fields.transpose(0, 1).flatten(1)).sub_(fields)
        return _apply(moved, derive.transpose(0, 1)).add_(flows)
