"""A differentiable solver of -div(exp(u) grad p) = f on the unit square."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..core.checks import check_choice, check_field, check_finite
from ..core.precision import as_double, keeps_type, widen
from ..nn.base import Layer
from ..ops.grids.torus import extent
from ..ops.interpolation.spline import sample_linear
from ..solvers.sparse import sparse_solve

# Each edge's axis and index. x runs along the columns and y along the rows, both from 0 to 1.
EDGES = {"x0": (1, 0), "x1": (1, -1), "y0": (0, 0), "y1": (0, -1)}

LIMIT = 60.0

Boundary = Mapping[str, float | Tensor]


class EllipticSolver(Layer):
    r"""Solve for the pressure p in a porous medium on the unit square, with gradients.

    .. math:: -\nabla \cdot (e^u \nabla p) = f

    u is the log-permeability and f the source. Finite volumes make it second-order accurate. The
    edges are named `"x0"`, `"x1"`, `"y0"` and `"y1"`, and those not given below are closed.

    Args:
        dirichlet: p on at least one edge: one number, or one per cell of the edge.
        flux: :math:`e^u \, \partial p / \partial n` along the outward normal of other edges, in the
            same form.

    Example:
        >>> import torch, torchfbm
        >>> solver = torchfbm.inverse.EllipticSolver({"x0": 0.0, "x1": 8.0})
        >>> solver(torch.zeros(1, 1, 4, 4), 0.0)[0, 0, 0]  # a straight line between the edges
        tensor([1., 3., 5., 7.])
    """

    def __init__(self, dirichlet: Boundary, flux: Boundary | None = None) -> None:
        super().__init__()
        self.dirichlet, self.flux = dict(dirichlet), dict(flux or {})
        if not self.dirichlet:
            raise ValueError(
                "dirichlet must name an edge, such as {'x0': 0.0}; "
                "without one the pressure is known only up to a constant"
            )
        for edge in (*self.dirichlet, *self.flux):
            check_choice(edge, EDGES, "each edge")
        if both := self.dirichlet.keys() & self.flux.keys():
            raise ValueError(f"{sorted(both)} must be in dirichlet or in flux, not in both")

    def _solve(self, u: Tensor, source: Tensor) -> Tensor:
        cells = torch.arange(u.numel(), device=u.device).view_as(u)
        resistance, right = torch.exp(-u), source.flatten() / u.numel()
        index, values = [], []
        for axis, n in enumerate(u.shape):
            a, b = (cells.narrow(axis, start, n - 1).flatten() for start in (0, 1))
            series = resistance.flatten()[a] + resistance.flatten()[b]
            conductance = 2 * n / u.shape[1 - axis] / series
            index += [torch.stack(pair) for pair in ((a, a), (b, b), (a, b), (b, a))]
            values += [conductance, conductance, -conductance, -conductance]
        for edge, given in (*self.dirichlet.items(), *self.flux.items()):
            axis, side = EDGES[edge]
            border, value = (
                cells.select(axis, side),
                (given.to(u.device) if isinstance(given, Tensor) else u.new_tensor(given)).to(
                    u.dtype
                ),
            )
            if value.shape not in ((), border.shape) or not value.isfinite().all():
                raise ValueError(f"edge {edge} needs 1 or {len(border)} finite values, got {given}")
            factor = torch.full_like(border, 1 / len(border), dtype=u.dtype)
            if edge in self.dirichlet:
                factor = factor * 2 * u.shape[axis] / resistance.select(axis, side)
                index.append(torch.stack([border, border]))
                values.append(factor)
            right = right.index_add(0, border, factor * value)
        return sparse_solve(torch.cat(index, 1), torch.cat(values), right).view_as(u)

    @keeps_type
    def forward(self, log_permeability: Tensor, source: Tensor | float) -> Tensor:
        """Solve for the pressure.

        Args:
            log_permeability: u at the cells' centres, `(B, 1, H, W)`.
            source: f, of the same size, or one number.

        Returns:
            The pressure, `(B, 1, H, W)`.
        """
        check_field(log_permeability, "log_permeability")
        u = widen(log_permeability)
        source = torch.as_tensor(source, dtype=u.dtype, device=u.device)
        if u.ndim != 4 or u.shape[1] != 1 or (source.ndim and source.shape[-2:] != u.shape[-2:]):
            raise ValueError(
                "log_permeability must be (B, 1, H, W), and source of its size or a number; "
                f"got {tuple(u.shape)} and {tuple(source.shape)}"
            )
        check_finite(source, "source", "replace them")
        if not (u.abs() <= LIMIT).all():
            raise ValueError(f"log_permeability must lie within ±{LIMIT}; is it the logarithm?")
        if u.shape[0] == 0:
            return u + source
        pairs = zip(as_double(u)[:, 0], as_double(source).expand_as(u)[:, 0], strict=True)
        return torch.stack([self._solve(*pair) for pair in pairs])[:, None].to(u.dtype).to(u.device)


def observe(field: Tensor, points: Tensor) -> Tensor:
    """Read a field on the unit square at scattered points, by bilinear interpolation.

    Args:
        field: its values at the cells' centres, `(B, 1, H, W)`.
        points: `(n, 2)`, as x and y from 0 to 1.

    Returns:
        The readings, `(B, n)`.
    """
    check_field(field)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"points must have shape (n, 2), got {tuple(points.shape)}")
    if not (within := ((points >= 0) & (points <= 1)).all(1)).all():
        raise ValueError(
            f"points must lie in the unit square, but {points[~within][0].tolist()} does not"
        )
    position = points.to(field.dtype).to(field.device).T[None, :, None] * extent(field) - 0.5
    return sample_linear(field, position.expand(len(field), -1, -1, -1)).flatten(1)
