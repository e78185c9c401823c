"""A term's quadratic model near a point, and the sums, multiples and compositions of such models.

A gradient is a density: the derivative of the term's sum over pixels and samples, for each pixel of
a cell. So it means the same on cells of any size.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Self

import torch
from torch import Tensor

from ..core.precision import VANISHING
from ..core.shapes import combine
from ..ops.grids.torus import Torus
from ..ops.maps import LinearMap
from .cg import Operator
from .spectrum import Scatter

LEAST_RESPONSE = 0.3  # of a model's curvature; outliers can take the true one below zero
MOST_STIFFNESS = 1024  # times the mean curvature; with more, a step would take too long
JITTER = 1e-3  # of the mean curvature, so that blank cells have a Cholesky factor

Noise = Callable[
    [Torus, int], Tensor
]  # draws white noise ε, with so many components on these cells
Root = Callable[[Noise], Tensor]  # draws √J ε, for a curvature J


@dataclass(frozen=True)
class Quadratic:
    """A term near `point`: its gradient, and its curvature as `mean_curvature` · I + `excess`.

    Attributes:
        mean_curvature: one number for each sample, (B, 1, ...).
        excess: it returns a new tensor, which its caller may overwrite.
        value: the term's sum over the cells, if `gradient` is its exact derivative.
        response: the true mean curvature, which a model with safe steps overstates. Only a model
            that has one informs the prior's fit.
        bandwidth: with a `response`, the wavenumber up to which the data answer to motion, (B, 1).
        observed: the model that the prior's fit should see, if it is not this one.
        misfit: for a robust term whose curvature is a matrix in each cell, the move in pixels that
            would make its typical residual.
        root: its `Root` on given cells, if the curvature is not a matrix in each cell.
        scatter: on an `observed` model, what was fitted of it.
        least_cutoff: the wavenumber up to which `point` is known to hold motion and not noise.
        local: whether the curvature ties only nearby cells, so that a uniform field shows it.
    """

    point: Tensor
    gradient: Tensor
    mean_curvature: Tensor
    excess: Operator
    value: Tensor | None = None
    response: Tensor | None = None
    bandwidth: Tensor | None = None
    observed: "Quadratic | None" = None
    misfit: Tensor | None = None
    root: Callable[[Torus], Root] | None = None
    scatter: Scatter | None = None
    least_cutoff: Tensor | None = None
    local: bool = True

    def curvature(self, step: Tensor) -> Tensor:
        return self.excess(step).addcmul_(self.mean_curvature, step)

    def about(self, point: Tensor) -> Self:
        """The same quadratic, near another point. Its `value` is dropped."""
        gradient = self.gradient + self.curvature(point - self.point)
        return replace(self, point=point, gradient=gradient, value=None, observed=None)

    def with_mean(self, mean_curvature: Tensor) -> Self:
        """The same quadratic, split at another mean curvature."""
        rest = self.mean_curvature - mean_curvature
        return replace(
            self,
            mean_curvature=mean_curvature,
            excess=lambda step: self.excess(step).addcmul_(rest, step),
        )

    def times(self, factor: Tensor) -> "Quadratic":
        """The model of the term times a `factor`: one number, or one for each sample."""
        value = self.value if factor.numel() == 1 else None  # it is a sum over the samples
        return replace(
            self,
            gradient=factor * self.gradient,
            mean_curvature=factor.detach() * self.mean_curvature,
            excess=lambda step: self.excess(step).mul_(factor),
            value=None if value is None else factor.reshape(()) * value,
            response=None if self.response is None else factor * self.response,
            observed=self.observed and self.observed.times(factor),
            root=self.root and partial(self.mapped_root, factor.sqrt().mul),
        )

    def through(self, linear: LinearMap, point: Tensor) -> "Quadratic":
        """The model of term(`linear`(x)) near the `point` that `linear` took to this model's."""
        mean_curvature = linear.gain * self.mean_curvature

        def excess(step: Tensor) -> Tensor:
            total = linear.adjoint(self.curvature(linear(step)))
            return total.addcmul_(mean_curvature, step, value=-1)

        return replace(
            self,
            point=point,
            gradient=linear.adjoint(self.gradient),
            mean_curvature=mean_curvature,
            excess=excess,
            response=None if self.response is None else linear.gain * self.response,
            observed=self.observed and self.observed.through(linear, point),
            misfit=None,
            root=self.root and partial(self.mapped_root, linear.adjoint),
        )

    def mapped_root(self, outer: Operator, cells: Torus) -> Root:
        """The model's `Root`, followed by the map `outer`."""
        root = root_of(self, cells)
        return lambda noise: outer(root(noise))


def _total(parts: Iterable[Tensor]) -> Tensor:
    """The sum of new tensors, in the memory of the first."""
    return reduce(Tensor.add_, parts)


def _summed_root(models: Sequence[Quadratic], cells: Torus) -> Root:
    own, pointwise = ([m for m in models if bool(m.root) is has] for has in (True, False))
    roots = [root_of(model, cells) for model in own + ([add(pointwise)] if pointwise else [])]
    return lambda noise: _total(root(noise) for root in roots)


def add(models: Sequence[Quadratic]) -> Quadratic:
    """The model of the sum of terms, from theirs near one point."""
    if len(models) == 1:
        return models[0]
    values = [model.value for model in models if model.value is not None]
    total = Quadratic(
        models[0].point,
        reduce(torch.add, (model.gradient for model in models)),
        reduce(torch.add, (model.mean_curvature for model in models)),
        lambda step: _total(model.excess(step) for model in models),
        reduce(torch.add, values) if len(values) == len(models) else None,
        root=partial(_summed_root, models) if any(model.root for model in models) else None,
        local=all(model.local for model in models),
    )
    seen = [
        (model.observed or model, model.response, model.bandwidth)
        for model in models
        if model.response is not None and model.bandwidth is not None
    ]
    if not seen:
        return total
    observed, responses, bandwidths = zip(*seen, strict=True)
    response = reduce(torch.add, responses)
    shares = ((each + VANISHING) / (response + len(seen) * VANISHING) for each in responses)
    is_whole = len(seen) == len(models) and not any(model.observed for model in models)
    return replace(
        total,
        response=response,
        bandwidth=_total(s.flatten(1) * b for s, b in zip(shares, bandwidths, strict=True)),
        observed=None if is_whole else add([replace(each, response=None) for each in observed]),
    )


def pointwise_excess(curvature: Tensor, mean_curvature: Tensor) -> Operator:
    """`Quadratic.excess`, from a symmetric matrix in each cell, (B, n · n, ...), which it edits."""
    components = math.isqrt(curvature.shape[1])
    curvature[:, :: components + 1] -= mean_curvature  # on the diagonal
    return partial(combine, factors=curvature.chunk(components, 1))


def probe_axes(model: Quadratic) -> list[tuple[Tensor, Tensor]]:
    """A uniform unit field along each component, and the `model`'s excess on it."""
    field, count = model.point, model.point.shape[1]
    units = torch.eye(count, dtype=field.dtype, device=field.device)
    units = units.reshape(count, 1, count, *[1] * (field.ndim - 2))
    return [(unit, model.excess(unit.expand_as(field))) for unit in units]


def root_of(model: Quadratic, cells: Torus) -> Root:
    """The model's own `root`, or else the Cholesky factor of its matrix in each cell."""
    if model.root:
        return model.root(cells)
    shift = (1 + JITTER) * model.mean_curvature
    columns = [excess + shift * unit for unit, excess in probe_axes(model)]
    matrices = torch.stack(columns, -1).movedim(1, -2)
    factor = torch.linalg.cholesky_ex(matrices).L.movedim((-2, -1), (1, 2))
    return lambda noise: (factor * noise(cells, len(columns))[:, None]).sum(2)
