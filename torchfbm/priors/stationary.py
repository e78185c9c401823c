"""Gaussian priors that are diagonal in Fourier space, and so have an exact resolvent."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_field, check_share
from ..core.precision import full_precision
from ..core.shapes import size_of
from ..ops.grids.domain import as_domain
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.spectral.periodogram import modes_of, raw_power
from ..ops.spectral.wavenumbers import below_nyquist, squared_wavenumber
from ..solvers.quadratic import Quadratic
from ..solvers.spectrum import FlowSpectrum
from .base import Prior
from .fbm_energy import inner_divergence
from .gaussian import Gain, Gaussian, cost_gain

LOG_EXTREME = 60  # precisions stay within e to this power either way, which float32 holds


class StationaryPrior(Prior):
    r"""The base of a Gaussian prior of your own that is the same all over the frame.

    .. math:: \mathrm{prior}(u) = \tfrac12 \operatorname{mean} \big| R^{1/2} u \big|^2

    R multiplies each Fourier mode of the flow by its precision, which is 1 / variance. Subclass
    this and give `precision`, and `estimate` solves with it as fast as with its own prior. It is
    a module: a call gives the cost of a flow, and its parameters train with an `nn.MAPFlow`.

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

    def checked_precision(self, k2: Tensor, batch: int) -> Tensor:
        # A subclass may write to its argument, and the cache's tensor must stay as it is.
        name, precision = f"prior ({type(self).__name__})", self.precision(k2.clone())
        shapes = [(*leading, *k2.shape) for leading in ((), (1,), (1, 1), (batch, 1))]
        if not isinstance(precision, Tensor) or precision.shape not in shapes:
            raise ValueError(
                f"the precision of {name} must be a tensor of shape {shapes[0]}, like k2, or "
                f"{shapes[-1]}; got {getattr(precision, 'shape', type(precision).__name__)}"
            )
        if not (precision >= 0).all():
            raise ValueError(f"the precision of {name} is NaN or negative; mind k2 = 0")
        check_share(self.divergent_share, f"the divergent_share of {name}")
        return precision.to(k2)

    def _cosine_cost(self, field: Tensor, is_divergence: bool) -> Tensor:
        """The cost of a flow with open borders, or what the divergence of one adds to that.

        The field is differenced until it is about white, so that its borders leak no power.
        """
        size, like, domain = (
            size_of(field),
            (field.dtype, field.device),
            as_domain(False, field.ndim - 2),
        )
        with torch.no_grad():
            ends = self.precision(field.new_tensor([0.5, 2.0]).view(2, *[1] * (len(size) - 1)))
            slope = (ends.reshape(-1, 2).log().diff() / math.log(4)).nan_to_num(0, 0, 0).min()
        order = min(max(int(slope + 1e-3) - is_divergence, 0), min(size) - 1)
        k2, share, gain = modes_of(size, order, domain, *like)
        precision = self.checked_precision(k2, len(field))
        if is_divergence:
            precision = (cost_gain(precision, self.divergent_ratio(k2)) - precision) / k2
        power = raw_power(field, order, domain)[:, None] * share / gain
        return (precision * power).sum() / (2 * len(field))

    @full_precision
    def forward(self, flow: Tensor, *, periodic: bool = False) -> Tensor:
        """The cost of a flow. A divergent part that is forbidden costs 1000 times as much.

        Args:
            flow: `(B, d, *size)`, in pixels.
            periodic: whether it wraps round. If not, the cost is taken over cosine modes, as by
                `nn.FBMPrior`, and is close to the solver's but not the same.

        Returns:
            One number, the mean over the pixels and the batch.
        """
        check_field(flow, "flow")
        size = size_of(flow)
        if not len(flow):
            return flow.sum()
        if periodic:
            return self._gaussian(FlowGrid(size, Torus.of(size)), flow).cost(flow)
        if min(size) <= 5:
            raise ValueError(f"a flow of size {size} is too small for a prior with open borders")
        cost = self._cosine_cost(flow, False)
        if flow.shape[1] < len(size):
            return cost
        return cost + self._cosine_cost(inner_divergence(flow, as_domain(False, len(size))), True)

    def _gaussian(self, grid: FlowGrid, field: Tensor) -> Gaussian:
        """The prior of fields on `grid` with the batch, components and type of this `field`."""
        self.checked_precision(
            squared_wavenumber(grid.torus, field.dtype, field.device), len(field)
        )
        return Gaussian(self.symbols, grid, field.new_empty(*field.shape[:2], 0))

    def fit(self, model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum) -> Gaussian:
        return self._gaussian(grid, model.point)

    def symbols(self, gain: Gain, torus: Torus, like: Tensor) -> tuple[Tensor, Tensor]:
        """The symbol `gain` of each mode of the `torus`, across k and along it."""
        kind = like.dtype, like.device
        k2 = squared_wavenumber(torus, *kind)
        precision = (
            self.precision(k2.clone()).to(k2).clamp(math.exp(-LOG_EXTREME), math.exp(LOG_EXTREME))
        )
        # Where nothing is resampled, the Nyquist planes can stay.
        kept = 1 if torus.shape == torus.period else below_nyquist(torus.shape, torus.shape, *kind)
        across, along = (kept * gain(precision, ratio) for ratio in (1.0, self.divergent_ratio(k2)))
        return across, along
