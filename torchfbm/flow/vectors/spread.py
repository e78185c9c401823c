"""How far a flow from measurements may be off: by draws, and by what is near each node."""

import math
from functools import reduce

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...analysis.statistics import vorticity
from ...core.reductions import kth_smallest
from ...ops.grids.torus import vector_grid
from ...ops.spectral.filters import gaussian_blur
from ...solvers.kriging.blocks import in_chunks
from ...solvers.kriging.neighbours import Neighbourhood
from ...solvers.kriging.observer import unresolved_variance
from ...solvers.kriging.readings import Readings, Table
from .fit import LEAST_FREEDOM, Fit
from .solve import Solution
from .spectra import shown_and_hidden

# A standard deviation from n draws is off by 1 / √(2n). Within these, n is as many as make up:
MOST_DRAWS, FEWEST_DRAWS = 64, 16
DRAWN_CELLS = 2**24
PROBES = 2**13  # the most places at which `measured` is judged
PROBE_NEIGHBOURS = 20  # the sites that judge each
SURELY_SMALL = 1e-3  # of the flow's RMS: such an error counts as measured, whatever else holds
SURELY_MEASURED, SURELY_GUESSED = 0.01, 0.5  # shares of the flow's variance that are left


def error_bars(fit: Fit, solution: Solution, generator: torch.Generator) -> dict[str, Tensor]:
    """`std`, and on a plane `vorticity_std` and `resolution`."""
    table, observer = fit.table, solution.kriging.observer
    count = min(max(DRAWN_CELLS // math.prod(observer.shape), FEWEST_DRAWS), MOST_DRAWS)
    is_plane_flow = len(table.nodes.size) == 2 <= table.components
    variance = of_curl = table.values.new_zeros(())
    for error in solution.errors(count, generator):
        variance = variance + error.square().sum(0) / count
        if is_plane_flow:
            curl = vorticity(error[:, :2], spacing=table.nodes.spacing[::-1])[:, 0]
            of_curl = of_curl + curl.square().sum(0) / count
    unresolved = unresolved_variance(table, solution.mean_densities, max(observer.cells.spacing))[0]
    variance = variance + unresolved.view(-1, *[1] * len(table.nodes.size)) * solution.intensity
    fields = {"std": variance.sqrt()}
    if is_plane_flow:
        fields["vorticity_std"] = of_curl.sqrt()
        relative = variance[:2].mean(0) / solution.intensity
        fields["resolution"] = _resolution(fit, _smoothed(relative, fit))
    return fields


def _smoothed(variance: Tensor, fit: Fit) -> Tensor:
    """Its mean over about the sites' spacing."""
    width = min(fit.spacing / 2 / max(fit.table.nodes.spacing), min(variance.shape) / 8)
    return gaussian_blur(variance[None, None], width)[0, 0].clamp_min(0)


def _resolution(fit: Fit, variance: Tensor) -> Tensor:
    """The half-amplitude wavelength of the Wiener filter that would leave this `variance`."""
    rings = fit.table.rings
    powers = rings.variances(fit.densities, fit.table.components)[0]
    density = (powers / rings.volumes).cummin(0).values
    left = (density[:, None] / (density[:, None] + density)).nan_to_num() @ powers
    index = torch.searchsorted(-left, -variance.contiguous()).clamp_max(len(left) - 1)
    nodes = fit.table.nodes
    return (2 * math.pi / rings.k[index]).clamp(2 * max(nodes.spacing), 2 * nodes.length)


def _local_variance(fit: Fit, table: Table) -> tuple[Tensor, Tensor]:
    """The largest variance of each node's vector given the nearest sites, and their distance.

    Both are interpolated from a lattice that is at most twice as fine as the sites.
    """
    nodes, ndim, like = table.nodes, len(table.nodes.size), table.values
    step = max(fit.spacing / 2, (math.prod(nodes.sides) / PROBES) ** (1 / ndim))
    lines = [
        torch.linspace(0, (n - 1) * h, min(n, max(math.ceil(n * h / step), 2))).to(like)
        for n, h in zip(nodes.size, nodes.spacing, strict=True)
    ]
    places, width = vector_grid(lines).flatten(1).T, table.components
    zeros, directions = like.new_zeros(len(places), width), torch.eye(width).to(like)
    probes = Readings(
        values=zeros,
        variance=zeros,
        places=places,
        directions=directions.expand(len(places), -1, -1),
    )
    sites = Neighbourhood(table.places[table.located].cpu().numpy(), nodes)
    distances, nearest = sites.nearest(places.cpu().numpy(), PROBE_NEIGHBOURS)
    index = len(table.located) + np.arange(len(places))
    both = Table([*table.parts, probes], nodes, width)
    variances = []
    for blocks in in_chunks(both, np.column_stack([nearest, index]), 1):
        factor, live = blocks.factor(blocks.covariance(fit.densities), both.variance, both.known)
        own = factor[:, -blocks.own :, -blocks.own :] * live[:, -blocks.own :, None]
        variances.append(torch.linalg.eigvalsh(own @ own.mT)[:, -1])
    found = torch.stack([torch.cat(variances), torch.from_numpy(distances[:, 0]).to(like)])
    mode, lattice = "bilinear" if ndim == 2 else "trilinear", found.view(1, 2, *map(len, lines))
    variance, distance = F.interpolate(lattice, nodes.size, mode=mode, align_corners=True)[0]
    return variance, distance


def measured(fit: Fit, solution: Solution, flow: Tensor) -> Tensor:
    """Where the posterior's variance is nearer, as a ratio, to its usual value than to the flow's.

    The nearest sites tell that variance. Draws do where values have no places, or miss a trend.
    Eddies that are finer than the windows are hidden everywhere, so they make no node a guess.
    """
    kriging = solution.kriging
    if kriging.trends.blind or (fit.unknowns and fit.optimum.likelihood.freedom < LEAST_FREEDOM):
        return torch.zeros_like(flow[0], dtype=torch.bool)
    table = kriging.observer.table
    floor = SURELY_SMALL**2 * flow.square().mean()
    if table.operated or not kriging.trends.complete:
        draws = kriging.errors(kriging.covariance, FEWEST_DRAWS, torch.Generator().manual_seed(0))
        total = reduce(torch.add, (error.square().mean(1).sum(0) for error in draws))
        variance = _smoothed(total / FEWEST_DRAWS, fit)
        usual = kth_smallest(variance.flatten(), -(-variance.numel() // 4))
    else:
        variance, distance = _local_variance(fit, table)
        usual = variance[distance <= distance.min().clamp_min(fit.spacing)].median()
        floor = floor.maximum(kriging.observer.variance[kriging.observer.known].median() / 2)
    shown, hidden = shown_and_hidden(fit.table, fit.densities)
    whole = (shown + hidden).maximum(flow.flatten(1).var(1).mean())  # which holds the trends too
    limit = (
        (usual * whole).sqrt().clamp(SURELY_MEASURED * whole, hidden.lerp(whole, SURELY_GUESSED))
    )
    return variance <= limit.clamp_min(floor)
