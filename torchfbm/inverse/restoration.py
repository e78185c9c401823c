"""Denoising, deblurring and gap filling under an fBm prior."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.arrays import as_tensor
from ..core.autograd import with_autograd
from ..core.checks import check_finite, check_flow, check_hurst, check_positive
from ..core.precision import as_double
from ..core.shapes import Size, axes_of, corner, size_of
from ..images.frames import MIN_SIZE
from ..ops.grids.borders import pad_to
from ..ops.grids.domain import one_flag
from ..ops.grids.torus import Torus
from ..ops.spectral.filters import gaussian
from ..ops.spectral.fourier import filter_field, mode_wavenumbers
from ..ops.spectral.helmholtz import helmholtz_filter
from ..ops.spectral.periodogram import windowed_periodogram
from ..ops.spectral.wavenumbers import squared_wavenumber
from ..ops.spectral.whittle import Spectrum, fit_spectrum
from ..priors.fbm import FractionalBrownian
from ..solvers.cg import Operator
from .gappy_fit import fit_known_pixels
from .gaps import fill_gaps, known_pixels
from .pixel_blocks import Pixels


@dataclass(frozen=True, kw_only=True)
class Restoration:
    r"""What `restore` returns: the field, and the model behind it.

    For a batch, the numbers and `converged` are tensors of shape `(B,)`.

    Attributes:
        field: the restored field, shaped like the input.
        hurst: its Hurst exponent H.
        amplitude: σ in its spectrum :math:`\sigma^2 |k|^{-(2H + d)}`, in the input's unit.
        noise: the standard deviation of the noise, in the same unit.
        converged: whether the data settled the fit and the solver met its tolerance. If not, a
            warning says why.
    """

    field: Tensor
    hurst: float | Tensor
    amplitude: float | Tensor
    noise: float | Tensor
    converged: bool | Tensor


def _transfer(blur: float | Tensor, size: Size, like: Tensor) -> Tensor:
    """The spectrum of a Gaussian of this width, or of a kernel centred on index n // 2."""
    if not isinstance(blur, Tensor):
        return gaussian(squared_wavenumber(Torus.of(size), like.dtype, like.device), blur)
    centre = [-(n // 2) for n in blur.shape]
    return torch.fft.rfftn(
        pad_to(blur.to(like.device).to(like.dtype)[None, None], size)[0, 0].roll(
            centre, axes_of(like)
        )
    )


class _Problem:
    """One sample on a torus, which its data cover in part."""

    def __init__(
        self, observed: Tensor, known: Tensor, blur: float | Tensor, free: bool, periodic: bool
    ) -> None:
        self.size, self.free, self.periodic = size_of(observed), free, periodic
        self.torus = Torus.around(self.size, periodic)
        period = self.torus.period
        self.observed, self.known = pad_to(observed, period), pad_to(known, period)
        self.transfer = _transfer(blur, period, observed)
        self.own_gain = _transfer(blur, self.size, observed).abs().square()

    def filter(self, spectrum: Spectrum, gain: Callable[[Tensor], Tensor]) -> Operator:
        """The operator with the symbol gain(precision), in units of the noise's precision."""
        weight = (spectrum.noise / spectrum.amplitude) ** 2
        prior = FractionalBrownian(hurst=spectrum.hurst, weight=weight, divergent_share=0.0)
        if self.free:
            symbols = prior.symbols(lambda r, ratio: ratio * gain(r), self.torus, self.observed)
            return helmholtz_filter(*symbols, self.torus)
        symbol = gain(prior.precision(mode_wavenumbers(self.observed, True)))
        return partial(filter_field, symbol=symbol, borders=True)

    def fit(self, hurst: float | None, noise: float | None) -> tuple[Spectrum, str | None]:
        """The most probable spectrum, and why the data do not settle it, if they do not."""
        observed, known = (x[corner(self.size)] for x in (self.observed, self.known))
        if not known.all():
            gain = self.transfer.abs().square()
            pixels = Pixels(observed[0], known[0], self.torus, gain, self.free)
            return fit_known_pixels(pixels, hurst, noise)
        share = 1 - 1 / len(self.size) if self.free else 1.0
        modes = windowed_periodogram(observed, share * self.own_gain, self.periodic)
        return fit_spectrum(modes, len(self.size), hurst, noise), None

    def solve(self, spectrum: Spectrum) -> tuple[Tensor, bool]:
        transfer, gain = self.transfer, self.transfer.abs().square()

        def resolvent(shift: Tensor) -> Operator:
            return self.filter(spectrum, lambda precision: gain / (precision + shift * gain))

        filled = fill_gaps(self.observed, self.known, resolvent)
        wiener = self.filter(spectrum, lambda precision: transfer.conj() / (precision + gain))
        return wiener(filled.value)[corner(self.size)], bool(filled.converged)


def _as_blur(blur: Any, size: Size) -> float | Tensor:
    kernel = as_tensor(0.0 if blur is None else blur, "blur")
    check_finite(kernel, "blur", "give a width in pixels, or a kernel")
    if kernel.ndim == 0 and kernel >= 0:
        return float(kernel)
    fits = kernel.ndim == len(size) and all(a <= b for a, b in zip(kernel.shape, size, strict=True))
    if not fits or abs(float(kernel.sum()) - 1) > 1e-3:
        raise ValueError(
            f"blur must be a width of 0 or more pixels, or a kernel within {size} that sums to 1; "
            f"got shape {tuple(kernel.shape)} and sum {float(kernel.sum()):.3g}"
        )
    return kernel


def _notes(cause: str | None, solved: bool, counts: list[float]) -> Iterator[str]:
    """What is doubtful about a sample, whose channels have these `counts` of known pixels."""
    if cause:
        yield (
            f"the data do not settle restore's fit of the prior and the noise: {cause}. Give more "
            "pixels, or hurst and noise"
        )
    if not solved:
        yield "restore did not converge inside the gaps; try a larger noise"
    for channel, count in enumerate(counts):
        if not count:
            name, axis = "uvw"[channel], "xyz"[channel]
            yield (
                f"{name} (channel {channel}) has no known pixel, so it follows from "
                f"incompressibility. That cannot tell its mean, which is set to 0, nor any part of "
                f"it that is constant along {axis}"
            )


@with_autograd
@torch.no_grad()
def restore(
    observed: Any,
    *,
    mask: Any = None,
    blur: Any = None,
    hurst: float | None = None,
    noise: float | None = None,
    divergence_free: bool | None = None,
    periodic: bool = False,
    volume: bool = False,
) -> Restoration:
    r"""Denoise, deblur and fill the gaps of a field, under a fractional Brownian prior.

    For the data y, the blur K and the noise s, the result minimises

    .. math::
        \frac{1}{2 s^2} \sum_{\text{known } x} (K f - y)^2
        + \frac{1}{2 \sigma^2} \sum_x \big| (-\Delta)^{(2H + d)/4} f \big|^2

    For a flow, f ranges over divergence-free fields only. The amplitude σ is fitted to the data,
    and so are H and s unless they are given.

    Gaps may differ between channels. A flow's component that is missing, in places or wholly,
    follows from the others as far as incompressibility tells it.

    Args:
        observed: a tensor or array, `(H, W)`, `(C, H, W)` or `(B, C, H, W)`. NaN marks a gap.
        mask: `(H, W)`, or one per sample; True or non-zero on the pixels to use.
        blur: the standard deviation in pixels of a Gaussian blur, or the kernel itself.
        hurst: the field's Hurst exponent; fitted if None.
        noise: the standard deviation of the white noise; fitted if None.
        divergence_free: whether the channels are an incompressible flow. By default they are if
            there is one for each axis.
        periodic: whether the field wraps round.
        volume: whether it has `(D, H, W)` in place of `(H, W)`.

    Returns:
        A `Restoration`, whose `field` is shaped like `observed`.

    Example:
        >>> import torch, torchfbm
        >>> truth = torchfbm.sample_scalar_fbm(64, hurst=1.0)[0, 0]
        >>> result = torchfbm.restore(truth + torch.randn(64, 64), periodic=True)
        >>> round(result.noise), bool((result.field - truth).std() < 0.5)
        (1, True)
    """
    given, ndim = as_tensor(observed, "observed"), 3 if volume else 2
    if (
        not ndim <= given.ndim <= ndim + 2
        or min(given.shape[-ndim:]) < MIN_SIZE
        or not given.numel()
    ):
        raise ValueError(
            f"observed must end in {ndim} axes of at least {MIN_SIZE} pixels, after optional batch "
            f"and channel axes; got {tuple(given.shape)}"
        )
    batch = as_double(given[(None,) * (ndim + 2 - given.ndim)])
    periodic = one_flag(periodic, "restore")
    free = batch.shape[1] == ndim if divergence_free is None else divergence_free
    if free:
        check_flow(batch, "observed")
    if hurst is not None:
        check_hurst(hurst)
    if noise is not None:
        check_positive(noise, "noise")
    kernel = _as_blur(blur, size_of(batch))
    known = known_pixels(batch, None if mask is None else as_tensor(mask, "mask"), free)
    fields, models = [], []
    for index, seen in enumerate(known.split(1)):
        sample, axes = torch.where(seen > 0, batch[index], 0), axes_of(seen)
        counts = seen.sum(axes, keepdim=True)
        mean = sample.sum(axes, keepdim=True) / counts.clamp_min(1)
        scale = float(((sample - mean) * seen).abs().max()) or 1.0
        problem = _Problem((sample - mean) * seen / scale, seen, kernel, free, periodic)
        spectrum, cause = problem.fit(hurst, noise and noise / scale)
        field, solved = problem.solve(spectrum)
        field = field - (counts == 0) * field.mean(axes, keepdim=True)
        for note in _notes(cause, solved, counts.flatten().tolist()):
            warnings.warn(f"sample {index}: {note}" if len(batch) > 1 else note, stacklevel=3)
        converged = solved and not cause
        fields.append(field * scale + mean)
        models.append(
            (spectrum.hurst, spectrum.amplitude * scale, noise or spectrum.noise * scale, converged)
        )
    batched = given.ndim == ndim + 2
    columns = [
        torch.tensor(column) if batched else column[0] for column in zip(*models, strict=True)
    ]
    return Restoration(
        field=torch.cat(fields).reshape(given.shape).to(given.dtype).to(given.device),
        **dict(zip(("hurst", "amplitude", "noise", "converged"), columns, strict=True)),
    )
