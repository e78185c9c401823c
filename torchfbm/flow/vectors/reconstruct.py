"""A flow from measured vectors, with nothing to tune."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.autograd import with_autograd
from ...core.checks import check_finite
from ...ops.grids.cells import Cells
from ...ops.grids.domain import Periodic, Spacing
from ...priors.fbm import FractionalBrownian
from ...priors.stationary import StationaryPrior
from ...solvers.kriging.readings import Table
from ...solvers.term import Term, plain
from ...terms.linear import Linear
from ...terms.vectors import Vectors
from ..footprint import check_memory, vector_footprint
from ..inputs import fluid_pixels, solid_pixels
from ..readout import Extras, as_estimate, warn_of
from ..result import FlowEstimate
from .copies import originals, without_copies
from .fit import Fit
from .grid import Grid
from .inputs import Inputs
from .notes import describe
from .operators import term_device
from .solve import solve
from .spectra import Family, Given, Turbulent
from .spread import error_bars, measured
from .walls import wall_readings


def _families(prior: Any, like: Tensor) -> list[Callable[[Table, float], Family]]:
    """The spectra to choose from, for each sample of a batch `like` this."""
    prior = FractionalBrownian() if prior is None else prior
    if not isinstance(prior, StationaryPrior):
        raise TypeError(
            "prior must be a priors.FractionalBrownian, or a priors.StationaryPrior of your own, "
            f"since reconstruct needs its spectrum; got {type(prior).__name__}"
        )
    if not isinstance(prior, FractionalBrownian):
        return [partial(Given, prior=prior)] * len(like)
    given = {name: x.flatten().expand(len(like)) for name, x in prior.prepare(like).given.items()}
    each = ({name: float(x[index]) for name, x in given.items()} for index in range(len(like)))
    family = partial(Turbulent, free_trends=prior.free_trends, varying=prior.varying)
    return [partial(family, given=own) for own in each]


def _with_margin(field: Tensor, cells: Cells) -> Tensor:
    """A field on the cells, (C, *cells), at the nodes and one more past each border."""
    for axis, (n, step) in enumerate(zip(cells.nodes.size, cells.refinement, strict=True), 1):
        index = step * torch.arange(-1, n + 1, device=field.device) % field.shape[axis]
        field = field.index_select(axis, index)
    return field


def _one(
    table: Table,
    fit_to: Callable[[Table], Fit],
    solid: Tensor,
    extras: Extras,
    generator: torch.Generator,
) -> dict[str, Any]:
    """The fields of a `FlowEstimate`, for one sample. `solid` is (*size)."""
    fit = fit_to(without_copies(table, original := originals(table)))
    solution = solve(fit, wall_readings(fit, solid[None, None]))
    cells = solution.kriging.observer.cells
    flow = solution.mean[cells.on_nodes[1:]]
    check_finite(flow, "the solver's flow", "give the values in a unit nearer to their size")
    fields: dict[str, Any] = {"flow": flow, "measured": measured(fit, solution, flow)}
    if extras.uncertainty:
        fields |= error_bars(fit, solution, generator)
    if extras.samples:
        fields["samples"] = flow + torch.cat(list(solution.errors(extras.samples, generator)))
    fields = {n: x if n == "resolution" else x.masked_fill(solid, 0) for n, x in fields.items()}
    continued = _with_margin(solution.mean, cells) - F.pad(fields["flow"], (1, 1) * solid.ndim)
    numbers = fit.family.describe(fit.values) | {
        "noise": float(fit.total_variance[fit.trusted].mean().sqrt())
    }
    unmeasured = 1 - float(fields["measured"].sum() / (~solid).sum())
    return fields | {
        **{name: flow.new_tensor(x) for name, x in numbers.items()},
        "converged": solution.converged,
        "outliers": ~fit.sound[original],
        "_continuation": continued,
        "notes": describe(fit, solution, unmeasured, len(table.located) - len(fit.table.located)),
    }


@with_autograd
@torch.no_grad()
def reconstruct(
    data: Term,
    size: tuple[int, ...],
    *,
    spacing: Spacing = 1,
    origin: Any = 0,
    prior: StationaryPrior | None = None,
    walls: Any = None,
    periodic: Periodic = False,
    uncertainty: bool = False,
    samples: int = 0,
    validate: bool = True,
    generator: torch.Generator | None = None,
) -> FlowEstimate:
    r"""Find the flow on a regular grid from measurements of it, with no frames.

    It is the most probable flow under a Gaussian prior with the spectrum

    .. math:: S(k) = A \, (k^2 + k_0^2)^{-(H + d/2)} \, e^{-k \ell}

    The amplitude A, the Hurst exponent H, the outer wavenumber k₀, the inner scale ℓ, the divergent
    share and the noise are all fitted to the data. A uniform stream, rotation and shear cost
    nothing.

    Args:
        data: `terms.Vectors`, `terms.Linear`, or a sum of those, in any units. Vectors with three
            components on a plane give a flow with three.
        size: the number of nodes, `(H, W)` or `(D, H, W)`. The grid must hold all the points.
        spacing: the distance between nodes: one number, or one for each of x, y and z.
        origin: the place of the first node, likewise. Node i lies at `origin + i * spacing`.
        prior: a `priors.FractionalBrownian`, whose given parameters are then not fitted; or a
            `priors.StationaryPrior` of your own, with k in radians per unit of length.
        walls: `(*size)`, or one per sample; True or non-zero on the nodes within solid bodies at
            rest. The flow vanishes on them.
        periodic: whether the flow wraps round: one flag, or one for each of x, y and z.
        uncertainty: also find `std`, and on a plane `vorticity_std` and `resolution`.
        samples: how many flows to draw from the posterior.
        validate: whether to find spurious vectors, and leave them out.
        generator: the source of randomness for `samples` and `uncertainty`. Without one they are
            the same on every call.

    Returns:
        A `FlowEstimate`, whose `flow` is `(components, *size)` in the units of the values. If the
        data have a batch axis, so has the result.

    Example:
        >>> import torch, torchfbm
        >>> points = torch.rand(60, 2, generator=torch.Generator().manual_seed(0))
        >>> turning = torch.stack([0.5 - points[:, 1], points[:, 0] - 0.5], 1)
        >>> data = torchfbm.terms.Vectors(points, turning)
        >>> result = torchfbm.reconstruct(data, (11, 11), spacing=0.1)
        >>> result.flow.shape
        torch.Size([2, 11, 11])
        >>> [round(x, 2) for x in result.at([[0.75, 0.25]])[0].tolist()]
        [0.25, 0.25]
    """
    if not isinstance(samples, int) or samples < 0:
        raise ValueError(f"samples must be a whole number, 0 or more, got {samples}")
    grid, extras = Grid.of(size, spacing, origin, periodic), Extras(uncertainty, samples)
    generator = generator or torch.Generator().manual_seed(0)
    nodes = grid.nodes
    device = term_device(data) if isinstance(data, Term) else torch.device("cpu")
    check_memory(vector_footprint(nodes, samples), nodes.size, device, "nodes", "give fewer nodes")
    with torch.autocast(device.type, enabled=False):
        inputs = Inputs.of(data, grid)
        first = inputs.samples[0][0].values
        like = first.new_empty(()).expand(len(inputs.samples), 1, *nodes.size)
        solid = torch.zeros_like(like, dtype=torch.bool)
        if walls is not None:
            fluid_pixels(None, solid := solid_pixels(walls, like).expand_as(like))
        found = [
            _one(
                Table(parts, nodes, inputs.components),
                partial(Fit, family=family, validate=validate),
                own[0],
                extras,
                generator,
            )
            for parts, family, own in zip(
                inputs.samples, _families(prior, like), solid, strict=True
            )
        ]
    terms = [plain(term) for term in data.summands]
    wide = any(t.values.dtype == torch.float64 for t in terms if isinstance(t, Vectors | Linear))
    dtype = torch.float64 if wide else torch.float32
    return warn_of(_stacked(found, inputs, terms, grid, dtype, device), stacklevel=4)


def _stacked(
    found: list[dict[str, Any]],
    inputs: Inputs,
    terms: list[Term],
    grid: Grid,
    dtype: torch.dtype,
    device: torch.device,
) -> FlowEstimate:
    """The samples' fields as one result, in the caller's type and on the caller's device."""
    notes = [
        f"sample {index}: {note}" if len(found) > 1 else note
        for index, fields in enumerate(found)
        for note in fields.pop("notes")
    ]
    fields: dict[str, Any] = {
        name: torch.stack([each[name] for each in found]) for name in found[0]
    }
    parts = fields["outliers"].split([len(part.values) for part in inputs.samples[0]], 1)
    own = [part for part, term in zip(parts, terms, strict=True) if isinstance(term, Vectors)]
    fields["outliers"] = torch.cat([parts[0][:, :0], *own], 1)
    fields = {
        n: (x.to(dtype) if x.is_floating_point() else x).to(device) for n, x in fields.items()
    }
    fields |= {"notes": tuple(notes), "spacing": grid.spacing, "origin": grid.origin}
    fields["periodic"] = grid.nodes.periodic[::-1]
    return as_estimate(fields, not inputs.batched)
