"""The Besov priors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.checks import check_field, check_positive, check_real
from ..core.precision import keeps_type, widen
from ..core.shapes import Size, size_of
from ..ops.grids.borders import pad_to
from ..ops.wavelets.mallat import band_sides, inverse_mallat_transform, mallat_transform
from ..ops.wavelets.transform import orthogonal_filters
from ..priors.sampling import Device, white_noise
from .base import Loss


def shrink(values: Tensor, strength: Tensor | float, p: float) -> Tensor:
    """The x that minimises (x - values)² / 2 + strength · |x|^p / p, for p = 1 or 2."""
    if p == 1:
        return values.sign() * (values.abs() - strength).clamp_min(0)
    if p == 2:
        return values / (1 + strength)
    raise ValueError(
        f"the proximal step needs p = 1 or 2, got {p}; use a gradient method for others"
    )


class BesovPrior(Loss):
    r"""A prior on a field's wavelet coefficients w, which with p = 1 allows sharp edges.

    .. math:: \frac{\kappa}{p} \sum_j 2^{j p (s + 1 - 2/p)} \sum_{w \text{ at scale } j} |w|^p

    The field is taken to cover the unit square, and j = 0 is its coarsest scale. So on a finer grid
    each scale keeps its cost, and the new ones add theirs. Each factor of 2 that both sides share
    gives one scale. What is left over counts as the coarsest details do, so prefer powers of two.

    Args:
        s: the smoothness. A larger one charges more for fine scales.
        p: the exponent, at least 1. With 2 the prior is Gaussian, and with 1 it makes estimates
            sparse.
        wavelet: the name of an orthogonal wavelet of PyWavelets. The wavelets are periodic; Haar's
            alone never cross a border.
        kappa: κ, the weight of the whole.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` to keep each sample's value.
    """

    def __init__(
        self,
        s: float,
        p: float = 1.0,
        wavelet: str = "haar",
        *,
        kappa: float = 1.0,
        reduction: str = "mean",
    ) -> None:
        super().__init__(reduction)
        check_real(s, "s")
        check_positive(kappa, "kappa")
        if not 1 <= p < math.inf:
            raise ValueError(f"p must be at least 1, got {p}; below that the prior is not convex")
        self.s, self.p, self.wavelet, self.kappa = s, p, wavelet, kappa
        self._filters = orthogonal_filters(wavelet)

    def _gain(self, size: Size, like: Tensor) -> Tensor:
        """From the orthogonal transform's coefficients to those of `analyze`."""
        growth = band_sides(size, like.dtype, like.device) ** (self.s + 1 - 2 / self.p)
        return growth * (self.kappa ** (1 / self.p) / math.sqrt(math.prod(size)))

    @keeps_type
    def analyze(self, field: Tensor) -> Tensor:
        r"""The scaled coefficients ξ of a field, whose energy is :math:`\sum |\xi|^p / p`.

        Args:
            field: `(B, C, H, W)`, with even sides.

        Returns:
            ξ, of the same shape.
        """
        check_field(field)
        d = mallat_transform(field, self._filters)
        return d * self._gain(size_of(d), d)

    @keeps_type
    def synthesize(self, xi: Tensor, size: Size | None = None) -> Tensor:
        """The inverse of `analyze`.

        Args:
            xi: the coefficients ξ, `(B, C, h, w)`.
            size: the field's `(H, W)`; by default that of `xi`. One that is 2ⁿ times larger adds
                empty scales.

        Returns:
            The field, `(B, C, H, W)`.
        """
        check_field(xi, "xi")
        xi = widen(xi)
        size = size or size_of(xi)
        factor = size[0] // xi.shape[2]
        if factor & (factor - 1) or size != tuple(factor * n for n in size_of(xi)):
            raise ValueError(f"size must be {size_of(xi)} times a power of two, got {size}")
        return inverse_mallat_transform(pad_to(xi, size) / self._gain(size, xi), self._filters)

    def sample(
        self,
        size: int | Sequence[int],
        batch: int = 1,
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> Tensor:
        """Draw from the density exp(-energy).

        Args:
            size: the side of a square, or `(H, W)`.
            batch: how many samples to draw.
            generator: the source of random numbers; torch's global one by default.
            dtype: the result's type; torch's default if None.
            device: where the result is placed.

        Returns:
            `(batch, 1, H, W)`.
        """
        from scipy.special import gammainccinv

        noise = white_noise(size, batch, 1, generator, dtype, device)
        # |ξ|^p / p has a gamma distribution, which the normal's tail probability maps onto.
        tail = torch.erfc(noise.cpu().double().abs() / math.sqrt(2)).numpy()
        magnitude = torch.from_numpy((self.p * gammainccinv(1 / self.p, tail)) ** (1 / self.p))
        return self.synthesize(noise.sign() * magnitude.to(noise.dtype).to(noise.device))

    @keeps_type
    def prox(self, field: Tensor, step: float) -> Tensor:
        r"""The proximal step that `solvers.fista` needs, for p = 1 or 2.

        .. math:: \arg\min_x \; \tfrac12 |x - \text{field}|^2 + \text{step} \cdot \mathrm{energy}(x)

        Args:
            field: `(B, C, H, W)`. Each sample is a problem of its own.
            step: the weight of the energy.

        Returns:
            x, of the same shape.
        """
        check_field(field)
        d = mallat_transform(field, self._filters)
        strength = step * self._gain(size_of(d), d) ** self.p
        return inverse_mallat_transform(shrink(d, strength, self.p), self._filters)

    def forward(self, field: Tensor) -> Tensor:
        """The energy of a field.

        Args:
            field: `(B, C, H, W)`, with even sides.

        Returns:
            One number, or `(B,)` with `reduction="none"`.
        """
        check_field(field)
        return self.reduce(self.analyze(widen(field)).abs().pow(self.p).flatten(1).sum(1) / self.p)
