"""Riesz and Bessel potentials, and the Gaussian fields that they make of white noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.checks import check_field, check_positive, check_real
from ..core.precision import keeps_type, widen
from ..ops.grids.domain import Periodic, Spacing
from ..ops.spectral.fourier import bessel_potential, fractional_laplacian
from ..priors.sampling import Device, white_noise
from .base import Layer, Loss


class RieszPotential(Layer):
    r"""Integrate a field to a real order: :math:`(-\Delta)^{-\text{order}/2}`.

    .. math:: \hat f(k) \mapsto |k|^{-\text{order}} \hat f(k)

    Args:
        order: how many times to integrate; any real number. Every order but 0 removes the mean.
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z. Other borders
            are mirrors.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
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
        """Filter a field.

        Args:
            field: `(B, C, *size)`.

        Returns:
            The filtered field, `(B, C, *size)`.
        """
        check_field(field)
        return fractional_laplacian(field, -self.order / 2, self._domain(field))


class BesselPotential(Layer):
    r"""Smooth the waves that are shorter than a given length, and keep the longer ones.

    .. math:: \hat f(k) \mapsto (1 + \text{length}^2 |k|^2)^{-\text{order}/2} \hat f(k)

    Args:
        order: how many times the short waves are integrated; any real number.
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z. Other borders
            are mirrors.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
        length: 1 / k at which the smoothing sets in, in the unit of `spacing`.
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
        """Filter a field.

        Args:
            field: `(B, C, *size)`.

        Returns:
            The filtered field, `(B, C, *size)`.
        """
        check_field(field)
        return bessel_potential(field, self.order, self.length, self._domain(field))


class RieszBesselPrior(Loss):
    r"""A Gaussian prior whose large and small scales follow two different power laws.

    .. math::
        \tfrac12 \operatorname{mean} \big|
        (I - \text{length}^2 \Delta)^{\text{bessel}/2} (-\Delta)^{\text{riesz}/2} f \big|^2

    This is fractional Riesz-Bessel motion. With `bessel=0` it is a fractional Brownian motion with
    H = riesz - d/2.

    Borders that are not periodic are mirrors, so a slope at one is a kink. If the orders sum to 1.5
    or more, its cost grows without bound as the grid is refined; `nn.ScalarFBMPrior` charges
    nothing for it.

    Args:
        riesz: the order at large scales, 0 or more. It sets the long-range dependence.
        bessel: the order that is added at small scales. The sum of both sets the smoothness.
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
        length: 1 / k at which one law gives way to the other, in the unit of `spacing`.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` to keep each sample's value.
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
        """Turn white noise into a sample of the prior, by the square root of its covariance.

        Args:
            noise: `(B, C, *size)`.

        Returns:
            The field, of the same shape.
        """
        return self._filter(noise, 1)

    @keeps_type
    def whiten(self, field: Tensor) -> Tensor:
        """The inverse of `colour`, apart from the mean, which both remove if `riesz` is above 0.

        Args:
            field: `(B, C, *size)`.

        Returns:
            The noise, of the same shape.
        """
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
        """Draw from the prior. With a `spacing`, a finer grid only adds finer scales.

        Args:
            size: the side of a square, `(H, W)` or `(D, H, W)`.
            batch: how many samples to draw.
            generator: the source of random numbers; torch's global one by default.
            dtype: the result's type; torch's default if None.
            device: where the result is placed.

        Returns:
            `(batch, 1, *size)`.
        """
        return self.colour(white_noise(size, batch, 1, generator, dtype, device))

    def forward(self, field: Tensor) -> Tensor:
        """The energy of a field, summed over its channels.

        Args:
            field: `(B, C, *size)`.

        Returns:
            One number, or `(B,)` with `reduction="none"`.
        """
        check_field(field)
        power = self.whiten(widen(field)).square().sum(1).flatten(1).mean(1)
        return self.reduce(power / (2 * self._domain(field).cell_volume))
