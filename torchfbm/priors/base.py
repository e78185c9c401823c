"""What the solver asks of a prior."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.spectral.octave_filter import OctaveFilter, to_parts
from ..solvers.cg import Operator
from ..solvers.gauss_newton import StepRule
from ..solvers.quadratic import Quadratic
from .whittle_flow import FlowSpectrum

SHORTFALL = 1.3  # of `Sampler`; fitted for 95% intervals to cover that much

Gain = Callable[[Tensor, Tensor | float], Tensor]


class Sampler(NamedTuple):
    """A resolvent S without any free trends, and what draws S √R ε, given `white(torus)` for ε.

    The posterior's variance falls short of the true error's by the factor `shortfall`, since the
    prior is itself a guess.
    """

    resolvent: Operator
    draw: Callable[[Callable[[Torus], Tensor]], Tensor]
    shortfall: Tensor | float = SHORTFALL


def wiener_gain(shift: Tensor) -> Gain:
    """The symbol of the resolvent. Times `shift`, it is the Wiener filter."""
    return lambda precision, ratio: ratio / (precision + ratio * shift)


class Prior(ABC):
    """The cost of a flow on a grid: the `prior` of `estimate`. R is its precision, or Hessian."""

    @property
    def fits_weight(self) -> bool:
        """Whether `fit` scales the prior to the data term, whose own scale then has no effect."""
        return False

    @property
    def provisional(self) -> "Prior":
        """The prior for the steps before the last fit, if a cheaper one will do for them."""
        return self

    def prepare(self, like: Tensor) -> "Prior":
        """The prior with its settings checked, and shaped for the batch of frames `like`."""
        return self

    def fit(self, model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum) -> "Prior":
        """The prior to solve with, given the data term's `model` and the flow's `spectrum`."""
        return self

    def describe(self) -> dict[str, Tensor]:
        """The fields of `FlowEstimate` that describe a fitted prior, each (B, 1, ...)."""
        return {}

    @abstractmethod
    def value(self, flow: Tensor, grid: FlowGrid) -> Tensor:
        """The cost per pixel of the frame, averaged over the samples."""

    @abstractmethod
    def filter(self, gain: Gain, torus: Torus, like: Tensor) -> Operator:
        """The operator with the symbol gain(precision, ratio) on each part of a flow.

        `ratio` is the variance of that part's modes over that of the divergence-free ones. A prior
        that is not stationary and Gaussian gives the filter of one that stands in for it.
        """

    def resolvent(self, shift: Tensor, grid: FlowGrid) -> Operator:
        """(R + shift · I)⁻¹: exactly, or near enough to be a preconditioner."""
        return self.filter(wiener_gain(shift), grid.torus, shift)

    def impulse_response(self, shift: Tensor, torus: Torus) -> Tensor:
        """The answer of the stationary resolvent to a unit in the first cell, along x."""
        impulse = shift.new_zeros(len(shift), len(torus.shape), *torus.shape)
        impulse.flatten(1)[:, 0] = 1  # one along any other axis gets the same answer, turned
        return self.filter(wiener_gain(shift), torus, shift)(impulse)

    def spread(self, shift: Tensor, torus: Torus) -> Tensor:
        """The posterior's variance, (B, 1, ...), were the objective a negative log-probability."""
        answer = self.impulse_response(shift, torus)
        return answer.flatten(1)[:, 0].view_as(shift) / math.prod(torus.spacing)

    def wiener_filter(self, shift: Tensor, torus: Torus) -> OctaveFilter:
        """`shift` times the resolvent of a plane flow, without any free trends."""
        impulses = shift.new_zeros(2, len(shift), 2, *torus.shape)
        impulses[0, :, 0, 0, 0] = impulses[1, :, 1, 0, 0] = 1
        resolvent = self.filter(wiener_gain(shift), torus, shift)
        parts = [(to_parts(x, torus, 2)[0], to_parts(resolvent(x), torus, 2)[0]) for x in impulses]
        symbol = shift * sum((given.conj() * answer).real for given, answer in parts)
        symbol[..., 0, 0] = 1  # the mean flow is free
        return OctaveFilter(torus, symbol, ())

    def sampler(self, shift: Tensor, grid: FlowGrid) -> Sampler:
        """The prior's part in a draw from the posterior."""
        root = self.filter(lambda r, q: (r * q).sqrt() / (r + q * shift), grid.torus, shift)
        return Sampler(Prior.resolvent(self, shift, grid), lambda white: root(white(grid.torus)))

    def amplitude(self, shift: Tensor, grid: FlowGrid) -> Tensor:
        """How strong the flow is at each pixel, against the whole frame: (B, 1, *size)."""
        return torch.ones_like(shift).expand(-1, 1, *grid.size)

    @abstractmethod
    def step_rule(self, grid: FlowGrid, exact_model: bool) -> StepRule:
        """How Gauss-Newton steps, given whether the data term's curvature can be trusted."""

    def feasible(self, model: Quadratic, resolvent: Operator) -> Tensor:
        """A flow near `model.point` with none of the modes that the prior forbids."""
        return model.point

    @abstractmethod
    def descend(self, model: Quadratic, resolvent: Operator, grid: FlowGrid) -> Tensor:
        """`model.point`, less the resolvent of the gradient of the model plus the prior."""
