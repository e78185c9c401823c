"""The fractional Brownian priors."""

import math

import torch
from torch import Tensor, nn

from ..core.checks import (
    MAX_HURST,
    as_pixel_weights,
    check_choice,
    check_field,
    check_flow,
    check_hurst,
    check_positive,
    per_sample,
)
from ..core.precision import widen
from ..core.shapes import sample_mean
from ..ops.grids.domain import Domain, Periodic, Spacing
from ..ops.spectral.power_law import Scales, check_scales, in_units_of
from ..ops.spectral.whittle import negative_log_likelihood
from ..priors.fbm_energy import divergent_energy, fbm_terms
from .base import Loss

LEARNABLE = ("hurst", "amplitude")

Value = float | Tensor | None


def _split(amplitude: float | Tensor, field: Tensor) -> tuple[float | Tensor, Tensor | None]:
    """One amplitude a sample, and for a map the weights at each pixel that make up the rest."""
    if not isinstance(amplitude, Tensor) or amplitude.ndim < 2:
        return amplitude, None
    ndim = field.ndim - 2
    is_map = amplitude.ndim >= ndim and amplitude.shape[-ndim:] == field.shape[2:]
    if not is_map and amplitude.numel() in (1, field.shape[0]):
        return amplitude, None
    logs = as_pixel_weights(amplitude, widen(field[:, :0]), "amplitude").log()
    mean = sample_mean(logs)
    return mean.exp(), (2 * (mean - logs)).exp()


class ScalarFBMPrior(Loss):
    r"""The fractional Brownian prior for any field, as a loss that penalises roughness.

    .. math:: \frac{1}{2 \sigma^2} \operatorname{mean} \big| (-\Delta)^{(2H + d)/4} f \big|^2

    The channels are summed. Up to a constant, it is the negative log-density per pixel of a
    Gaussian field with the spectrum :math:`\sigma^2 |k|^{-(2H + d)}`.

    Args:
        hurst: the Hurst exponent H, from 0 (rough) to 3 (smooth): one number, or one per sample.
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z. Other borders
            cost nothing, and nor do the low polynomials across them that the filter removes.
        spacing: the cell size: one number, or one per axis. k is then per unit length, and the
            energy of a smooth field is the same on any grid that resolves it.
        amplitude: σ, the strength of the field: one number, one per sample, or a map of shape
            `(*size)` or `(B, *size)`, such as `estimate` returns. A map divides the filtered field
            at each pixel.
        learn: which of `"hurst"` and `"amplitude"` become parameters; True for both. The loss is
            then `negative_log_likelihood`, since the energy alone would drive them to their limits.
        scales: the shortest and the longest wavelength over which the power law holds, in pixels or
            the unit of `spacing`. Waves outside that range cost nothing.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` to keep each sample's value.
    """

    log_cell: Tensor

    def __init__(
        self,
        hurst: float | Tensor,
        periodic: Periodic = False,
        *,
        spacing: Spacing = None,
        amplitude: float | Tensor = 1.0,
        learn: bool | str | tuple[str, ...] = False,
        scales: Scales | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__(reduction)
        check_hurst(hurst)
        check_positive(amplitude, "amplitude")
        check_scales(scales)
        if isinstance(learn, bool):
            learn = LEARNABLE if learn else ()
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        for name in self.learn:
            check_choice(name, LEARNABLE, "learn")
        self._place(periodic, spacing)
        self.scales = scales
        self._hurst: float | Tensor
        self._amplitude: float | Tensor
        for name, value in zip(LEARNABLE, (hurst, amplitude), strict=True):
            if name in self.learn:
                continue
            if isinstance(value, Tensor) and not value.requires_grad:
                self.register_buffer(f"_{name}", value)
            else:
                setattr(self, f"_{name}", value)
        if "hurst" in self.learn:
            share = torch.as_tensor(hurst / MAX_HURST).detach()
            self.hurst_logit = nn.Parameter(share.logit(eps=0.005))
        if "amplitude" in self.learn:
            log_amplitude = torch.as_tensor(amplitude).detach().log()
            if "hurst" in self.learn and spacing is not None:
                # It is learnt at the scale of a cell. Far from there, H would drag it along.
                self.register_buffer("log_cell", torch.as_tensor(self.spacing).log().mean())
                log_amplitude = log_amplitude + (self.hurst * self.log_cell).detach()
            self.log_amplitude = nn.Parameter(log_amplitude)

    @property
    def hurst(self) -> float | Tensor:
        """The Hurst exponent, as given or as learnt so far."""
        if "hurst" not in self.learn:
            return self._hurst
        return MAX_HURST * widen(self.hurst_logit).sigmoid()

    @property
    def amplitude(self) -> float | Tensor:
        """The amplitude σ, as given or as learnt so far."""
        if "amplitude" not in self.learn:
            return self._amplitude
        shift = self.hurst * self.log_cell if hasattr(self, "log_cell") else 0
        return (widen(self.log_amplitude) - shift).exp()

    def extra_repr(self) -> str:
        return f"hurst={self.hurst}, {super().extra_repr()}"

    def _check(self, field: Tensor) -> None:
        check_field(field)

    def _terms(
        self,
        field: Tensor,
        hurst: float | Tensor,
        cells: Domain,
        scales: Scales | None,
        local: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor, int]:
        """What `fbm_terms` returns, and the number of independent channels."""
        return *fbm_terms(field, hurst, cells, scales, local), field.shape[1]

    def _evaluate(self, field: Tensor, hurst: Value, amplitude: Value, normalised: bool) -> Tensor:
        self._check(field)
        if hurst is not None:
            check_hurst(hurst)
        if amplitude is not None:
            check_positive(amplitude, "amplitude")
        amplitude, local = _split(self.amplitude if amplitude is None else amplitude, field)
        hurst, domain = self.hurst if hurst is None else hurst, self._domain(field)
        energy, log_determinant, share, channels = self._terms(
            field, hurst, domain.in_cells(), in_units_of(domain.unit, self.scales), local
        )
        amplitude = per_sample(amplitude, energy, "amplitude")
        if domain.unit != 1:  # self-similarity turns a change of unit into one of amplitude
            amplitude = amplitude * domain.unit ** per_sample(hurst, energy, "hurst")
        if normalised:
            sums = 2 * energy, -channels * log_determinant, channels * share
            return self.reduce(negative_log_likelihood(*sums, amplitude.square()))
        return self.reduce(energy / (amplitude * math.sqrt(domain.cell_volume)).square())

    def energy(self, field: Tensor, hurst: Value = None, *, amplitude: Value = None) -> Tensor:
        """The formula above, whether or not anything is learnt.

        Args:
            field: `(B, C, *size)`.
            hurst: a value to use in place of the layer's own: one number, or one per sample.
            amplitude: the same for the amplitude, which may also be a map, `(*size)` or
                `(B, *size)`.

        Returns:
            One number, or `(B,)` with `reduction="none"`.
        """
        return self._evaluate(field, hurst, amplitude, normalised=False)

    def negative_log_likelihood(
        self, field: Tensor, hurst: Value = None, *, amplitude: Value = None
    ) -> Tensor:
        """The energy of one cell plus the Gaussian's log-determinant, in nats per pixel.

        Args:
            field: `(B, C, *size)`.
            hurst: a value to use in place of the layer's own: one number, or one per sample.
            amplitude: the same for the amplitude, which may also be a map, `(*size)` or
                `(B, *size)`.

        Returns:
            One number, or `(B,)` with `reduction="none"`.
        """
        return self._evaluate(field, hurst, amplitude, normalised=True)

    def forward(self, field: Tensor, hurst: Value = None, *, amplitude: Value = None) -> Tensor:
        """The `energy`, or the `negative_log_likelihood` if anything is learnt.

        Args:
            field: `(B, C, *size)`.
            hurst: a value to use in place of the layer's own: one number, or one per sample.
            amplitude: the same for the amplitude, which may also be a map, `(*size)` or
                `(B, *size)`.

        Returns:
            One number, or `(B,)` with `reduction="none"`.
        """
        return self._evaluate(field, hurst, amplitude, normalised=bool(self.learn))


class FBMPrior(ScalarFBMPrior):
    r"""The fractional Brownian prior for a flow, as a loss that penalises roughness.

    .. math:: \frac{1}{2 \sigma^2} \operatorname{mean} \big| (-\Delta)^{(2H + d)/4} u \big|^2

    In a plane, H = 0 penalises the flow's gradient, H = 1 its second derivatives, and other values
    lie between or beyond. The likelihood is that of a divergence-free field with the spectrum
    :math:`\sigma^2 |k|^{-(2H + d)}`, which has d - 1 degrees of freedom a pixel.

    Args:
        hurst: the Hurst exponent H, from 0 (rough) to 3 (smooth): one number, or one per sample.
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z. Other borders
            cost nothing, and nor do the low polynomials across them that the filter removes.
        spacing: the cell size: one number, or one per axis. k is then per unit length, and the
            energy of a smooth field is the same on any grid that resolves it.
        amplitude: σ, the strength of the field: one number, one per sample, or a map of shape
            `(*size)` or `(B, *size)`, such as `estimate` returns. A map divides the filtered field
            at each pixel.
        learn: which of `"hurst"` and `"amplitude"` become parameters; True for both. The loss is
            then `negative_log_likelihood`, since the energy alone would drive them to their limits.
        scales: the shortest and the longest wavelength over which the power law holds, in pixels or
            the unit of `spacing`. Waves outside that range cost nothing.
        divergence_weight: how many times as much the divergent part costs as the rest; at least 1.
            Unless all axes are periodic, that charge uses central differences, and fades below 4
            cells a wave.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` to keep each sample's value.

    Example:
        >>> import torch
        >>> from torchfbm import nn, sample_fbm
        >>> prior, flow = nn.FBMPrior(hurst=1.0), sample_fbm(64, hurst=1.0)
        >>> bool(prior(flow + torch.randn_like(flow)) > 10 * prior(flow))  # noise is unlikely
        True
    """

    def __init__(
        self,
        hurst: float | Tensor,
        periodic: Periodic = False,
        *,
        spacing: Spacing = None,
        amplitude: float | Tensor = 1.0,
        learn: bool | str | tuple[str, ...] = False,
        scales: Scales | None = None,
        divergence_weight: float = 1.0,
        reduction: str = "mean",
    ) -> None:
        super().__init__(
            hurst,
            periodic,
            spacing=spacing,
            amplitude=amplitude,
            learn=learn,
            scales=scales,
            reduction=reduction,
        )
        if not 1 <= divergence_weight < math.inf:
            raise ValueError(
                f"divergence_weight must be at least 1, got {divergence_weight}; "
                "below that, a network would hide its errors in the divergent part"
            )
        self.divergence_weight = divergence_weight

    def _check(self, field: Tensor) -> None:
        check_flow(field)

    def _terms(
        self,
        field: Tensor,
        hurst: float | Tensor,
        cells: Domain,
        scales: Scales | None,
        local: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor, int]:
        energy, log_determinant, share = fbm_terms(field, hurst, cells, scales, local)
        if self.divergence_weight > 1:
            extra = divergent_energy(field, hurst, cells, scales, local)
            energy = energy + (self.divergence_weight - 1) * extra
        return energy, log_determinant, share, field.shape[1] - 1

    def forward(self, flow: Tensor, hurst: Value = None, *, amplitude: Value = None) -> Tensor:
        """The `energy`, or the `negative_log_likelihood` if anything is learnt.

        Args:
            flow: `(B, d, *size)`.
            hurst: a value to use in place of the layer's own: one number, or one per sample.
            amplitude: the same for the amplitude, which may also be a map, `(*size)` or
                `(B, *size)`.

        Returns:
            One number, or `(B,)` with `reduction="none"`.
        """
        return super().forward(flow, hurst, amplitude=amplitude)
