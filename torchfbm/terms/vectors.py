"""Measured vectors at scattered points, as a data term."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import as_measured
from ..core.checks import check_field, check_finite
from ..core.precision import full_precision
from ..core.shapes import size_of
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.interpolation.points import Points
from ..solvers.term import Term
from .binding import Binding
from .scattered import TAPS, Scattered


class Vectors(Term):
    r"""Measured vectors of the flow: particle tracks, probes, or another program's results.

    The vector :math:`v_i` at the point :math:`x_i` has Gaussian errors. For a frame of N pixels,
    the term is their negative log-likelihood per pixel:

    .. math:: \frac{1}{2 N} \sum_i \big| (u(x_i) - v_i) / \sigma_i \big|^2

    Add it to a term that compares the frames: `data=FrameDifference() + Vectors(...)`. The solver
    weighs the two by the noise that it finds in the frames. No vector is taken for an outlier.

    Args:
        points: `(n, d)`, in the order x, y, z: pixels from the first pixel's centre. Like the
            flow's own vectors, each sits where `reference` says. With `(B, n, d)`, each pair of a
            batch has its own.
        values: the displacements there in pixels, `(n, d)` or `(B, n, d)`. NaN marks a component
            that is not known.
        std: their standard deviation in pixels: one number, `(n,)`, or shaped like `values`. In a
            solve, no vector counts for more than about 4000 pixels of the frames do.

    Example:
        >>> import torch
        >>> from torchfbm.terms import Vectors
        >>> probe = Vectors([[3.5, 2.0]], [[1.0, float("nan")]], std=0.5)
        >>> round(100 * probe(torch.zeros(1, 2, 10, 10)).item(), 3)  # ½ (1 / 0.5)²
        2.0
    """

    informs, exact = False, True

    def __init__(self, points: Any, values: Any, std: Any) -> None:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        given = {"points": points, "values": values, "std": std}
        points, values, std = (as_measured(x, name) for name, x in given.items())
        if points.ndim not in (2, 3) or points.shape[-1] not in (2, 3):
            raise ValueError(
                f"points must have shape (n, 2) or (n, 3), got {tuple(points.shape)}; "
                "give each point a row"
            )
        batches = {x.shape[0] for x in (points, values) if x.ndim == 3} - {1}
        if values.ndim not in (2, 3) or values.shape[-2] != points.shape[-2] or len(batches) > 1:
            raise ValueError(
                f"values must have a row for each of the points, {tuple(points.shape)}; "
                f"got shape {tuple(values.shape)}"
            )
        shapes = [(), values.shape[-2:-1], values.shape[-2:], values.shape]
        if std.shape not in shapes:
            raise ValueError(
                f"std must be one number, or have shape {tuple(shapes[1])} or "
                f"{tuple(values.shape)}; got {tuple(std.shape)}"
            )
        self.points, self.values, self.std = points, values, std
        self._check_numbers()

    def _check_numbers(self) -> None:
        """Also at each use, since training may change them."""
        check_finite(self.points, "points", "leave those vectors out")
        if self.values.isinf().any():
            raise ValueError("values has infinite entries; mark what is not known with NaN")
        std = self.std[:, None] if self.std.ndim == 1 else self.std
        if not ((std.to(self.values.device) > 0) | self.values.isnan()).all():
            raise ValueError("std must be above 0, wherever values is not NaN")

    def _on(self, grid: FlowGrid, like: Tensor, wraps: bool) -> Scattered:
        """The term on `grid`, for a batch with the length, type and device of `like`."""
        self._check_numbers()
        points, values, std = (x.to(like) for x in (self.points, self.values, self.std))
        size, batch = grid.size[::-1], len(like)
        if points.shape[-1] != len(size) or any(
            x.ndim == 3 and len(x) not in (1, batch) for x in (points, values)
        ):
            raise ValueError(
                f"points of shape {tuple(points.shape)} and values of shape {tuple(values.shape)} "
                f"do not suit a batch of {batch} with {len(size)} axes"
            )
        outside = ((points < -0.5) | (points > points.new_tensor(size) - 0.5)).any(-1)
        if outside.any():
            raise ValueError(
                f"{int(outside.sum())} of the points lie outside the frame, such as "
                f"{points[outside][0].tolist()}; give x before y, in pixels, within {list(size)}"
            )
        known = ~values.isnan()
        std = torch.where(known, std[:, None] if std.ndim == 1 else std, 1)
        places, values, precision = (
            x.expand(batch, -1, -1).flatten(0, 1).T
            for x in (points, values.where(known, 0), known / std.square())
        )
        samples = torch.arange(batch, device=like.device).repeat_interleave(points.shape[-2])
        at = Points(places, grid.torus, TAPS, samples, batch, wraps)
        return Scattered(at, values, precision.T.diag_embed().movedim(0, -1), grid)

    @full_precision
    def forward(self, flow: Tensor, *, periodic: bool = False) -> Tensor:
        """The cost of a flow, which is read at the points by cubic interpolation.

        Args:
            flow: `(B, d, *size)`, in pixels.
            periodic: whether it wraps round.

        Returns:
            One number, the mean over the batch.
        """
        check_field(flow, "flow")
        size = size_of(flow)
        return self._on(FlowGrid(size, Torus.of(size)), flow, periodic)(flow)

    def bind(self, binding: Binding) -> Term:
        return self._on(binding.grid, binding.frames.like, True)
