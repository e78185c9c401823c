"""The `std` of measurements beside frames that came without one."""

import copy
import math
from functools import partial

import torch
from torch import Tensor

from ..core.callables import name_of
from ..core.shapes import Size
from ..solvers.kriging.likelihood import Likelihood
from ..solvers.kriging.readings import Table
from ..solvers.term import Composed, Scaled, Term, plain
from ..terms.linear import Linear
from ..terms.vectors import Vectors
from .vectors.copies import originals, without_copies
from .vectors.fit import LEAST_FREEDOM, Fit
from .vectors.grid import Grid
from .vectors.inputs import Inputs
from .vectors.spectra import Turbulent

PLAUSIBLE = 2.0  # the loss of log-likelihood at the edge of a 95% interval
STEP = 2**0.25  # between the factors on the std that are tried
LARGEST = 1e8  # of those factors; it takes the round-off of exact values past their own size


def _largest_std(table: Table, name: str) -> Tensor:
    """A std just above those that the values leave plausible, (n, c).

    Sparse points can hardly tell noise from fine eddies. Too small a std would then force their
    noise on the flow, whereas too large a one only leaves more to the frames.
    """
    table = without_copies(table, originals(table))
    fit, best = Fit(table, partial(Turbulent, given={}), validate=False), math.inf
    if fit.optimum.likelihood.freedom < LEAST_FREEDOM:
        raise ValueError(f"{name} has too few values to fit their noise; give it a std")
    densities, variance, factor = fit.densities, fit.variance, 1.0
    while factor < LARGEST:
        cost = Likelihood(
            fit.groups, fit.columns, fit.trusted, densities, factor**2 * variance
        ).cost
        if cost > (best := min(best, cost)) + PLAUSIBLE:
            break
        factor *= STEP
    return (fit.total_variance + (factor**2 - 1) * variance).sqrt()


def _with_std(summand: Term, std: Tensor) -> Term:
    """A copy, which shares all other tensors."""
    own = copy.copy(summand)
    if isinstance(summand, Scaled | Composed):
        own.term = _with_std(summand.term, std)
    else:
        own.std = std
    return own


def _fitted(summand: Term, size: Size) -> Term:
    term = plain(summand)
    if not isinstance(term, Vectors | Linear) or term.std is not None:
        return summand
    grid = Grid.of(size, 1, 0, False)
    with torch.no_grad(), torch.autocast(term.values.device.type, enabled=False):
        inputs = Inputs.of(summand, grid)
        tables = (Table(parts, grid.nodes, inputs.components) for parts in inputs.samples)
        std = torch.stack([_largest_std(table, name_of(term)) for table in tables])
    if isinstance(term, Linear):
        return _with_std(summand, std.view_as(term.values))
    return _with_std(summand, std if term.along is None else std[..., 0])


def with_fitted_std(data: Term, size: Size) -> Term:
    """`data` for frames of this `size`, each missing std fitted to that summand's values alone."""
    summands = [_fitted(summand, size) for summand in data.summands]
    return data if summands == data.summands else sum(summands[1:], summands[0])
