"""Carrying plane flows along the fluid's paths, to the time of one of them and back.

What is carried is a flow's curl, which an ideal plane fluid keeps along each path, and its
divergence. Carrying the vectors themselves would leave out the pressure that turns them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.shapes import combine, size_of
from .fourier import from_fourier, power, to_fourier
from .grid import Torus
from .points import Points
from .spline import sample
from .warp import positions
from .wavenumbers import wavevector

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


def links(flows: Tensor, before: float, periodic: bool = True) -> tuple[Tensor, Tensor]:
    """The fluid's shift from each flow's time to the next one's, and back: (T - 1, 2, ...) each.

    The flows are in cells, and their vectors sit where the share `before` has been travelled.
    """

    def shift(leaving: Tensor, arriving: Tensor) -> Tensor:
        found = leaving + arriving
        for _ in range(INVERSIONS):
            found = leaving + look_up(arriving, found, periodic=periodic)
        return found

    earlier, later = (1 - before) * flows[:-1], before * flows[1:]
    return shift(earlier, later), shift(-later, -earlier)


class Transport:
    """Between each of T flows and the time of the middle one, for a pattern that stays in place."""

    def gather(self, fields: Tensor, mode: str = "bilinear") -> Tensor:
        """Each flow's scalar `fields`, moved to the middle time."""
        return fields

    def scatter(self, fields: Tensor) -> Tensor:
        """The way back from `gather`."""
        return fields

    def __call__(self, flows: Tensor) -> Tensor:
        """Flows at the middle time, each carried to its own."""
        return flows

    def transpose(self, flows: Tensor) -> Tensor:
        return flows


class AlongPaths(Transport):
    """The same for a pattern that moves with the fluid, given its `links` on the cells of `torus`.

    `count` says which `sources` are carried.
    """

    def __init__(self, forth: Tensor, back: Tensor, torus: Torus, count: int) -> None:
        self.torus, self.count, middle = torus, count, (len(forth) + 1) // 2

        def walk(away: Tensor, home: Tensor) -> Tensor:
            """The shifts from the middle time to each further one, and from there back."""
            paths = [torch.zeros_like(forth[:1]).expand(2, -1, -1, -1)]
            for step, undone in zip(away[:, None], home[:, None], strict=True):
                outward, inward = paths[-1].split(1)
                outward, inward = outward + look_up(step, outward), undone + look_up(inward, undone)
                paths.append(torch.cat([outward, inward]))
            return torch.stack(paths)

        earlier = walk(back[:middle].flip(0), forth[:middle].flip(0)).flip(0)
        paths = torch.cat([earlier[:-1], walk(forth[middle:], back[middle:])])
        self.outward, places = paths[:, 0].clone(), positions(paths[:, 1])
        owners = torch.arange(len(places), device=places.device)
        owners = owners.repeat_interleave(math.prod(torus.shape))
        self.points = Points(places.transpose(0, 1).flatten(1), Torus.of(torus.shape), 2, owners)

    def gather(self, fields: Tensor, mode: str = "bilinear") -> Tensor:
        return look_up(fields, self.outward, mode)

    def scatter(self, fields: Tensor) -> Tensor:
        return self.points.read(fields).unflatten(1, (-1, *self.torus.shape)).transpose(0, 1)

    def __call__(self, flows: Tensor) -> Tensor:
        fields = sources(flows, self.torus, self.count)
        return flows + induced(self.scatter(fields) - fields, self.torus)

    def transpose(self, flows: Tensor) -> Tensor:
        derive, induce = (s[: self.count] for s in _symbols(self.torus, flows.dtype, flows.device))
        fields = _apply(flows, induce)
        moved = self.points.spread(fields.transpose(0, 1).flatten(1), len(flows)) - fields
        return flows + _apply(moved, derive.transpose(0, 1))
