"""Mixed-up components, which make an incompressible flow look divergent."""

from dataclasses import replace
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...solvers.kriging.readings import Table
from ...solvers.kriging.trends import without
from .fit import Fit
from .spectra import Turbulent

DIVERGENT = 0.12  # of the variance; a flipped component of a volume's flow makes twice that
MENDED = 0.7  # of the divergent share, that mending may leave: a slice of a volume keeps some
UNSWAPPED = 0.04  # the share that undoing a swap may leave: it also turns sources into eddies
CONVINCING = 10.0  # of log-likelihood
SITES = 600  # so many are tried, at random


def _flips(ndim: int) -> dict[str, Tensor]:
    """Each with the matrix that undoes it. On a plane, a flipped u is a flipped v."""
    identity = torch.eye(ndim)
    return {
        f"{u} seems to have the wrong sign, as when {x} runs the other way for the points than "
        f"for the values; negate {u}": identity - 2 * unit.diag()
        for u, x, unit in list(zip("uvw", "xyz", identity, strict=False))[3 - ndim :]
    }


def _eddies(fit: Fit) -> Tensor:
    """The values less any linear flow. A true expansion would look like a flipped strain."""
    table = fit.table
    powers = F.pad((table.places - table.places.mean(0)) / table.nodes.length, (1, 0), value=1)
    rows = (table.directions[..., None] * powers[:, None, None]).flatten(2)
    return without(rows.flatten(0, 1), table.values.flatten(), fit.trusted).view_as(table.values)


def _refit(fit: Fit, matrix: Tensor) -> tuple[float, float]:
    """The cost and the divergent share of some of the vectors, as this `matrix` times a flow."""
    table = fit.table
    whole = torch.block_diag(matrix, torch.eye(table.components - len(matrix))).to(table.values)
    lots = torch.randperm(len(fit.sound), generator=torch.Generator().manual_seed(0))
    tried = fit.trusted & (lots.to(fit.sound.device) < SITES * len(lots) / fit.sound.sum())[:, None]
    values, directions = _eddies(fit).where(tried, torch.nan), table.directions @ whole
    columns = zip(fit.readings(), table.split(values), table.split(directions), strict=True)
    parts = [replace(part, values=own, directions=turned) for part, own, turned in columns]
    other = Fit(Table(parts, table.nodes, table.components), partial(Turbulent, given={}), False)
    return other.optimum.likelihood.cost, other.family.describe(other.values)["divergent_share"]


def mistake(fit: Fit) -> str | None:
    """The one without which the vectors are far likelier, and a less divergent flow."""
    share, ndim = fit.family.describe(fit.values).get("divergent_share", 0), fit.family.ndim
    if "ratio" not in fit.values or share < DIVERGENT or fit.table.operated:
        return None
    cost, before = _refit(fit, torch.eye(ndim))
    trials = [(text, matrix, MENDED * before) for text, matrix in _flips(ndim).items()]
    last = "uvw"[ndim - 1]
    swap = f"u and {last} seem to be swapped; give points and values both in the order x, y, z"
    trials.append((swap, torch.eye(ndim).flip(0), UNSWAPPED))
    costs = {}
    for text, matrix, most in trials:
        mended, left = _refit(fit, matrix)
        if mended < cost - CONVINCING and left < most:
            costs[f"the vectors are {share:.0%} divergent, and {text}"] = mended
    return min(costs, key=costs.__getitem__, default=None)
