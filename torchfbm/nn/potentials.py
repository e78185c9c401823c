"""Riesz and Bessel potentials, and the Gaussian fields that they make of white noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.checks import check_field, check_positive, check_real
from ..core.precision import keeps_type, widen
from ..ops.domain import Periodic, Spacing
from ..ops.fourier import bessel_potential, fractional_laplacian
from ..priors.sampling import Device, white_noise
from .base import Layer, Loss


class RieszPotential(Layer):
    """(-Δ)^(-order/2), with the symbol |k|^-order, on (B, C, *size). It removes the mean.

    `periodic` and `spacing` are those of `FractionalLaplacian`.
    """

    def __init__(
        self, order: float, periodic: Periodic = False, *, spacing: Spacing = None
    ) -> None:
        super().__init__()
        check_real(order, "order")
        self.order = order
        self._place(periodic, spacing)

    @keeps_type
    def forward(self, field: Tensor) -> Tensor:
        check_field(field)
        return fractional_laplacian(field, -self.order / 2, self._domain(field))


class BesselPotential(Layer):
    """(I - length² Δ)^(-order/2) on (B, C, *size), with `length` in the unit of `spacing`.

    `periodic` and `spacing`, 1 pixel by default, are those of `FractionalLaplacian`.
    """

    def __init__(
        self,
        order: float,
        periodic: Periodic = False,
        *,
        spacing: Spacing = None,
        length: float = 1.0,
    ) -> None:
        super().__init__()
        check_real(order, "order")
        check_positive(length, "length")
        self.order, self.length = order, length
        self._place(periodic, spacing)

    @keeps_type
    def forward(self, field: Tensor) -> Tensor:
        check_field(field)
        return bessel_potential(field, self.order, self.length, self._domain(field))


class RieszBesselPrior(Loss):
    """½ mean |(I - length² Δ)^(bessel/2) (-Δ)^(riesz/2) f|², for f of shape (B, C, *size).

    This is fractional Riesz-Bessel motion: `riesz` sets its long-range dependence, and the sum of
    both orders its smoothness. With `bessel=0` it is an fBm with H = riesz - d/2. `periodic`,
    `spacing` and `length` are those of `BesselPotential`.

    Borders that are not periodic are mirrors, so a slope at one is a kink. If the orders sum to 1.5
    or more, its cost grows without bound as the grid is refined; `ScalarFBMPrior` charges nothing.
    """

    def __init__(
        self,
        riesz: float,
        bessel: float,
        periodic: Periodic = False,
        *,
        spacing: Spacing = None,
        length: float = 1.0,
        reduction: str = "mean",
    ) -> None:
        super().__init__(reduction)
        check_real(riesz, "riesz")
        check_real(bessel, "bessel")
        check_positive(length, "length")
        if riesz < 0:
            raise ValueError(f"riesz must be 0 or more, got {riesz}")
        self.riesz, self.bessel, self.length = riesz, bessel, length
        self._place(periodic, spacing)

    def _filter(self, field: Tensor, sign: int) -> Tensor:
        check_field(field)
        domain = self._domain(field)
        field = bessel_potential(field, sign * self.bessel, self.length, domain)
        field = fractional_laplacian(field, -sign * self.riesz / 2, domain)
        # White noise of unit density has the variance 1 / volume in each cell.
        return field * domain.cell_volume ** (-sign / 2)

    @keeps_type
    def colour(self, noise: Tensor) -> Tensor:
        """The square root of the covariance: it makes a sample of white noise."""
        return self._filter(noise, 1)

    @keeps_type
    def whiten(self, field: Tensor) -> Tensor:
        """The inverse of `colour`."""
        return self._filter(field, -1)

    def sample(
        self,
        size: int | Sequence[int],
        batch: int = 1,
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> Tensor:
        """Draw (batch, 1, *size). With a `spacing`, a finer grid only adds finer scales."""
        return self.colour(white_noise(size, batch, 1, generator, dtype, device))

    def forward(self, field: Tensor) -> Tensor:
        check_field(field)
        power = self.whiten(widen(field)).square().sum(1).flatten(1).mean(1)
        return self.reduce(power / (2 * self._domain(field).cell_volume))
