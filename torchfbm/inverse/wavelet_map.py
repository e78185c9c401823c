"""MAP estimation in a wavelet basis, as Héas, Lavancier and Kadri-Harouna set it out."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.autograd import with_autograd
from ..core.checks import check_choice, check_hurst, check_positive
from ..core.precision import widen
from ..core.shapes import Size, size_of
from ..images.checks import check_frames
from ..nn.dfd import DFDLoss
from ..nn.wavelet_prior import WaveletFBMPrior
from ..nn.wavelets import DivergenceFreeWaveletSynthesis, FractionalWaveletSynthesis
from ..ops.grids.torus import Torus
from ..ops.spectral.filters import gaussian_blur
from ..ops.spectral.fourier import gradient, power
from ..ops.spectral.wavenumbers import squared_wavenumber, wavevector
from ..ops.wavelets.transform import check_dyadic, orthogonal_filters, scale_index, symbol_diagonal
from ..solvers import lbfgs_by_scales
from ..solvers.solution import Solution

METHODS = ("gradient", "vorticity", "fractional", "fourier", "split", "connection", "truncated")


@dataclass(frozen=True)
class Parameterisation:
    """A basis and a prior on its coefficients, with the diagonals that precondition them."""

    synthesis: Callable[[Tensor, Tensor], Tensor]
    prior: Callable[[Tensor], Tensor]
    basis_energy: Tensor  # |flow|² of each basis function, (channels, H, W)
    prior_diagonal: Tensor


def prior_hurst(method: str, hurst: float) -> float:
    """On divergence-free flows, |∇u|² is the fBm energy with H = 0, and |∇ curl u|² with H = 1."""
    return {"gradient": 0.0, "vorticity": 1.0}.get(method, hurst)


def parameterise(
    method: str, hurst: float, wavelet: str, size: Size, like: Tensor
) -> Parameterisation:
    check_choice(method, METHODS, "method")
    check_hurst(hurst)
    check_dyadic(size, "frame0")
    filters, k2 = (
        orthogonal_filters(wavelet),
        squared_wavenumber(Torus.of(size), like.dtype, like.device),
    )
    if method == "fractional":
        across = 1 - wavevector(Torus.of(size), like.dtype, like.device).square() * power(k2, -1)
        energy = symbol_diagonal(across * power(k2, -hurst - 1), size, filters)
        return Parameterisation(
            FractionalWaveletSynthesis(hurst, wavelet),
            lambda eps: eps.square().sum(1).mean() / 2,
            # One scale for both components keeps the search out of the projector's null space.
            energy.mean(0).expand_as(energy),
            torch.ones_like(energy),
        )
    hurst = prior_hurst(method, hurst)
    operator = method if method in ("split", "connection") else "fourier"
    return Parameterisation(
        DivergenceFreeWaveletSynthesis(wavelet),
        WaveletFBMPrior(hurst, wavelet, operator=operator),
        symbol_diagonal(k2, size, filters)[None],
        symbol_diagonal(k2 ** (hurst + 2), size, filters)[None],
    )


def data_curvature(frame: Tensor) -> float:
    """The mean squared gradient along one axis."""
    return float(gradient(frame).square().mean())


@with_autograd
def wavelet_map(
    frame0: Tensor,
    frame1: Tensor,
    *,
    weight: float = 0.0,
    hurst: float = 1.0,
    method: str = "fourier",
    wavelet: str = "coif5",
    finest_scale: int | None = None,
    smoothing: float = 0.0,
    tolerance: float = 1e-4,
    max_iterations: int = 1000,
) -> Solution:
    r"""Estimate a flow by one of the methods of Héas, Lavancier and Kadri-Harouna.

    It is there to reproduce their paper; for your own images, use `estimate`. The unknowns are the
    flow's wavelet coefficients c, which L-BFGS frees from coarse scales to fine:

    .. math:: \min_c \; \mathrm{DFDLoss}(I_0, I_1, u(c)) + \text{weight} \cdot \mathrm{prior}(c)

    `method` chooses the prior:

    - `"gradient"` and `"vorticity"` penalise the gradient of the velocity and of the vorticity (the
      paper's A and B).
    - `"fractional"` is the fBm prior on white coefficients of fractional wavelets (C).
    - `"fourier"` (D), `"split"` (appendix B) and `"connection"` (E) are those of
      `nn.WaveletFBMPrior`.
    - `"truncated"` has no prior, and relies on `finest_scale`.

    Args:
        frame0, frame1: periodic frames, `(1, C, H, W)`, with powers of two as sizes.
        weight: how much the prior counts. It must be above 0, except for `"truncated"`.
        hurst: the Hurst exponent of the fBm prior.
        method: one of those above.
        wavelet: the name of an orthogonal wavelet of PyWavelets, such as `"haar"` or `"coif5"`.
        finest_scale: the last scale s to estimate, at which 2ˢ wavelets span each axis.
        smoothing: a blur of `frame1`, in pixels. On noisy frames about 0.8 pays, because the
            gradient of the noise traps the search in local minima. On clean ones it only adds a
            bias.
        tolerance: the share of the objective that ten iterations must gain for the search to go on.
        max_iterations: the most iterations at each scale.

    Returns:
        A `solvers.Solution`. Its `value` is the flow from the first frame's pixels, `(1, 2, H, W)`.
    """
    check_frames(frame0, frame1, 2)
    if frame0.ndim != 4 or len(frame0) != 1:
        raise ValueError(f"frame0 must have shape (1, C, H, W), got {tuple(frame0.shape)}")
    if method == "truncated":
        if finest_scale is None or weight:
            raise ValueError("method='truncated' takes a finest_scale, and no weight")
    else:
        check_positive(weight, "weight")
    size, frame0, frame1 = size_of(frame0), widen(frame0), widen(frame1)
    frame1 = gaussian_blur(frame1, smoothing, periodic=True)
    basis = parameterise(method, hurst, wavelet, size, frame0)
    data, shape = DFDLoss(periodic=True), (1, *basis.basis_energy.shape)
    pixels, mean_curvature = size[0] * size[1], data_curvature(frame1) + 1e-12

    # The unknown is the coefficients, followed by the mean flow.
    def flow_of(x: Tensor) -> Tensor:
        return basis.synthesis(x[:-2].view(shape), x[-2:])

    def objective(x: Tensor) -> Tensor:
        value = data(frame0, frame1, flow_of(x))
        return pixels * (value + weight * basis.prior(x[:-2].view(shape)) if weight else value)

    diagonal = mean_curvature * basis.basis_energy + weight * basis.prior_diagonal
    diagonal[:, 0, 0] = torch.inf  # the constant has no curl
    curvature = torch.cat([diagonal.flatten(), diagonal.new_full((2,), mean_curvature * pixels)])
    scales = scale_index(size, frame0.device).expand(shape).flatten()
    solution = lbfgs_by_scales(
        objective,
        torch.zeros_like(curvature),
        torch.cat([scales, scales.new_zeros(2)]),
        curvature=curvature,
        finest=finest_scale,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    return solution._replace(value=flow_of(solution.value))
