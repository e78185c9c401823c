"""Which neighbouring pairs show the same eddies, and whether those move with the fluid."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...core.precision import LOG_NEGLIGIBLE, VANISHING
from ...core.reductions import median
from ...core.shapes import corner, sample_mean, squared_length
from ...images.agreement import Agreement
from ...ops.grids.borders import pad_to, taper
from ...ops.grids.flow_grid import FlowGrid
from ...ops.interpolation.resample import resample
from ...ops.interpolation.transport import Link, links, look_up, sources
from ...ops.spectral.fourier import from_fourier, to_fourier
from ...ops.spectral.wavenumbers import squared_wavenumber
from ...solvers.spectrum import WINDOW_EDGE, FlowSpectrum
from ..pair import Optimum

BAND = 0.5  # of the cutoff: neighbours are compared on the finest eddies that each sees clearly
FEWEST_WAVES = 2.5  # of a band across the frame; longer ones are too few to compare
LEAST_CORRELATION = 0.45  # for a tie; below it there is next to nothing to gain
CHANCE = 3.0  # standard errors, by which a tie's correlation must differ from none
COMPRESSIBLE = 0.01  # the divergent share from which the divergence is carried too
# Paths from the middle of a group may shear the fluid by this much (RMS), and may take it this
# share of the way across the padding. Further out, its eddies no longer fit the middle's cells.
MOST_STRAIN, MOST_TRAVEL = 1.6, 0.75


def eddies(fields: Tensor, seen: Tensor, grid: FlowGrid, wavenumber: Tensor) -> Tensor:
    """The band of `fields` round a wavenumber, on the frame's cells that are `seen`."""
    like = fields.dtype, fields.device
    lowest = 2 * math.pi * FEWEST_WAVES / math.sqrt(math.prod(grid.size))
    ratio = squared_wavenumber(grid.torus, *like) / wavenumber.clamp_min(lowest) ** 2
    band = to_fourier(fields) * (ratio * (-ratio).clamp_min(LOG_NEGLIGIBLE).exp())
    kept = (from_fourier(band, grid.torus.shape) * seen)[corner(grid.cover)]
    return kept * taper(grid.cover, WINDOW_EDGE, *like, grid.periodic)


class Window(NamedTuple):
    """Consecutive pairs, each solved alone, with their `flows` on the finest of their grids.

    `seen`, (T, 1, ...), is 1 where each was measured, and `links` lead from each to the next.
    """

    optima: Sequence[Optimum]
    grid: FlowGrid
    flows: Tensor
    seen: Tensor
    links: list[Link]

    @classmethod
    def of(cls, optima: Sequence[Optimum]) -> Self:
        grid = max((each.grid for each in optima), key=lambda grid: grid.torus.shape)
        flows = torch.cat([resample(each.mean, each.grid.torus, grid.torus) for each in optima])
        seen = [
            Agreement(o.frames, grid, flow[None]).support(grid.cover).measured
            for o, flow in zip(optima, flows, strict=True)
        ]
        cells = flows / flows.new_tensor(grid.torus.spacing[::-1]).view(2, 1, 1)
        known = pad_to(torch.cat(seen).to(flows), grid.torus.shape)
        return cls(optima, grid, flows, known, links(cells, optima[0].frames.before))

    def part(self, pairs: range) -> "Window":
        own = slice(pairs.start, pairs.stop)
        between = self.links[pairs.start : pairs.stop - 1]
        return Window(self.optima[own], self.grid, self.flows[own], self.seen[own], between)

    @property
    def spectra(self) -> FlowSpectrum:
        return FlowSpectrum(*map(torch.cat, zip(*(o.spectrum for o in self.optima), strict=True)))

    @property
    def typical(self) -> FlowSpectrum:
        return FlowSpectrum(*(median(each.movedim(0, -1))[None] for each in self.spectra))

    @property
    def parts(self) -> int:
        """How many of the flows' `sources` matter."""
        return 2 if self.typical.divergent_share > COMPRESSIBLE else 1


def _evidence(window: Window, curls: Tensor, index: int, moving: bool) -> float:
    """Fisher's z of the correlation between a pair and the next, or 0 if that is no tie."""
    later, grid = torch.stack([curls[index + 1], window.seen[index + 1]], 1), window.grid
    curl, seen = (look_up(later, window.links[index].forth) if moving else later).split(1, 1)
    seen, band = seen * window.seen[index], BAND * window.spectra.cutoff[index : index + 2].max()
    first, second = eddies(torch.cat([curls[index, None], curl]), seen, grid, band)
    correlation = (first * second).sum() / (first.norm() * second.norm() + VANISHING)
    z = math.atanh(min(abs(float(correlation)), 1 - 1e-6))
    modes = float(seen.sum() * band**2) * math.prod(grid.torus.spacing) / (4 * math.pi)
    chance = CHANCE / max(math.sqrt(modes), FEWEST_WAVES)
    return z if z > max(math.atanh(LEAST_CORRELATION), chance) else 0.0


def _reach(window: Window) -> list[float]:
    """How much of what a group may span each pair takes up."""
    grid, frame = window.grid, corner(window.grid.cover)
    flows, seen = window.flows[frame], window.seen[frame]
    (uy, vy), (ux, vx) = (
        slope.split(1, 1) for slope in torch.gradient(flows, spacing=grid.torus.spacing, dim=(2, 3))
    )
    strain, speed = (
        (sample_mean(squares * seen) / (sample_mean(seen) + VANISHING)).sqrt().flatten()
        for squares in ((ux - vy).square() + (uy + vx).square(), squared_length(flows, 1))
    )
    gap = min(period - n for period, n in zip(grid.torus.period, grid.size, strict=True))
    return (strain / MOST_STRAIN).maximum(speed / (MOST_TRAVEL * (gap or math.inf))).div(2).tolist()


def _within_reach(pairs: range, reach: list[float]) -> Iterator[range]:
    """`pairs`, cut into even parts whose paths can be followed."""
    parts = min(math.ceil(sum(reach[k] for k in pairs[1:])) or 1, len(pairs))
    for part in range(parts):
        yield pairs[part * len(pairs) // parts : (part + 1) * len(pairs) // parts]


def tied_groups(window: Window) -> tuple[list[range], bool]:
    """The runs of two or more pairs that are tied, and whether their eddies are moving ones."""
    curls = sources(window.flows, window.grid.torus, 1)
    fixed, carried = (
        [_evidence(window, curls, index, moving) for index in range(len(window.links))]
        for moving in (False, True)
    )
    moving = sum(carried) > sum(fixed)
    cuts = [index for index, z in enumerate(carried if moving else fixed, 1) if not z]
    groups = list(map(range, [0, *cuts], [*cuts, len(curls)]))
    if moving:
        reach = _reach(window)
        groups = [part for group in groups for part in _within_reach(group, reach)]
    return [group for group in groups if len(group) > 1], moving
