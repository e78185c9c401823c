"""A prior once it is fitted: a Gaussian with an exact resolvent, and perhaps a mean.

R is its precision, and `curvature` the data term's mean curvature, (B, 1, ...).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.spectral.filters import dilate
from ..ops.spectral.helmholtz import helmholtz_filter
from ..ops.spectral.octave_filter import OctaveFilter, to_parts
from ..solvers.cg import Operator
from ..solvers.gauss_newton import FittedPrior, uniform_step
from ..solvers.quadratic import Noise, Quadratic
from .trend import hessian_with_trends, resolvent_with_trends

LEAST_RATIO = 1e-3  # of divergent to free variance in a cost; less would amplify round-off

# A function of a mode's precision, and of its variance over that of the divergence-free modes.
Gain = Callable[[Tensor, Tensor | float], Tensor]
Symbols = Callable[[Gain, Torus, Tensor], tuple[Tensor, Tensor]]  # as `StationaryPrior.symbols`


def wiener_gain(curvature: Tensor) -> Gain:
    """The symbol of the resolvent. Times `curvature`, it is the Wiener filter."""
    return lambda precision, ratio: ratio / (precision + ratio * curvature)


def cost_gain(precision: Tensor, ratio: Tensor | float) -> Tensor:
    """The symbol of R. A divergent part that is forbidden gets a high cost, not an infinite one."""
    return precision / torch.as_tensor(ratio).to(precision).clamp_min(LEAST_RATIO)


class Sampler(NamedTuple):
    """A resolvent S without any free trends, and what draws S √R ε."""

    resolvent: Operator
    draw: Callable[[Noise], Tensor]


class Mean(NamedTuple):
    """The mean `offset` + R⁻¹ `force`.

    If `force` is the data's curvature times `offset`, the optimum moves by just `offset`.
    `knows_walls` marks the samples in which it is right a little way beyond the last data too.
    """

    offset: Tensor
    force: Tensor
    knows_walls: Tensor | None = None


@dataclass(frozen=True)
class Gaussian(FittedPrior):
    """The stationary prior with these `symbols`, for fields on `grid` that are `like` a given one.

    `parameters` are the fields of `FlowEstimate` that describe it, each (B, 1, ...).
    """

    symbols: Symbols
    grid: FlowGrid
    like: Tensor  # of no size, (B, components, 0)
    free_trends: bool = False
    parameters: dict[str, Tensor] = field(default_factory=dict)
    mean: Mean | None = None

    def trusted(self, measured: Tensor) -> Tensor:
        """Also the pixel beyond them, if the mean knows walls: the data end short of a wall.

        That cuts the error of frames with dark walls by a tenth. The fBm alone is not trusted
        so far: it carries a wall's shear on through the wall, and would lose on clean frames.
        """
        if self.mean is None or self.mean.knows_walls is None:
            return measured
        return measured | (dilate(measured, 1) & self.mean.knows_walls)

    def filter(self, gain: Gain, torus: Torus | None = None) -> Operator:
        """The operator with the symbol `gain`, on the prior's own cells or on others."""
        torus = torus or self.grid.torus
        return helmholtz_filter(*self.symbols(gain, torus, self.like), torus, self.like.shape[1])

    def _bare_resolvent(self, curvature: Tensor) -> Operator:
        return self.filter(wiener_gain(curvature))

    def resolvent(self, curvature: Tensor) -> Operator:
        bare = self._bare_resolvent(curvature)
        if not self.free_trends:
            return bare
        return resolvent_with_trends(bare, curvature, self.grid, self.like)

    def hessian(self) -> Operator:
        bare = self.filter(cost_gain)
        return hessian_with_trends(bare, self.grid, self.like) if self.free_trends else bare

    _kept_hessian = cached_property(hessian)

    def cost(self, flow: Tensor) -> Tensor:
        """The cost per pixel of the frame, averaged over the samples, up to a constant."""
        offset, force, _ = self.mean or (0, 0, None)
        total = ((flow - offset) * (self.hessian()(flow - offset) / 2 - force)).sum()
        return total * math.prod(self.grid.torus.spacing) / (len(flow) * math.prod(self.grid.size))

    def centred(self, model: Quadratic) -> Quadratic:
        if self.mean is None:
            return model
        offset, force, _ = self.mean
        return replace(model, point=model.point - offset, gradient=model.gradient - force)

    def add_to(self, model: Quadratic) -> Quadratic:
        if self.mean is not None:
            raise ValueError("the learned prior takes no callable as data; drop one of the two")
        gradient = self._kept_hessian(model.point)
        value = None if model.value is None else model.value + (model.point * gradient).sum() / 2
        return replace(model, gradient=model.gradient + gradient, value=value)

    def feasible(self, model: Quadratic, resolvent: Operator) -> Tensor:
        return resolvent(model.mean_curvature * model.point)

    def descend(self, model: Quadratic, resolvent: Operator) -> Tensor:
        """`model.point`, less the resolvent of the gradient of the model plus the prior."""
        reached = uniform_step(self.centred(model), resolvent)
        return reached if self.mean is None else reached + self.mean.offset

    def impulse_response(self, curvature: Tensor) -> Tensor:
        """The answer of the stationary resolvent to a unit in the first cell, along x."""
        impulse = curvature.new_zeros(*self.like.shape[:2], *self.grid.torus.shape)
        impulse.flatten(1)[:, 0] = 1  # one along any other axis gets the same answer, turned
        return self.filter(wiener_gain(curvature))(impulse)

    def unit_variance(self, curvature: Tensor) -> Tensor:
        """The posterior's variance, (B, 1, ...), were the objective a negative log-probability."""
        answer = self.impulse_response(curvature).flatten(1)[:, 0]
        return answer.view_as(curvature) / math.prod(self.grid.torus.spacing)

    def wiener_filter(self, curvature: Tensor) -> OctaveFilter:
        """`curvature` times the resolvent of a plane flow, without any free trends."""
        torus, resolvent = self.grid.torus, self.filter(wiener_gain(curvature))
        impulses = curvature.new_zeros(2, len(curvature), 2, *torus.shape)
        impulses[0, :, 0, 0, 0] = impulses[1, :, 1, 0, 0] = 1
        parts = [(to_parts(x, torus, 2)[0], to_parts(resolvent(x), torus, 2)[0]) for x in impulses]
        symbol = curvature * sum((given.conj() * answer).real for given, answer in parts)
        symbol[..., 0, 0] = 1  # the mean flow is free
        return OctaveFilter(torus, symbol, ())

    def sampler(self, curvature: Tensor) -> Sampler:
        """The prior's part in a draw from the posterior."""
        root = self.filter(lambda r, q: (r * q).sqrt() / (r + q * curvature))
        shape = self.grid.torus, self.like.shape[1]
        return Sampler(self._bare_resolvent(curvature), lambda noise: root(noise(*shape)))

    @property
    def blend(self) -> Tensor | None:
        """How far a local spectrum has taken over from the whole frame's, if one was fitted."""
        return None

    def amplitude(self, curvature: Tensor) -> Tensor:
        """How strong the flow is at each pixel, against the whole frame: (B, 1, *size)."""
        return torch.ones_like(curvature).expand(-1, 1, *self.grid.size)
