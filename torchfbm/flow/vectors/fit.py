"""What measurements tell of their flow's spectrum, of their noise, and of which are spurious."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...ops.spectral.radial import Densities
from ...solvers.kriging.blocks import Blocks, in_chunks
from ...solvers.kriging.likelihood import Likelihood, Slopes
from ...solvers.kriging.neighbours import Neighbourhood, coarse_to_fine
from ...solvers.kriging.operated import OperatorBlocks
from ...solvers.kriging.readings import Readings, Table
from ...solvers.kriging.scoring import Optimum, Unknown, maximise
from ...solvers.kriging.trends import Trends, without
from .noise import UnknownNoise
from .spectra import DIFFERENCE, LOG_RANGE, Family, Values
from .validation import Validation, wild_sites

CLUSTER, NEIGHBOURS = 16, 32  # sites in a block of the likelihood, and before it
# So many rows bring the fit near, and settle it for an even flow. A last fit takes more, lest it
# miss a small lively region.
FIRST_ROWS, MOST_ROWS = 3000, 6000
BOLD_ROUNDS, ROUNDS = 4, 8  # the most of validation
STEPS = 20  # the most of Fisher scoring in each fit
STILL = 0.001  # validation ends once it changes its mind on no more than this share of the sites
FEWEST_VALIDATED = 20  # sites; fewer have no majority to speak of
LEAST_FREEDOM = 3  # values beyond the trends; fewer hardly bound a variance from above
RESOLUTION = 1e-7  # of the values' size: a smaller spread is round-off


def likelihood_blocks(table: Table, rows: int = FIRST_ROWS) -> list[Blocks]:
    """Those of the likelihood, with about so many `rows` at most, evenly from all spacings."""
    groups: list[Blocks] = [OperatorBlocks(table, *operated) for operated in table.operated]
    levels = coarse_to_fine(
        table.places[table.located].cpu().numpy(), table.nodes, CLUSTER, NEIGHBOURS
    )
    chosen, left = [], rows // (CLUSTER * table.width)
    for index, level in enumerate(levels):
        count = min(len(level), max(left // (len(levels) - index), 1))
        chosen.append(level[((np.arange(count) + 0.5) * len(level) / count).astype(int)])
        left -= count
    return [*groups, *in_chunks(table, np.vstack(chosen), CLUSTER)] if chosen else groups


def _spacing(table: Table, points: Neighbourhood | None) -> float:
    """The typical distance between the sites; without places, as if the values were spread out."""
    nodes, sites = table.nodes, max(int(table.known.sum()) / table.components, 1)
    even = (math.prod(nodes.sides) / sites) ** (1 / len(nodes.size))
    return (points and points.spacing()) or even


class Fit:
    """The most probable spectrum of a `family`, and the noise, for the measurements of a `table`.

    Attributes:
        spacing: the typical distance between the sites.
        sound: (n,), False on the sites that validation left out.
        spectral: the unknowns on which the `densities` depend.
        values: of all the unknowns, by name.
        optimum: that of the `unknowns`, which are all but the relative noise.
    """

    def __init__(
        self, table: Table, family: Callable[[Table, float], Family], validate: bool
    ) -> None:
        self.table, located = table, table.located
        places = table.places[located].cpu().numpy()
        points = Neighbourhood(places, table.nodes) if len(located) else None
        self.spacing = _spacing(table, points)
        self.family = family(table, self.spacing)
        self.trends, self.groups = Trends(table, self.family.free_trends), likelihood_blocks(table)
        self.validates = validate and len(located) >= FEWEST_VALIDATED
        self.sound = ~wild_sites(table) if self.validates else torch.ones_like(table.known[:, 0])
        self.expected, self.columns = torch.zeros_like(table.values), self._columns()
        self.noise = UnknownNoise(table, self._spreads(), self.spacing)
        self.spectral = [*self.family.unknowns, *self.noise.shared]
        self.unknowns = self._first_guess([*self.spectral, *self.noise.unknowns])
        self.values = {unknown.name: unknown.start for unknown in self.unknowns}
        self.optimum = self._maximise(self.unknowns)
        if points and (self.validates or self.noise.fitted):
            validation = Validation(table, points)
            self._alternate(validation, BOLD_ROUNDS, bold=True)
            if not self.sound.all():
                self._alternate(validation, ROUNDS, bold=False)
        if len(located) * table.width > FIRST_ROWS:
            self.groups = likelihood_blocks(table, MOST_ROWS)
            self.optimum = self._maximise(self.unknowns)
        self._try_relative_noise()

    @property
    def trusted(self) -> Tensor:
        return self.table.known & self.sound[:, None]

    @property
    def densities(self) -> Densities:
        return self.densities_at(self.values)

    def densities_at(self, values: Values) -> Densities:
        """The flow's, and then that of the noise which overlapping windows share."""
        flow, white = self.family.densities(values), self.noise.white(values)
        return (lambda k: torch.cat([flow(k), torch.full_like(k, white)[None]])) if white else flow

    @property
    def variance(self) -> Tensor:
        """That of the noise which each row has to itself, (n, c)."""
        return self.noise.variance(self.values, self.expected)

    @property
    def total_variance(self) -> Tensor:
        """The same, with the part that overlapping windows share."""
        rings = self.table.rings
        shared = rings.window_noise(self.densities)[rings.alike].sum(1)[self.table.kinds]
        return self.variance + shared[:, None] * self.table.directions.square().sum(2)

    def _columns(self) -> Tensor:
        """The values less a first fit of the trends, which keeps their digits; then the trends."""
        rest = without(self.trends.rows, self.table.values.flatten(), self.trusted)
        return torch.cat([rest[:, None], self.trends.rows], 1)

    def _spreads(self) -> list[float]:
        """The RMS of each part's values about the trends."""
        table = self.table
        rest = self.columns[:, 0].view_as(table.values)
        squares = rest.square() + (RESOLUTION * table.values).square()
        squares = squares.where(self.trusted, math.nan)
        return [float(x.nanmean().nan_to_num()) ** 0.5 or RESOLUTION for x in table.split(squares)]

    def _first_guess(self, unknowns: list[Unknown]) -> list[Unknown]:
        """The `unknowns`, with the amplitude's range centred on the values' own spread."""
        table, trusted = self.table, self.trusted.flatten()
        unit = self.family.densities({unknown.name: unknown.start for unknown in unknowns})
        spreads = table.values.new_tensor(self.noise.spreads)[table.source]
        logs = []
        for blocks in self.groups:
            variances = blocks.covariance(unit).diagonal(dim1=1, dim2=2)
            ratios = spreads[blocks.rows // table.width].square() / variances
            logs.append(ratios.log()[blocks.filled & trusted[blocks.rows]])
        every = torch.cat(logs)
        shift = float(every[every.isfinite()].median().nan_to_num())
        return [
            x._replace(start=shift, lower=shift - LOG_RANGE, upper=shift + LOG_RANGE)
            if x.name == "amplitude"
            else x
            for x in unknowns
        ]

    def _likelihood(self, values: Values) -> Likelihood:
        densities = self.densities_at(values)
        variance = self.noise.variance(values, self.expected)
        return Likelihood(self.groups, self.columns, self.trusted, densities, variance)

    def _slopes(self, values: Values, names: list[str]) -> Slopes:
        """By each of these unknowns, of which the spectrum's come first."""
        base, variance = self.densities_at(values), self.noise.variance(values, self.expected)

        def difference(moved: Densities, k: Tensor) -> Tensor:
            return (moved(k) - base(k)) / DIFFERENCE

        moved = [{**values, name: values[name] + DIFFERENCE} for name in names]
        count = sum(unknown.name in names for unknown in self.spectral)
        return Slopes(
            [partial(difference, self.densities_at(each)) for each in moved[:count]],
            [
                (self.noise.variance(x, self.expected) - variance) / DIFFERENCE
                for x in moved[count:]
            ],
        )

    def _maximise(self, unknowns: list[Unknown]) -> Optimum:
        """Move the `values` of these unknowns to their optimum, and hold the others."""
        names = [unknown.name for unknown in unknowns]
        start = np.array([self.values.get(x.name, x.start) for x in unknowns])
        if not names:
            return Optimum(start, np.zeros((0, 0)), self._likelihood(self.values), True)

        def named(point: np.ndarray) -> dict[str, float]:
            return self.values | dict(zip(names, point.tolist(), strict=True))

        optimum = maximise(
            unknowns,
            start,
            lambda point: self._likelihood(named(point)),
            lambda point: self._slopes(named(point), names),
            STEPS,
        )
        self.values = named(optimum.values)
        return optimum

    def _alternate(self, validation: Validation, rounds: int, bold: bool) -> None:
        """Predict each site from its neighbours, leave out the spurious, fit again, and so on.

        At first the noise takes in the spurious vectors. As the worst are left out it falls, and
        lesser ones come to light. The last few can pass for a rough flow, so `bold` rounds leave
        out too many, and the others take the sound ones back.
        """
        table, located = self.table, self.table.located
        spreads = table.values.new_tensor(self.noise.spreads)[table.source[located]]
        for _ in range(rounds):
            before, sound = self.optimum, self.sound[located]
            residuals = self.columns[:, 0] - self.columns[:, 1:] @ before.likelihood.amounts
            misses = validation.misses(
                residuals.view_as(table.values), self.trusted, self.densities, self.variance
            )
            self.expected[located] = table.values[located] - misses.values
            if self.validates:
                self.sound[located] = ~validation.spurious(misses, sound, spreads, bold)
            if not (changes := int((sound != self.sound[located]).sum())):
                break
            self.optimum = after = self._maximise(self.unknowns)
            moved = (after.values - before.values) ** 2 > np.diag(after.covariance)
            if changes <= STILL * len(sound) and not moved.any():
                break

    def _try_relative_noise(self) -> None:
        """It comes last, under the same spectrum. Small values are then precise, and they lie where
        the flow is calm, so they would choose a spectrum that is too smooth for the rest."""
        even = self.values
        if relative := self.noise.relative(self.variance, self.expected, self.trusted):
            self._maximise([*self.noise.unknowns, *relative])
            if not all(self.values[x.name] < 0.99 * x.upper for x in relative):
                self.values = even

    def readings(self) -> list[Readings]:
        """The table's parts with their noise, and without the spurious values."""
        table = self.table
        values = table.split(table.values.where(self.trusted, torch.nan))
        return [
            replace(part, values=own, variance=variance / part.factor, factor=1.0)
            for part, own, variance in zip(
                table.parts, values, table.split(self.variance), strict=True
            )
        ]
