"""Any linear measurement of the flow, as a data term."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..core.arrays import as_gappy, as_measured
from ..core.checks import check_field, check_measurements
from ..core.precision import VANISHING, full_precision
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.transposed import Transposed
from ..solvers.quadratic import MOST_STIFFNESS, Quadratic, Root
from ..solvers.term import Term
from .binding import Binding

PROBES = 16  # random flows, which give the length of each of an operator's rows to a fifth


class Linear(Term):
    r"""Any linear measurement of the flow: line integrals, a blur, or its vorticity.

    The `values` y of the operator A have Gaussian errors. For a grid of N pixels, the term is their
    negative log-likelihood per pixel:

    .. math:: \frac{1}{2 N} \sum_i \big( (A u - y)_i / \sigma_i \big)^2

    It serves wherever `terms.Vectors` do. Prefer those for points and windows: they are solved
    sooner, and are checked for spurious values.

    Args:
        operator: a linear function of a flow, `(B, d, *size)`, in torch, which keeps the batch
            axis. Autograd gives its adjoint.
        values: what it gave for the true flow, with or without the batch axis. NaN marks one that
            is not known.
        std: their standard deviation: one number, or shaped like `values`. If None, a solve fits
            it.

    Example:
        >>> import torch
        >>> from torchfbm.terms import Linear
        >>> flux = Linear(lambda flow: flow[:, 0].sum(1), torch.ones(4), std=0.5)  # through columns
        >>> flux(torch.zeros(1, 2, 4, 4)).item()
        0.5
    """

    informs, exact = False, True

    def __init__(self, operator: Callable[[Tensor], Tensor], values: Any, std: Any = None) -> None:
        if not callable(operator):
            raise TypeError(
                f"operator must be a function of the flow, got {type(operator).__name__}; "
                "for a matrix, give lambda flow: flow.flatten(1) @ matrix.T"
            )
        self.operator, self.values = operator, as_gappy(values, "values")
        self.std = None if std is None else as_measured(std, "std")
        if self.std is not None and self.std.shape not in ((), self.values.shape):
            raise ValueError(
                f"std must be one number, or have the shape of values, {tuple(self.values.shape)}; "
                f"got {tuple(self.std.shape)}"
            )
        check_measurements(self.values, self.std)

    def like(self, image: Tensor) -> tuple[Tensor, Tensor | None]:
        """The values and their std, shaped like an `image` under the operator."""
        check_measurements(self.values, self.std)
        if self.values.shape not in (image.shape, image.shape[1:], (1, *image.shape[1:])):
            raise ValueError(
                f"values has shape {tuple(self.values.shape)}, but the operator gives "
                f"{tuple(image.shape)}; mind the order of the axes, and the grid's size"
            )
        std = None if self.std is None else self.std.to(image).expand_as(image)
        return self.values.to(image).expand_as(image), std

    def weighted(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The values with zeros for NaN, and the root of their precision."""
        values, std = self.like(image)
        if std is None:
            raise ValueError("only a solve can fit the std of Linear; a cost needs it")
        known = ~values.isnan()
        return values.where(known, 0), known / std.where(known, 1)

    @full_precision
    def forward(self, flow: Tensor) -> Tensor:
        """The cost of a flow.

        Args:
            flow: `(B, d, *size)`.

        Returns:
            One number, the mean over the batch.
        """
        check_field(flow, "flow")
        values, root = self.weighted(image := self.operator(flow))
        return ((image - values) * root).square().sum() / (2 * max(flow[:, 0].numel(), 1))

    def bind(self, binding: Binding) -> Term:
        like, grid = binding.frames.like, binding.grid
        flow = like.new_zeros(len(like), len(grid.size), *grid.size)
        return LinearOnCells(self, Transposed(self.operator, flow), grid)


class LinearOnCells(Term):
    """A `Linear` term whose `operator` reads the pixels of a flow on the cells of `grid`."""

    informs, exact = False, True

    def __init__(self, term: Linear, operator: Transposed, grid: FlowGrid) -> None:
        shape, batch = operator.image.shape, len(operator.flow)
        if batch > 1 and shape[:1] != (batch,):
            raise ValueError(
                f"operator must keep the batch axis, but gives {tuple(shape)} for {batch} flows"
            )
        self.term, self.operator, self.grid = term, operator, grid
        self.values, self.weights = (x.reshape(batch, -1) for x in term.weighted(operator.image))

    def forward(self, point: Tensor) -> Tensor:
        return self.term(self.grid.to_pixels(point))

    def _read(self, field: Tensor) -> Tensor:
        return self.operator(self.grid.to_pixels(field)).reshape(self.values.shape)

    def _spread(self, forces: Tensor) -> Tensor:
        return self.grid.from_pixels(self.operator.adjoint(forces.view_as(self.operator.image)))

    @cached_property
    def _gains(self) -> Tensor:
        """The squared length of each row of the operator on the cells, (B, n)."""
        like, generator = self.operator.flow.detach(), torch.Generator().manual_seed(0)
        shape, total = (like.shape[1], *self.grid.torus.shape), torch.zeros_like(self.values)
        for _ in range(PROBES):
            white = torch.randn(shape, generator=generator).to(like).expand(len(like), *shape)
            total += self._read(white).detach().square()
        return total / PROBES

    def _root(self, weights: Tensor, cells: Torus) -> Root:
        return lambda noise: self._spread(noise(Torus.of(weights.shape[1:]), 1)[:, 0] * weights)

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        weights, area = self.weights, math.prod(self.grid.torus.spacing)
        if mean_curvature is not None:  # a value that is too stiff counts for less
            most = MOST_STIFFNESS * area * mean_curvature.flatten(1) / (self._gains + VANISHING)
            weights = weights.minimum(most.sqrt())
        precision, misses = weights.square(), self._read(point) - self.values
        mean = mean_curvature
        if mean is None:  # the trace over the number of unknowns
            trace = (precision.detach() * self._gains).sum(1).view(-1, *[1] * (point.ndim - 1))
            mean = trace / (area * point[0].numel())

        def excess(step: Tensor) -> Tensor:
            return self._spread(precision * self._read(step)).addcmul(mean, step, value=-1)

        forces = precision * misses
        value, root = (forces * misses).sum() / (2 * area), partial(self._root, weights)
        return Quadratic(point, self._spread(forces), mean, excess, value, root=root, local=False)
