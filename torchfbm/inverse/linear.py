"""Least-squares linear estimation in transformed wavelet bases (Ruiz-Medina, Angulo and Anh)."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.checks import check_field
from ..core.precision import as_double
from ..core.shapes import axes_of, size_of
from ..nn.potentials import RieszBesselPrior
from ..nn.wavelets import WaveletTransform
from ..ops.grids.domain import one_flag
from ..ops.spectral.fourier import filter_field, squared_magnitude, to_fourier
from ..ops.wavelets.transform import check_dyadic, scale_index
from ..solvers.cg import Operator
from ..solvers.solution import Solution
from .gaps import fill_gaps, known_pixels


class DualWaveletBases:
    r"""Two wavelet bases, in the first of which a prior's samples have white coefficients.

    With orthonormal wavelets ψ and the prior's covariance :math:`T T^\top`, the bases are
    :math:`T \psi` and :math:`T^{-1} \psi`. They are biorthogonal, except that a
    prior with `riesz` above 0 has no mean, and so drops the coefficient at index 0.

    Args:
        prior: a periodic `nn.RieszBesselPrior`.
        wavelet: the name of an orthogonal wavelet of PyWavelets, such as `"haar"` or `"coif5"`.
    """

    def __init__(self, prior: RieszBesselPrior, wavelet: str = "coif5") -> None:
        if not one_flag(prior.periodic, "a wavelet basis"):
            raise ValueError("the wavelets are periodic, so the prior needs periodic=True")
        self.prior, self.transform = prior, WaveletTransform(wavelet)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        r"""The field :math:`\sum c \, T \psi`.

        Args:
            coefficients: c, `(B, C, *size)`, with powers of two as sizes.

        Returns:
            The field, of the same shape.
        """
        return self.prior.colour(self.transform.inverse(coefficients))

    def synthesize_dual(self, coefficients: Tensor) -> Tensor:
        r"""The field :math:`\sum c \, T^{-1} \psi`.

        Args:
            coefficients: c, `(B, C, *size)`, with powers of two as sizes.

        Returns:
            The field, of the same shape.
        """
        return self.prior.whiten(self.transform.inverse(coefficients))

    def analyze(self, field: Tensor) -> Tensor:
        r"""The inverse of `synthesize`: :math:`c = \langle f, T^{-1} \psi \rangle`.

        Args:
            field: f, `(B, C, *size)`, with powers of two as sizes.

        Returns:
            The coefficients, of the same shape.
        """
        return self.transform(self.prior.whiten(field))


def _symbol(operator: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The spectrum of a periodic convolution's impulse response."""
    impulse = torch.zeros_like(like[:1, :1])
    impulse.view(-1)[0] = 1
    symbol, shift = to_fourier(operator(impulse)), (1,) * (like.ndim - 2)
    moved = impulse.roll(shift, tuple(range(2, like.ndim)))
    if not torch.allclose(operator(moved), filter_field(moved, symbol, True)):
        raise ValueError("operator must be a periodic convolution; give its layers periodic=True")
    # Round-off must not stand in for a mode that the operator removes.
    return torch.where(symbol.abs() > 1e-13 * symbol.abs().max(), symbol, 0)


@torch.no_grad()
def linear_estimate(
    observed: Tensor,
    operator: Callable[[Tensor], Tensor],
    prior: RieszBesselPrior,
    *,
    noise: float = 0.0,
    mask: Tensor | None = None,
    scale: int | None = None,
    wavelet: str = "coif5",
) -> Solution:
    r"""Estimate a random field f from a filtered, noisy and partial view of it.

    For the data y = K f + noise, and the prior's covariance C, the least-squares estimate is

    .. math:: \hat f = C K^\top (K C K^\top + \text{noise}^2 I)^{-1} y

    which is the Gaussian conditional mean. A prior with `riesz` above 0 leaves the field's mean to
    the data.

    Args:
        observed: y, `(B, C, *size)`, with powers of two as sizes. NaN marks a gap.
        operator: K, any periodic convolution, such as `nn.BesselPotential(2.0, periodic=True)`.
        prior: a periodic `nn.RieszBesselPrior`.
        noise: the standard deviation of the white noise. With gaps it must be above 0.
        mask: `(*size)` or `(B, *size)`; zero on the pixels that were not observed.
        scale: where to cut the estimate's series in `inverse.DualWaveletBases`. At scale s, 2ˢ
            wavelets span each axis. By default nothing is cut.
        wavelet: the name of an orthogonal wavelet of PyWavelets, such as `"haar"` or `"coif5"`.

    Returns:
        A `solvers.Solution`, whose `value` is the field, shaped like `observed`.
    """
    check_field(observed, "observed")
    check_dyadic(size_of(observed), "observed")
    data = as_double(observed)
    bases, known = DualWaveletBases(prior, wavelet), known_pixels(data, mask)
    if not 0 <= noise < torch.inf or (scale is not None and scale < 0):
        raise ValueError(f"noise and scale must be 0 or more, got {noise} and {scale}")
    if noise == 0 and not known.all():
        raise ValueError("noise must be above 0 when part of the field is not observed")
    data = torch.where(known > 0, data, 0)
    response = _symbol(lambda x: operator(prior.colour(x)), data)
    variance, passed = squared_magnitude(response), _symbol(operator, data).real.flatten()[0]
    free_mean = prior.riesz > 0 and bool(passed)
    if free_mean:
        variance.view(-1)[0] = 1e100

    def resolvent(shift: Tensor) -> Operator:
        return lambda x: filter_field(x, variance / (noise**2 + shift * variance), True)

    filled = fill_gaps(data, known, resolvent, tolerance=1e-8)
    gain = response.conj() / (variance + noise**2).clamp_min(1e-300)
    coefficients = bases.transform(filter_field(filled.value, gain, True))
    if scale is not None:
        coefficients = coefficients * (scale_index(size_of(data), data.device) <= scale)
    dtype = torch.promote_types(observed.dtype, torch.float32)
    mean = filled.value.mean(axes_of(data), keepdim=True) / passed if free_mean else 0
    return filled._replace(
        value=(bases.synthesize(coefficients) + mean).to(dtype).to(observed.device)
    )
