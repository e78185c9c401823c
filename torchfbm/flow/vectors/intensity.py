"""How lively a flow from measurements is from place to place.

A stationary prior smooths a jet too much, and the calm fluid round it too little. Locally, a prior
with s times the variance gives the same flow as noise with 1 / s of its own. So the solve keeps one
spectrum, and divides each site's noise by the local intensity s; the errors are then √s times its.
"""

import math

import torch
from torch import Tensor

from ...ops.grids.torus import Torus
from ...ops.interpolation.points import Points
from ...ops.spectral.filters import gaussian
from ...ops.spectral.fourier import isotropic_filter
from ...ops.spectral.open_covariance import Waves
from ...ops.spectral.wavenumbers import squared_wavenumber
from ...solvers.kriging.dual import Kriging
from ...solvers.kriging.readings import Table

FEWEST_DRAWS, MOST_DRAWS = 2, 8  # of data from the prior; within these, as many as fit one batch
FREEDOM = 60.0  # resolved waves under the window, which tell the intensity to 18%
SHRINKAGE = 8.0  # waves of unit intensity that are added to those, and decide in the gaps
LOWEST_WAVE = 25.0  # radians over the domain's length; longer waves belong to no one place


def _energies(kriging: Kriging) -> Tensor:
    """Those of the whitened flow at each node, (2, 1, *size): from the data, and as expected.

    The second sums to the number of waves that are resolved. Both come from the preconditioner
    alone, whose errors then cancel in their ratio.
    """
    observer, generator = kriging.observer, torch.Generator().manual_seed(0)
    cells, table = observer.cells, observer.table
    k = squared_wavenumber(cells.torus, table.values.dtype, table.values.device).sqrt()
    kept = 1 / (1 + (LOWEST_WAVE / (k * table.nodes.length)) ** 8)
    kept *= math.prod(cells.refinement)  # a node stands for so many cells
    whiten = Waves.of(kriging.densities(k) * kept, cells.torus, table.components).filter(0.5)

    def energy(values: Tensor) -> Tensor:
        rest = values - values @ kriging.regression @ kriging.trends.rows.T
        white = whiten(observer.adjoint(kriging.precondition(rest)))[cells.on_nodes]
        return white.square().sum((0, 1))

    count = min(max(kriging.batch, FEWEST_DRAWS), MOST_DRAWS)
    drawn = [energy(values) for _, values in kriging.draws(kriging.covariance, count, generator)]
    found, expected = energy(table.values.view(1, -1)), torch.stack(drawn).sum(0) / count
    return torch.stack([found, expected])[:, None]


def local_intensity(kriging: Kriging) -> Tensor:
    """The flow's variance near each node over that of the whole, (*size)."""
    nodes, energies = kriging.observer.table.nodes, _energies(kriging)
    found, expected = energies.flatten(1) + torch.finfo(energies.dtype).tiny ** 0.25
    # The window covers so many nodes where there are data, and its weights sum to that.
    count = FREEDOM * float(expected.sum() / expected.square().sum())
    area = (count * math.prod(nodes.spacing)) ** (2 / len(nodes.size))
    local = isotropic_filter(
        energies, lambda k2: gaussian(k2, math.sqrt(area / (4 * math.pi))), nodes.domain
    )
    sums = min(count, len(found)) * local[:, 0].clamp_min(0)
    return (sums[0] * expected.sum() / found.sum() + SHRINKAGE) / (sums[1] + SHRINKAGE)


def at_sites(intensity: Tensor, table: Table) -> Tensor:
    """Its values at the `table`'s places, (n, 1)."""
    nodes = table.nodes
    last = table.places.new_tensor(nodes.size[::-1]) - 1
    index = (table.places / table.places.new_tensor(nodes.spacing[::-1])).minimum(last).clamp_min(0)
    return Points(index.T, Torus.of(nodes.size), 2)(intensity[None, None]).T
