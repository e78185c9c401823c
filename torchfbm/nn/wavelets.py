"""Periodic wavelet bases. Each axis must have a power of two as its size."""

from torch import Tensor

from ..core.checks import check_field, check_flow, check_hurst
from ..core.precision import widen
from ..core.shapes import size_of
from ..ops.curl import curl, inverse_curl
from ..ops.helmholtz import leray_project
from ..ops.wavelets import check_dyadic, orthogonal_filters, wavelet_transform
from ..priors.sampling import colour
from .base import Layer


class WaveletTransform(Layer):
    """The orthogonal tensor-product transform of (B, C, *size), to full depth on each axis.

    Coefficients have the field's shape. Along an axis, index 0 is the mean and indices 2^(s-1)
    to 2^s - 1 are scale s, as in `pywt.fswavedecn` with mode "periodization".
    """

    def __init__(self, wavelet: str = "coif5") -> None:
        super().__init__()
        self.wavelet, self._filters = wavelet, orthogonal_filters(wavelet)

    def forward(self, field: Tensor) -> Tensor:
        check_field(field)
        check_dyadic(size_of(field), "field")
        return wavelet_transform(field, self._filters)

    def inverse(self, coefficients: Tensor) -> Tensor:
        check_field(coefficients, "coefficients")
        check_dyadic(size_of(coefficients), "coefficients")
        return wavelet_transform(coefficients, self._filters, inverse=True)


def _add_mean(flow: Tensor, mean: Tensor | None) -> Tensor:
    if mean is None:
        return flow
    batch, ndim = flow.shape[:2]
    if mean.shape not in ((ndim,), (1, ndim), (batch, ndim), (batch, ndim, *[1] * ndim)):
        raise ValueError(f"mean must have shape {(batch, ndim)}, got {tuple(mean.shape)}")
    return flow + mean.reshape(-1, ndim, *[1] * ndim)


class DivergenceFreeWaveletSynthesis(Layer):
    """u = mean + Σ d · curl Φ, over the tensor-product wavelets Φ.

    `d` is (B, 1, H, W), the coefficients of a stream function, or (B, 3, D, H, W), those of a
    vector potential. The coefficient at index 0 has no effect; the optional `mean` is (B, d).
    """

    def __init__(self, wavelet: str = "coif5") -> None:
        super().__init__()
        self.transform = WaveletTransform(wavelet)

    def forward(self, d: Tensor, mean: Tensor | None = None) -> Tensor:
        check_field(d, "d")
        if d.shape[1] != (1 if d.ndim == 4 else 3):
            raise ValueError(
                f"d must have shape (B, 1, H, W) or (B, 3, D, H, W), got {tuple(d.shape)}"
            )
        return _add_mean(curl(self.transform.inverse(d)), mean)

    def analyze(self, flow: Tensor) -> Tensor:
        """The coefficients of the flow's divergence-free part, without its mean."""
        check_flow(flow)
        check_dyadic(size_of(flow), "flow")
        return self.transform(inverse_curl(widen(flow)))


class FractionalWaveletSynthesis(Layer):
    """u = mean + Leray (-Δ)^(-(2H+d)/4) Σ ε Φ, over the tensor-product wavelets Φ.

    White coefficients `eps`, (B, d, *size), give a divergence-free fBm as `sample_fbm` does.
    """

    def __init__(self, hurst: float, wavelet: str = "coif5") -> None:
        super().__init__()
        check_hurst(hurst)
        self.hurst, self.transform = hurst, WaveletTransform(wavelet)

    def forward(self, eps: Tensor, mean: Tensor | None = None) -> Tensor:
        check_flow(eps, "eps")
        noise = self.transform.inverse(eps)
        return _add_mean(leray_project(colour(noise, self.hurst), periodic=True), mean)
