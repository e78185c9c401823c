"""The fBm prior on the coefficients of divergence-free wavelets."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_choice, check_field, check_hurst
from ..core.precision import full_precision, keeps_type, widen
from ..core.shapes import size_of
from ..core.tracing import is_traced
from ..ops.connection import check_regular, separable_power
from ..ops.domain import Spacing, domain_of, read_spacing
from ..ops.fourier import fractional_laplacian
from ..ops.wavelets import check_dyadic, orthogonal_filters, wavelet_transform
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
    """½ mean d · Σ⁻¹ d, where Σ⁻¹ = (-Δ)^(H+2) acts on a stream function's coefficients.

    Off the Nyquist rows, where a grid has no curl, it is the energy of `FBMPrior` for the flow that
    `DivergenceFreeWaveletSynthesis` makes of `d`, (B, 1, H, W), with the same `spacing` and no
    `scaled`. `operator` applies Σ⁻¹:

    - "fourier": exactly, by FFT.
    - "split": (-Δ)^H by FFT and Δ² by connection coefficients, for less regular wavelets.
    - "connection": by matrix products alone. For a non-integer H its symbol is 0.5 to 1 times
      the true one, depending on the direction. Beyond half of Nyquist it also charges for the
      continuous wavelets' higher harmonics, and exceeds the Fourier symbol.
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
        """Σ⁻¹ d."""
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
