"""Periodic wavelet bases. Each axis of their coefficients has a power of two as its size."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.checks import check_field, check_flow, check_hurst
from ..core.precision import CPU, keeps_type, widen
from ..core.shapes import Size, axes_of, corner, size_of
from ..ops.grids.domain import Domain, Spacing, domain_of, read_spacing
from ..ops.spectral.helmholtz import leray_project
from ..ops.spectral.wavenumbers import squared_wavenumber
from ..ops.wavelets.curl import curl, dyadic_potential, inverse_curl
from ..ops.wavelets.transform import (
    Filters,
    check_dyadic,
    dyadic_above,
    orthogonal_filters,
    symbol_diagonal,
    wavelet_transform,
)
from ..priors.sampling import Device, as_size, colour
from .base import Layer

GAP = 8  # cells at least beyond a frame, in which its flow wraps round; fewer tie its borders
# The RMS velocity, in pixels, of a scaled coefficient of 1 at the coarsest scale. It sets the
# length of L-BFGS's first step. At 1 that step can be too short to get past a jump of `DFDLoss`.
COARSEST = 8.0


class WaveletTransform(Layer):
    r"""The orthogonal tensor-product wavelet transform, to full depth on each axis.

    .. math:: c_{ij} = \sum_{y, x} f(y, x) \, \psi_i(y) \, \psi_j(x)

    Along an axis, index 0 is the mean, and indices 2ˢ⁻¹ to 2ˢ - 1 are scale s, as in
    `pywt.fswavedecn` with the mode `"periodization"`.

    Args:
        wavelet: the name of an orthogonal wavelet of PyWavelets, such as `"haar"` or `"coif5"`.

    Example:
        >>> import torch
        >>> from torchfbm import nn
        >>> transform, field = nn.WaveletTransform("db4"), torch.randn(1, 3, 32, 64)
        >>> torch.allclose(transform.inverse(transform(field)), field, atol=1e-5)
        True
    """

    def __init__(self, wavelet: str = "coif5") -> None:
        super().__init__()
        self.wavelet, self._filters = wavelet, orthogonal_filters(wavelet)

    @keeps_type
    def forward(self, field: Tensor) -> Tensor:
        """Transform a field.

        Args:
            field: `(B, C, *size)`, with powers of two as sizes.

        Returns:
            Its coefficients, of the same shape.
        """
        check_field(field)
        check_dyadic(size_of(field), "field")
        return wavelet_transform(field, self._filters)

    @keeps_type
    def inverse(self, coefficients: Tensor) -> Tensor:
        """Transform back.

        Args:
            coefficients: `(B, C, *size)`, with powers of two as sizes.

        Returns:
            The field, of the same shape.
        """
        check_field(coefficients, "coefficients")
        check_dyadic(size_of(coefficients), "coefficients")
        return wavelet_transform(coefficients, self._filters, inverse=True)


def _add_mean(flow: Tensor, mean: Tensor | None) -> Tensor:
    if mean is None:
        return flow
    batch, ndim = flow.shape[:2]
    shapes = ((batch, ndim), (batch, ndim, *[1] * ndim), (1, ndim), (ndim,))
    if tuple(mean.shape) not in [shape for shape in shapes if len(shape) == mean.ndim]:
        raise ValueError(f"mean must have shape {(batch, ndim)}, got {tuple(mean.shape)}")
    return flow + mean.reshape(-1, ndim, *[1] * ndim)


def _torus_round(size: Size) -> Size:
    return tuple(dyadic_above(n + GAP) for n in size)


@cached
def _scaling(
    size: Size, torus: Domain, filters: Filters, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The factors that give a wavelet of wavenumber k an RMS velocity in proportion to 1 / k."""
    k2 = symbol_diagonal(squared_wavenumber(torus.torus(size), torch.float64, CPU), size, filters)
    k2[(0,) * len(size)] = k2.max()  # the constant has no curl
    return (COARSEST * (math.prod(size) * k2.min()).sqrt() / k2).to(dtype).to(device)


class DivergenceFreeWaveletSynthesis(Layer):
    r"""Build a flow from wavelet coefficients c, so that it is divergence-free whatever they are.

    .. math:: u = \text{mean} + \sum_i c_i \, \nabla \times \Phi_i

    The Φ are tensor-product wavelets. Their sum is a stream function in a plane, and a vector
    potential in a volume.

    Args:
        wavelet: the name of an orthogonal wavelet of PyWavelets, such as `"haar"` or `"coif5"`.
        size: that of a frame with open borders, which may be any. The flow is cut to it from a
            larger, periodic one, and `zeros` gives coefficients to start from. Without it, the flow
            is periodic and has the size of the coefficients.
        scaled: whether a coefficient of 1 stands for an RMS velocity of 8 at the coarsest scale,
            and of half as much at each finer one. Plain optimisers then converge; without it the
            coarse scales hardly move.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.

    Example:
        >>> from torchfbm import nn
        >>> basis = nn.DivergenceFreeWaveletSynthesis(size=(50, 70), scaled=True)
        >>> coefficients = basis.zeros()
        >>> coefficients.shape, basis(coefficients).shape
        (torch.Size([1, 1, 64, 128]), torch.Size([1, 2, 50, 70]))
    """

    size: Size | None = None  # as in a layer that release 0.1.0 pickled
    scaled = False

    def __init__(
        self,
        wavelet: str = "coif5",
        *,
        size: int | Sequence[int] | None = None,
        scaled: bool = False,
        spacing: Spacing = None,
    ) -> None:
        super().__init__()
        self.transform = WaveletTransform(wavelet)
        self.size = None if size is None else as_size(size)
        self.scaled, self.spacing = scaled, read_spacing(spacing)

    def _factors(self, d: Tensor, torus: Domain) -> Tensor:
        return _scaling(size_of(d), torus, self.transform._filters, d.dtype, d.device)

    def zeros(
        self, batch: int = 1, *, dtype: torch.dtype | None = None, device: Device = None
    ) -> Tensor:
        """The coefficients of a flow at rest, for a frame of the layer's `size`.

        Args:
            batch: the number of samples.
            dtype: the result's type; torch's default if None.
            device: where the result is placed.

        Returns:
            `(batch, 1, H, W)` or `(batch, 3, D, H, W)`, with powers of two above the frame's sides.
        """
        if self.size is None:
            raise ValueError("zeros needs the frame's size; give the layer size=(H, W)")
        sides = _torus_round(self.size)
        return torch.zeros(batch, 1 if len(sides) == 2 else 3, *sides, dtype=dtype, device=device)

    @keeps_type
    def forward(self, d: Tensor, mean: Tensor | None = None) -> Tensor:
        """Build the flow.

        Args:
            d: the coefficients, `(B, 1, H, W)` or `(B, 3, D, H, W)`, with powers of two as sizes.
                The one at index 0 has no effect.
            mean: the mean flow, `(B, 2)` or `(B, 3)`; zero by default.

        Returns:
            The flow, `(B, 2, *size)` or `(B, 3, *size)`.
        """
        check_field(d, "d")
        if d.shape[1] != (1 if d.ndim == 4 else 3):
            raise ValueError(
                f"d must have shape (B, 1, H, W) or (B, 3, D, H, W), got {tuple(d.shape)}"
            )
        size = self.size or size_of(d)
        if len(size) != d.ndim - 2 or any(m < n for m, n in zip(size_of(d), size, strict=True)):
            raise ValueError(f"d of size {size_of(d)} cannot cover a frame of {size}; use zeros()")
        check_dyadic(size_of(d), "d", "give the layer the frame's size=")
        d, torus = widen(d), domain_of(d.ndim - 2, True, self.spacing)
        potential = self.transform.inverse(d * self._factors(d, torus) if self.scaled else d)
        return _add_mean(curl(potential, torus)[corner(size)], mean)

    @keeps_type
    def analyze(self, flow: Tensor) -> Tensor:
        """The coefficients of a flow's divergence-free part, without its mean.

        Args:
            flow: `(B, d, *size)`, of the layer's `size`, or else with powers of two as sizes.

        Returns:
            The coefficients, shaped as `forward` takes them.
        """
        check_flow(flow)
        flow, domain = widen(flow), domain_of(flow.ndim - 2, self.size is None, self.spacing)
        if self.size is None:
            check_dyadic(size_of(flow), "flow", "crop the result, or give the layer size=")
            d = self.transform(inverse_curl(flow, domain))
        elif size_of(flow) == self.size:
            mean = flow.mean(axes_of(flow), keepdim=True)
            d = self.transform(dyadic_potential(flow - mean, domain, _torus_round(self.size)))
        else:
            raise ValueError(f"flow must have the layer's size, {self.size}; got {size_of(flow)}")
        return d / self._factors(d, domain.wrapped()) if self.scaled else d


class FractionalWaveletSynthesis(Layer):
    r"""Build a divergence-free fractional Brownian motion from white wavelet coefficients ε.

    .. math:: u = \text{mean} + P \, (-\Delta)^{-(2H + d)/4} \sum_i \varepsilon_i \Phi_i

    P is the `nn.LerayProjector`, and the Φ are tensor-product wavelets. Standard normal
    coefficients give what `sample_fbm` does with the same `spacing`, so the prior on them is half
    their sum of squares.

    Args:
        hurst: the Hurst exponent H, from 0 (rough) to 3 (smooth).
        wavelet: the name of an orthogonal wavelet of PyWavelets, such as `"haar"` or `"coif5"`.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
    """

    def __init__(self, hurst: float, wavelet: str = "coif5", *, spacing: Spacing = None) -> None:
        super().__init__()
        check_hurst(hurst)
        self.hurst, self.spacing = hurst, read_spacing(spacing)
        self.transform = WaveletTransform(wavelet)

    @keeps_type
    def forward(self, eps: Tensor, mean: Tensor | None = None) -> Tensor:
        """Build the flow.

        Args:
            eps: ε, `(B, d, *size)`, with powers of two as sizes.
            mean: the mean flow, `(B, d)`; zero by default.

        Returns:
            The periodic flow, `(B, d, *size)`.
        """
        check_flow(eps, "eps")
        noise, torus = (
            self.transform.inverse(widen(eps)),
            domain_of(eps.ndim - 2, True, self.spacing),
        )
        return _add_mean(leray_project(colour(noise, self.hurst, torus), torus), mean)
