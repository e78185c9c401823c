"""The Gaussian prior N(0, beta (-Δ / 4π²)^-alpha) as a truncated Fourier series."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.checks import check_field, check_positive, check_real
from ..core.fft import guards_fft
from ..core.precision import full_precision, keeps_type, widen
from ..core.shapes import Size, corner, size_of
from ..ops.grids.borders import pad_to
from ..ops.grids.torus import vector_grid
from ..priors.sampling import Device, white_noise
from .base import Loss


@full_precision
@guards_fft
def _hartley(x: Tensor) -> Tensor:
    """Sums against cos + sin: a real Fourier basis whose transform is its own transpose."""
    spectrum = torch.fft.fft2(x)
    return spectrum.real - spectrum.imag


class TrigonometricPrior(Loss):
    r"""A Gaussian prior on the unit square, written as a truncated Fourier series.

    The energy is :math:`\tfrac12 \sum \xi_m^2`, for the field

    .. math::
        f(x) = \sqrt\beta \sum_m \xi_m |m|^{-\alpha}
        \big( \cos 2 \pi m \cdot x + \sin 2 \pi m \cdot x \big)

    The mean counts as :math:`|m| = 1`. Finer modes are outside the model, so optimise over the
    coefficients ξ, not over the field.

    Args:
        alpha: α, the smoothness.
        beta: β, the variance of the coarsest modes.
        modes: each component of m runs from minus this to plus this, so there are n = 2 · modes + 1
            along each axis.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` to keep each sample's value.
    """

    p = 2.0

    def __init__(
        self, alpha: float, beta: float = 1.0, modes: int = 16, *, reduction: str = "mean"
    ) -> None:
        super().__init__(reduction)
        check_real(alpha, "alpha")
        check_positive(beta, "beta")
        check_positive(modes, "modes")
        self.alpha, self.beta, self.modes = alpha, beta, modes

    def _spread(self, size: Size, like: Tensor) -> Tensor:
        if len(size) != 2 or min(size) <= 2 * self.modes:
            raise ValueError(
                f"{self.modes} modes need a 2D size above {2 * self.modes}, got {size}"
            )
        m = torch.arange(-self.modes, self.modes + 1, dtype=like.dtype, device=like.device)
        return math.sqrt(self.beta) * vector_grid([m, m]).square().sum(0).clamp_min(1) ** (
            -self.alpha / 2
        )

    @keeps_type
    def analyze(self, field: Tensor) -> Tensor:
        """The coefficients ξ of a field.

        Args:
            field: `(B, C, H, W)`, with sides of n or more.

        Returns:
            ξ, `(B, C, n, n)`.
        """
        check_field(field)
        modes = _hartley(field).roll((self.modes, self.modes), (-2, -1)) / math.prod(size_of(field))
        spread = self._spread(size_of(field), modes)
        return modes[corner(spread.shape)] / spread

    @keeps_type
    def synthesize(self, xi: Tensor, size: Size) -> Tensor:
        """The field that has the coefficients ξ.

        Args:
            xi: ξ, `(B, C, n, n)`.
            size: the field's `(H, W)`.

        Returns:
            The field, `(B, C, H, W)`.
        """
        check_field(xi, "xi")
        xi = widen(xi)
        spread = self._spread(size, xi)
        if size_of(xi) != spread.shape:
            raise ValueError(f"xi must have size {tuple(spread.shape)}, got {size_of(xi)}")
        return _hartley(pad_to(xi * spread, size).roll((-self.modes, -self.modes), (-2, -1)))

    def sample(
        self,
        size: int | Sequence[int],
        batch: int = 1,
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> Tensor:
        """Draw from the prior.

        Args:
            size: the side of a square, or `(H, W)`.
            batch: how many samples to draw.
            generator: the source of random numbers; torch's global one by default.
            dtype: the result's type; torch's default if None.
            device: where the result is placed.

        Returns:
            `(batch, 1, H, W)`.
        """
        xi = white_noise(2 * self.modes + 1, batch, 1, generator, dtype, device)
        return self.synthesize(xi, (size, size) if isinstance(size, int) else tuple(size))

    def forward(self, field: Tensor) -> Tensor:
        """The energy of a field.

        Args:
            field: `(B, C, H, W)`, with sides of n or more.

        Returns:
            One number, or `(B,)` with `reduction="none"`.
        """
        check_field(field)
        return self.reduce(self.analyze(widen(field)).square().flatten(1).sum(1) / 2)
