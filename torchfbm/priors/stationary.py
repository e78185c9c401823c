"""Gaussian priors that are diagonal in Fourier space, and so have an exact resolvent."""

import functools
import math
from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_share
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.spectral.helmholtz import helmholtz_filter
from ..ops.spectral.wavenumbers import below_nyquist, squared_wavenumber
from ..solvers.cg import Operator
from ..solvers.damping import Damping
from ..solvers.gauss_newton import StepRule, uniform_step
from ..solvers.quadratic import Quadratic
from ..solvers.secant import Secant
from .base import Gain, Prior
from .whittle_flow import FlowSpectrum

LOG_EXTREME = 60  # precisions stay within e to this power either way, which float32 holds
LEAST_RATIO = 1e-3  # of divergent to free variance in `hessian`; less would amplify round-off


class StationaryPrior(Prior):
    r"""The base of a Gaussian prior of your own that is the same all over the frame.

    .. math:: \mathrm{prior}(u) = \tfrac12 \operatorname{mean} \big| R^{1/2} u \big|^2

    R multiplies each Fourier mode of the flow by its precision, which is 1 / variance. Subclass
    this and give `precision`, and `estimate` solves with it as fast as with its own prior.

    Attributes:
        divergent_share: the part of the variance that is not divergence-free: 0, the default, for a
            plane flow, and 0.5 for two independent components.

    Example:
        >>> import torchfbm
        >>> class Membrane(torchfbm.priors.StationaryPrior):
        ...     def precision(self, k2):
        ...         return 0.5 * k2  # a penalty on the flow's gradient
        >>> frame0, frame1, _ = torchfbm.data.random_pair((64, 64))
        >>> torchfbm.estimate(frame0, frame1, prior=Membrane()).flow.shape
        torch.Size([1, 2, 64, 64])
    """

    divergent_share: Any = 0.0

    @abstractmethod
    def precision(self, k2: Tensor) -> Tensor:
        """1 / variance of the divergence-free modes.

        It is in the units of the data term's curvature, which is about 0.4 for the default term on
        particle images: modes with a smaller precision follow the data. It may be 0 at k = 0.

        Args:
            k2: the squared wavenumber of each mode, in (radians per pixel)².

        Returns:
            The precision of each mode, shaped like `k2`.
        """

    def divergent_ratio(self, k2: Tensor) -> Tensor | float:
        """The variance of a mode along k over that of one across k."""
        return (k2.ndim - 1) * self.divergent_share / (1 - self.divergent_share)

    def fit(self, model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum) -> Prior:
        name, like = f"prior ({type(self).__name__})", (model.point.dtype, model.point.device)
        k2 = squared_wavenumber(grid.torus, *like)
        precision, batch = self.precision(k2.clone()), len(model.point)
        shapes = [(*leading, *k2.shape) for leading in ((), (1,), (1, 1), (batch, 1))]
        if not isinstance(precision, Tensor) or precision.shape not in shapes:
            raise ValueError(
                f"the precision of {name} must be a tensor of shape {shapes[0]}, like k2, or "
                f"{shapes[-1]}; got {getattr(precision, 'shape', type(precision).__name__)}"
            )
        if not (precision >= 0).all():
            raise ValueError(f"the precision of {name} is NaN or negative; mind k2 = 0")
        check_share(self.divergent_share, f"the divergent_share of {name}")
        return self

    def symbols(self, gain: Gain, torus: Torus, like: Tensor) -> tuple[Tensor, Tensor]:
        """Those of `filter`, across k and along it."""
        kind = like.dtype, like.device
        k2 = squared_wavenumber(torus, *kind)
        # A subclass may write to its argument, and the cache's tensor must stay as it is.
        precision = (
            self.precision(k2.clone()).to(k2).clamp(math.exp(-LOG_EXTREME), math.exp(LOG_EXTREME))
        )
        # Where nothing is resampled, the Nyquist planes can stay.
        kept = 1 if torus.shape == torus.period else below_nyquist(torus.shape, torus.shape, *kind)
        across, along = (kept * gain(precision, ratio) for ratio in (1.0, self.divergent_ratio(k2)))
        return across, along

    def filter(self, gain: Gain, torus: Torus, like: Tensor) -> Operator:
        return helmholtz_filter(*self.symbols(gain, torus, like), torus)

    def hessian(self, grid: FlowGrid, like: Tensor) -> Operator:
        """R. A divergent part that the prior forbids gets a high cost, not an infinite one."""

        def gain(precision: Tensor, ratio: Tensor | float) -> Tensor:
            return precision / torch.as_tensor(ratio).to(precision).clamp_min(LEAST_RATIO)

        return self.filter(gain, grid.torus, like)

    def value(self, flow: Tensor, grid: FlowGrid) -> Tensor:
        total = (flow * self.hessian(grid, flow)(flow)).sum() * math.prod(grid.torus.spacing) / 2
        return total / (len(flow) * math.prod(grid.size))

    def step_rule(self, grid: FlowGrid, exact_model: bool) -> StepRule:
        if exact_model:
            return Damping()
        # All models of one solve share their mean curvature, so this is built once.
        hessian = functools.cache(partial(self.hessian, grid))

        def add_to(model: Quadratic) -> Quadratic:
            pull = hessian(model.mean_curvature)(model.point)
            value = None if model.value is None else model.value + (model.point * pull).sum() / 2
            return replace(model, gradient=model.gradient + pull, value=value)

        return Secant(add_to)

    def feasible(self, model: Quadratic, resolvent: Operator) -> Tensor:
        return resolvent(model.mean_curvature * model.point)

    def descend(self, model: Quadratic, resolvent: Operator, grid: FlowGrid) -> Tensor:
        return uniform_step(model, resolvent)
