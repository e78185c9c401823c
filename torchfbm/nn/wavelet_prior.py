"""The fBm prior on the coefficients of divergence-free wavelets."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_choice, check_field, check_hurst
from ..core.precision import full_precision, keeps_type, widen
from ..core.shapes import size_of
from ..core.tracing import is_traced
from ..ops.grids.domain import Spacing, domain_of, read_spacing
from ..ops.spectral.fourier import fractional_laplacian
from ..ops.wavelets.connection import check_regular, separable_power
from ..ops.wavelets.transform import check_dyadic, orthogonal_filters, wavelet_transform
from .base import Loss


def _half_product(d: Tensor, product: Tensor) -> Tensor:
    return (d * product).sum((1, 2, 3)) / 2


class _QuadraticForm(torch.autograd.Function):
    """½ d · A d for a symmetric A, whose gradient A d the forward pass has already found."""

    @staticmethod
    def forward(ctx: Any, d: Tensor, operator: Callable[[Tensor], Tensor]) -> Tensor:
        product = operator(d)
        ctx.operator = operator
        ctx.save_for_backward(d, product)
        ctx.save_for_forward(d)
        return _half_product(d, product)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        d, product = ctx.saved_tensors
        if torch.is_grad_enabled():
            product = ctx.operator(d)
        return grad[:, None, None, None] * product, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return 2 * _half_product(tangent, ctx.operator(*ctx.saved_tensors))


class WaveletFBMPrior(Loss):
    r"""The fractional Brownian prior on the coefficients c of divergence-free wavelets.

    .. math::
        \tfrac12 \operatorname{mean} \; c \cdot \Sigma^{-1} c,
        \qquad \Sigma^{-1} = (-\Delta)^{H + 2}

    The operator acts on the stream function that c describes. The value is the energy of
    `nn.FBMPrior` for the flow that `nn.DivergenceFreeWaveletSynthesis` makes of c, with the same
    `spacing` and no `scaled`. The Nyquist rows, where a grid has no curl, are the exception.

    `operator` says how :math:`\Sigma^{-1}` is applied:

    - `"fourier"`: exactly, by FFT.
    - `"split"`: :math:`(-\Delta)^H` by FFT and :math:`\Delta^2` by connection coefficients, for
      less regular wavelets.
    - `"connection"`: by matrix products alone. For a non-integer H its symbol is 0.5 to 1 times the
      true one, depending on the direction. Beyond half of Nyquist it also charges for the
      continuous wavelets' higher harmonics, and exceeds the Fourier symbol.

    Args:
        hurst: the Hurst exponent H, from 0 (rough) to 3 (smooth).
        wavelet: the name of an orthogonal wavelet of PyWavelets, such as `"haar"` or `"coif5"`.
        spacing: the cell size: one number, or one per axis as x, y.
        operator: one of the three above.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` to keep each sample's value.
    """

    def __init__(
        self,
        hurst: float,
        wavelet: str = "coif5",
        *,
        spacing: Spacing = None,
        operator: str = "fourier",
        reduction: str = "mean",
    ) -> None:
        super().__init__(reduction)
        check_hurst(hurst)
        check_choice(operator, ("fourier", "split", "connection"), "operator")
        self.hurst, self.wavelet, self.operator = hurst, wavelet, operator
        self.spacing = read_spacing(spacing)
        self._filters = orthogonal_filters(wavelet)
        if operator != "fourier":
            check_regular(self._filters, 2 if operator == "split" else hurst + 2, wavelet)

    @keeps_type
    @full_precision
    def precision(self, d: Tensor) -> Tensor:
        r"""Apply :math:`\Sigma^{-1}`.

        Args:
            d: the coefficients, `(B, 1, H, W)`, with powers of two as sizes.

        Returns:
            The product, of the same shape.
        """
        torus = domain_of(2, True, self.spacing)
        if self.operator == "connection":
            return separable_power(d, self.wavelet, self.hurst + 2, torus.spacing)
        order = self.hurst + (2 if self.operator == "fourier" else 0)
        stream = wavelet_transform(d, self._filters, inverse=True)
        d = wavelet_transform(fractional_laplacian(stream, order, torus), self._filters)
        return (
            d if self.operator == "fourier" else separable_power(d, self.wavelet, 2, torus.spacing)
        )

    def forward(self, d: Tensor) -> Tensor:
        """The energy of the coefficients.

        Args:
            d: the coefficients, `(B, 1, H, W)`, with powers of two as sizes.

        Returns:
            One number, or `(B,)` with `reduction="none"`.
        """
        check_field(d, "d")
        if d.ndim != 4 or d.shape[1] != 1:
            raise ValueError(f"d must have shape (B, 1, H, W), got {tuple(d.shape)}")
        check_dyadic(size_of(d), "d")
        d = widen(d)
        if is_traced():
            energy = _half_product(d, self.precision(d))
        else:
            energy = _QuadraticForm.apply(d, self.precision)
        return self.reduce(energy / (d.shape[2] * d.shape[3]))
