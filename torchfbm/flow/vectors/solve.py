"""From fitted measurements to their posterior: the cells, the walls, and the call of the loop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...ops.grids.cells import OVERHANG, Cells
from ...ops.grids.flow_grid import FlowGrid
from ...ops.grids.torus import Torus
from ...ops.spectral.open_covariance import OpenCovariance
from ...ops.spectral.radial import Densities
from ...solvers.kriging.dual import Kriging
from ...solvers.kriging.observer import Observer, unresolved_variance
from ...solvers.kriging.preconditioner import BLOCK_ROWS
from ...solvers.kriging.readings import Readings, Table
from ...solvers.kriging.trends import Trends
from ...solvers.loop import solve_map
from ...solvers.quadratic import Quadratic
from ...solvers.schedule import Stage
from ...solvers.spectrum import FlowSpectrum
from ...terms.measurements import Measurements
from .fit import Fit
from .intensity import at_sites, local_intensity
from .spectra import mean_densities

UNRESOLVED = 0.02  # of the variance of the flow's expected error, that the cells may add to it
MOST_REFINED = 2**20  # cells, up to which the nodes are refined
MOST_REFINEMENT = 8  # along the finest axis
FINEST_CELL = 1 / 4  # of the sites' spacing; it holds the waves that they resolve to under 1%
ROUGH_ROWS = 72  # in a block of the preconditioner from which the local intensity is found
QUIET = 0.25  # of the variance of the flow's expected error; weaker noise hardly smooths it
SCHEDULE = (Stage(iterations=0, settled=1.0),)  # the measurements are linear, so one step does it


@dataclass(frozen=True)
class _Fitted:
    """The loop's prior, for a spectrum that was fitted before the cells could be chosen."""

    kriging: Kriging
    spectrum: FlowSpectrum
    exact, fits_weight = True, False

    @property
    def provisional(self) -> "_Fitted":
        return self

    def spectrum_of(self, model: Quadratic, grid: FlowGrid) -> FlowSpectrum:
        return self.spectrum

    def fit(self, model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum) -> Kriging:
        return self.kriging


@dataclass(frozen=True)
class Solution:
    """The most probable flow on the cells, (C, *cells), and what its errors are drawn with.

    `weighed_by` is the local intensity, or None if that could not change the flow.
    """

    mean: Tensor
    converged: Tensor
    kriging: Kriging
    mean_densities: Densities
    weighed_by: Tensor | None

    @cached_property
    def intensity(self) -> Tensor:
        return local_intensity(self.kriging) if self.weighed_by is None else self.weighed_by

    def errors(self, count: int, generator: torch.Generator) -> Iterator[Tensor]:
        """So many draws of the error on the nodes, in batches."""
        observer, scale = self.kriging.observer, self.intensity.sqrt()
        prior = OpenCovariance(self.mean_densities, observer.cells, len(self.mean), self.mean)
        return (error * scale for error in self.kriging.errors(prior, count, generator))


def _noise_density(fit: Fit) -> float:
    """The spectral density of the typical noise, were the sites even."""
    own = float(fit.variance[fit.trusted].median()) * fit.spacing ** len(fit.table.nodes.size)
    return own + fit.noise.white(fit.values)


def _errors(fit: Fit) -> tuple[Tensor, Tensor]:
    """About the variance that each ring leaves in the flow, were the sites even; and its share."""
    table, rings = fit.table, fit.table.rings
    powers = rings.variances(fit.densities, table.components).mean(0)
    noise = _noise_density(fit) * rings.volumes
    aliased = rings.k > math.pi / fit.spacing
    noise = noise + powers[aliased].sum() * rings.volumes / rings.volumes[~aliased].sum()
    lost = torch.where(aliased, 1, noise / (noise + powers))
    return powers * lost, lost


def _cells(fit: Fit) -> Cells:
    """The nodes, refined until what the cells cannot hold is lost in the flow's error."""
    table, nodes = fit.table, fit.table.nodes
    reach = OVERHANG * max(nodes.spacing) + max(part.window for part in table.parts) / 2
    cells, allowed = Cells(nodes, (1,) * len(nodes.size), reach), UNRESOLVED * _errors(fit)[0].sum()
    while len(table.located) and not fit.family.on_nodes:
        cell, least = max(cells.spacing), min(cells.refinement)
        steps = (n + (h > 0.9 * cell) for n, h in zip(cells.refinement, cells.spacing, strict=True))
        finer = cells._replace(refinement=tuple(steps))
        enough = unresolved_variance(table, fit.densities, cell)[0].mean() < allowed
        enough |= cell <= FINEST_CELL * fit.spacing
        if enough or least == MOST_REFINEMENT or math.prod(finer.torus.shape) > MOST_REFINED:
            break
        cells = finer
    return cells


def _spectrum(fit: Fit) -> FlowSpectrum:
    rings, described = fit.table.rings, fit.family.describe(fit.values)
    cutoff = float(rings.k[(_errors(fit)[1] < 0.5).sum().clamp_max(len(rings.k) - 1)])
    noise = _noise_density(fit)
    hurst, share = (described.get(name, math.nan) for name in ("hurst", "divergent_share"))
    numbers = hurst, cutoff, share, noise, 1 / (noise or 1), math.pi / fit.spacing, 0
    return FlowSpectrum(*rings.k.new_tensor(numbers).view(-1, *[1] * (2 + rings.ndim)))


def solve(fit: Fit, walls: list[Readings]) -> Solution:
    """The posterior of the flow, given the measurements of the `fit` and the `walls`."""
    own, cells, parts = fit.table, _cells(fit), fit.readings()
    covariance = OpenCovariance(fit.densities, cells, own.components, own.values)

    def kriging_of(readings: list[Readings], rows: int) -> Kriging:
        table = Table(readings, own.nodes, own.components)
        trends = Trends(table, fit.family.free_trends)
        return Kriging(
            Observer(table, cells, fit.densities), fit.densities, covariance, trends, rows
        )

    intensity: Tensor | None = None
    if own.operated or not fit.family.varying:
        intensity = own.values.new_ones(own.nodes.size)
    elif fit.total_variance[fit.trusted].mean() > QUIET * _errors(fit)[0].sum():
        intensity = local_intensity(kriging_of(parts, ROUGH_ROWS))
        scales = at_sites(intensity, own).split(own.counts)
        pairs = zip(parts, scales, strict=True)
        parts = [part.counted(scale) for part, scale in pairs]
    kriging = kriging_of([*parts, *walls], BLOCK_ROWS)
    shape, prior = cells.torus.shape, _Fitted(kriging, _spectrum(fit))
    start, grid = own.values.new_zeros(1, own.components, *shape), FlowGrid(shape, Torus.of(shape))
    posterior = solve_map(Measurements(kriging.observer), prior, start, grid, SCHEDULE)
    allowed = mean_densities(fit.family, fit.values, fit.unknowns, fit.optimum.covariance)
    return Solution(posterior.mean[0], posterior.converged[0], kriging, allowed, intensity)
