"""Measured vectors at scattered points, as a data term."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.arrays import as_gappy, as_measured
from ..core.checks import check_field, check_finite, check_measurements, check_positive
from ..core.precision import full_precision
from ..core.shapes import size_of
from ..ops.grids.borders import continue_linearly
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.interpolation.points import TAPS, Points
from ..solvers.term import Term
from .binding import Binding
from .scattered import AlongBeams, Scattered

UNIT_LENGTH = 1e-2  # how far from 1 the length of a direction may be, as after rounding


class Rows(NamedTuple):
    """The tensors of a `Vectors`, each (B, n, any). With `along`, a site has one value."""

    points: Tensor
    values: Tensor
    std: Tensor | None
    along: Tensor | None


class Vectors(Term):
    r"""Measured vectors of the flow: particle tracks, probes, radar, or another program's results.

    The vector :math:`v_i` at the point :math:`x_i` has Gaussian errors. For a grid of N pixels,
    the term is their negative log-likelihood per pixel:

    .. math:: \frac{1}{2 N} \sum_i \big| (u(x_i) - v_i) / \sigma_i \big|^2

    Give it to `reconstruct`, in any units. Or add it to a term that compares the frames, in pixels:
    `data=FrameDifference() + Vectors(...)`. `estimate` then weighs the two by the noise that it
    finds in the frames, and takes no vector for spurious.

    Args:
        points: `(n, d)`, in the order x, y, z. Beside frames they count from the first pixel's
            centre, and sit where `reference` says. With `(B, n, d)`, each sample of a batch has
            its own.
        values: the vectors there, `(n, d)` or `(B, n, d)`. NaN marks a component that is not known.
        std: their standard deviation: one number, `(n,)`, or shaped like `values`. If None, a solve
            fits it. Beside frames, no vector counts for more than about 4000 pixels do.
        window: the side of the square, or cube, over which each value is a mean, as in PIV.
        along: unit directions, `(n, d)` or one for all. Each of the `values`, then `(n,)`, is the
            flow's component along its own, as from a Doppler radar.

    Example:
        >>> import torch
        >>> from torchfbm.terms import Vectors
        >>> probe = Vectors([[3.5, 2.0]], [[1.0, float("nan")]], std=0.5)
        >>> round(100 * probe(torch.zeros(1, 2, 10, 10)).item(), 3)  # ½ (1 / 0.5)²
        2.0
    """

    informs, exact = False, True
    window: float | None = None  # the defaults serve older pickles, and walls
    along: Tensor | None = None

    def __init__(
        self,
        points: Any,
        values: Any,
        std: Any = None,
        window: float | None = None,
        along: Any = None,
    ) -> None:
        points, values = as_measured(points, "points"), as_gappy(values, "values")
        if points.ndim not in (2, 3) or points.shape[-1] not in (2, 3):
            raise ValueError(
                f"points must have shape (n, 2) or (n, 3), got {tuple(points.shape)}; "
                "give each point a row"
            )
        count, axes = points.shape[-2], 2 if along is None else 1
        if values.ndim - axes not in (0, 1) or values.shape[-axes] != count:
            kind = "a row" if along is None else "one number, with along,"
            raise ValueError(
                f"values must have {kind} for each of the points, {tuple(points.shape)}; "
                f"got shape {tuple(values.shape)}"
            )
        self.std = None if std is None else as_measured(std, "std")
        shapes = [(), (count,), values.shape[-axes:], values.shape]
        if self.std is not None and self.std.shape not in shapes:
            raise ValueError(
                f"std must be one number, or have shape {shapes[1]} or {tuple(values.shape)}; "
                f"got {tuple(self.std.shape)}"
            )
        self.along = None if along is None else _as_directions(along, count)
        if window is not None:
            if torch.as_tensor(window).numel() != 1:
                raise ValueError(f"window must be one number, the side of a square; got {window}")
            check_positive(window := float(window), "window")
        self.points, self.values, self.window = points, values, window
        self.rows()

    @property
    def batched(self) -> bool:
        """Whether the points or the values came with a batch axis."""
        return 3 in (self.points.ndim, self.values.ndim + (self.along is not None))

    def rows(self) -> Rows:
        """The tensors in one form. They are checked at each use, since training may change them."""
        values, std, along = self.values, self.std, self.along
        if std is not None and (std.ndim == 1 or along is not None):
            std = std[..., None]
        values = values if along is None else values[..., None]
        check_finite(self.points, "points", "leave those vectors out")
        check_measurements(values, std)
        given = self.points, values, std, along
        batches = {len(x) for x in given if x is not None and x.ndim == 3} - {1}
        if len(batches) > 1:
            raise ValueError(
                f"values must have a row for each of the points, {tuple(self.points.shape)}, in "
                f"batches of one length; got shape {tuple(self.values.shape)}"
            )
        shape = (*(batches or [1]), values.shape[-2], -1)
        if std is not None:
            std = std.expand(*shape[:2], values.shape[-1])
        return Rows(
            self.points.expand(shape),
            values.expand(shape),
            std,
            along if along is None else along.expand(shape),
        )

    def _on(self, grid: FlowGrid, like: Tensor, wraps: bool, margin: int = 0) -> Scattered:
        """The term on `grid`, for a batch with the length, type and device of `like`.

        The flow that it is given has a `margin` before the frame.
        """
        rows, size, batch = self.rows(), grid.size[::-1], len(like)
        if rows.std is None:
            raise ValueError("only a solve can fit the std of Vectors; a cost needs it")
        if rows.points.shape[-1] != len(size) or len(rows.points) not in (1, batch):
            raise ValueError(
                f"points of shape {tuple(self.points.shape)} and values of shape "
                f"{tuple(self.values.shape)} do not suit a batch of {batch} with {len(size)} axes"
            )

        def columns(x: Tensor) -> Tensor:
            return x.to(like).expand(batch, -1, -1).flatten(0, 1).T

        places, values, std = columns(rows.points), columns(rows.values), columns(rows.std)
        outside = ((places.T < -0.5) | (places.new_tensor(size) - 0.5 < places.T)).any(-1)
        if outside.any():
            raise ValueError(
                f"{int(outside.sum())} of the points lie outside the frame, such as "
                f"{places.T[outside][0].tolist()}; give x before y, in pixels, within {list(size)}"
            )
        known = ~values.isnan()
        values, precision = values.where(known, 0), known / std.where(known, 1).square()
        window = self.window or 0
        if window > min(size):
            raise ValueError(
                f"window is {window:g}, but the frame is only {list(size)}; give it in pixels"
            )
        samples = torch.arange(batch, device=like.device).repeat_interleave(rows.points.shape[1])
        at = Points(places + margin, grid.torus, TAPS, samples, batch, wraps)
        if rows.along is None:
            return Scattered(at, values, precision.T.diag_embed().movedim(0, -1), grid, window)
        along = columns(rows.along)
        values = along * values / along.square().sum(0)
        return AlongBeams(at, values, along * along[:, None] * precision, grid, window)

    @full_precision
    def forward(self, flow: Tensor, *, periodic: bool = False) -> Tensor:
        """The cost of a flow, which is read at the points by cubic interpolation.

        Args:
            flow: `(B, d, *size)`, in pixels.
            periodic: whether it wraps round. If not, it goes on linearly under a window that
                reaches past its border.

        Returns:
            One number, the mean over the batch.
        """
        check_field(flow, "flow")
        size, margin = size_of(flow), 0
        if self.window and not periodic:
            flow = continue_linearly(flow, margin := int(self.window / 2) + 2 * TAPS)
        return self._on(FlowGrid(size, Torus.of(size_of(flow))), flow, periodic, margin)(flow)

    def bind(self, binding: Binding) -> Term:
        return self._on(binding.grid, binding.frames.like, True)


def _as_directions(along: Any, count: int) -> Tensor:
    directions = as_measured(along, "along")
    if (
        not 0 < directions.ndim < 4
        or directions.shape[-2:-1] not in ((), (count,))
        or directions.shape[-1] not in (2, 3)
    ):
        raise ValueError(
            f"along must have shape ({count}, d), or (d,) for one direction; "
            f"got {tuple(directions.shape)}"
        )
    lengths = directions.detach().norm(dim=-1)
    if not (near := (lengths - 1).abs() < UNIT_LENGTH).all():
        raise ValueError(
            f"along must hold unit vectors, but one has the length {lengths[~near][0]:g}; "
            "divide each by its length"
        )
    return directions
