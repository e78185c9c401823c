"""The fractional Brownian priors."""

import math
from collections.abc import Sequence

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
    is_map,
    per_sample,
)
from ..core.precision import full_precision, keeps_type, widen
from ..core.shapes import corner, sample_mean, size_of
from ..core.tracing import possibly
from ..ops.grids.domain import Domain, Periodic, Spacing
from ..ops.spectral.power_law import Scales, check_scales, in_units_of
from ..ops.spectral.whittle import negative_log_likelihood
from ..priors.fbm_energy import flow_energy
from ..priors.fbm_gaussian import FBMGaussian, Method, mean_variance, run
from ..priors.sampling import as_size, enclose, mirrored, white_noise
from .base import Loss

LEARNABLE = ("hurst", "amplitude")

Value = float | Tensor | None


def _split(amplitude: float | Tensor, field: Tensor) -> tuple[float | Tensor, Tensor | None]:
    """One amplitude a sample, and for a map the weights at each pixel that make up the rest."""
    if not (isinstance(amplitude, Tensor) and is_map(amplitude, field)):
        return amplitude, None
    logs = as_pixel_weights(amplitude, widen(field[:, :0]), "amplitude").log()
    mean = sample_mean(logs)
    return mean.exp(), (2 * (mean - logs)).exp()


def _in_cells(
    amplitude: float | Tensor, hurst: float | Tensor, domain: Domain, like: Tensor
) -> Tensor:
    """Each sample's amplitude on cells of unit volume, which self-similarity gives."""
    amplitude = per_sample(amplitude, like, "amplitude")
    return (
        amplitude
        if domain.unit == 1
        else amplitude * domain.unit ** per_sample(hurst, like, "hurst")
    )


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

    @property
    def _charge(self) -> float | None:
        """A flow's `divergence_weight`. Other fields have none."""
        return None

    def _settings(
        self, field: Tensor, hurst: Value, amplitude: Value
    ) -> tuple[float | Tensor, float | Tensor, Tensor | None]:
        """H and what `_split` makes of the amplitude: as given, or else the layer's own."""
        self._check(field)
        if hurst is not None:
            check_hurst(hurst)
        if amplitude is not None:
            check_positive(amplitude, "amplitude")
        parts = _split(self.amplitude if amplitude is None else amplitude, field)
        return self.hurst if hurst is None else hurst, *parts

    def _costs(self, field: Tensor, hurst: Value, amplitude: Value, normalised: bool) -> Tensor:
        """One for each sample."""
        hurst, amplitude, local = self._settings(field, hurst, amplitude)
        domain = self._domain(field)
        scales = in_units_of(domain.unit, self.scales)
        energy, log_determinant, share = flow_energy(
            field, hurst, domain.in_cells(), scales, local, self._charge
        )
        amplitude = _in_cells(amplitude, hurst, domain, energy)
        if normalised:
            channels = field.shape[1] - (self._charge is not None)  # that are independent
            sums = 2 * energy, -channels * log_determinant, channels * share
            return negative_log_likelihood(*sums, amplitude.square())
        return energy / (amplitude * math.sqrt(domain.cell_volume)).square()

    def _evaluate(self, field: Tensor, hurst: Value, amplitude: Value, normalised: bool) -> Tensor:
        return self.reduce(self._costs(field, hurst, amplitude, normalised))

    @keeps_type
    @full_precision
    def _as_gaussian(
        self,
        field: Tensor,
        hurst: Value,
        amplitude: Value,
        method: Method,
        domain: Domain | None = None,
        weight: float | Tensor = 1.0,
    ) -> Tensor:
        """`method(gaussian, field, amplitude, weight)`, for the prior at unit amplitude."""
        hurst, amplitude, local = self._settings(field, hurst, amplitude)
        if min(size_of(field)) < 2:
            raise ValueError(f"a field needs 2 or more cells a side, got {size_of(field)}")
        domain = domain or self._domain(field)
        sigma = _in_cells(amplitude, hurst, domain, field)
        scales = in_units_of(domain.unit, self.scales)
        prior = FBMGaussian(
            per_sample(hurst, field, "hurst"), domain.in_cells(), scales, self._charge
        )
        return run(method, prior, local, field, sigma, per_sample(weight, field, "weight"))

    def colour(self, noise: Tensor, hurst: Value = None, *, amplitude: Value = None) -> Tensor:
        """Turn white noise into a draw from the prior. That of a flow is divergence-free.

        It undoes `whiten`, but for what costs nothing: the mean, and at open borders the low
        polynomials. Open borders or an amplitude map make it an iterative solve.

        Args:
            noise: standard normal numbers, `(B, C, *size)` like a field.
            hurst: a value to use in place of the layer's own: one number, or one per sample.
            amplitude: the same for the amplitude, which may also be a map.

        Returns:
            The field, `(B, C, *size)`.
        """
        return self._as_gaussian(noise, hurst, amplitude, lambda p, x, s, _: s * p.colour(x))

    def whiten(self, field: Tensor, hurst: Value = None, *, amplitude: Value = None) -> Tensor:
        """Filter a field so that a draw from the prior becomes white noise.

        Half the result's squared length, as a mean over the pixels, is the `energy` times a cell's
        volume.

        Args:
            field: `(B, C, *size)`.
            hurst: a value to use in place of the layer's own: one number, or one per sample.
            amplitude: the same for the amplitude, which may also be a map.

        Returns:
            `(B, C, *size)`.
        """
        return self._as_gaussian(field, hurst, amplitude, lambda p, x, s, _: p.whiten(x / s))

    def prox(
        self,
        x: Tensor,
        weight: float | Tensor = 1.0,
        hurst: Value = None,
        *,
        amplitude: Value = None,
    ) -> Tensor:
        r"""The proximal map: the smoothest field near `x`, as solvers of inverse problems need it.

        .. math::
            \arg\min_u \; \text{weight} \cdot \mathrm{prior}(u)
            + \tfrac12 \operatorname{mean} |u - x|^2

        It is the prior's best denoiser if the weight is the variance of a white noise. With a
        `spacing`, multiply that by a cell's volume, unless the prior learns: its call is then
        per cell already.

        Args:
            x: `(B, C, *size)`.
            weight: 0 or more: one number, or one per sample. Gradients reach it too.
            hurst: a value to use in place of the layer's own: one number, or one per sample.
            amplitude: the same for the amplitude, which may also be a map.

        Returns:
            The field, `(B, C, *size)`.
        """
        self._check(x)
        if not possibly(torch.as_tensor((weight >= 0) & (weight < math.inf)).all()):
            raise ValueError(f"weight must be a finite number, 0 or more, got {weight}")
        weight = weight if self.learn else weight / self._domain(x).cell_volume  # as in `forward`
        return self._as_gaussian(
            x, hurst, amplitude, lambda p, x, s, w: p.prox(x, w / s.square()), weight=weight
        )

    def log_prob(self, field: Tensor, hurst: Value = None, *, amplitude: Value = None) -> Tensor:
        """Each sample's log-density: `negative_log_likelihood`, negated and summed over pixels.

        At open borders or under an amplitude map, its normalising constant is approximate.

        Args:
            field: `(B, C, *size)`.
            hurst: a value to use in place of the layer's own: one number, or one per sample.
            amplitude: the same for the amplitude, which may also be a map.

        Returns:
            `(B,)`, in nats, whatever the `reduction`.
        """
        return -self._costs(field, hurst, amplitude, normalised=True) * math.prod(size_of(field))

    def sample(
        self,
        size: int | Sequence[int],
        batch: int = 1,
        generator: torch.Generator | None = None,
        *,
        unit_variance: bool = False,
        hurst: Value = None,
        amplitude: Value = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> Tensor:
        """Draw from the prior, with gradients towards H and the amplitude.

        On a torus it is `colour` of new noise. An axis that is not periodic is cut from one twice
        as long, as in `sample_fbm`. That is quick, and gives the draw a mean and trends of its own.

        Args:
            size: the side of a square, `(H, W)` or `(D, H, W)`.
            batch: how many samples to draw.
            generator: the source of random numbers; torch's global one by default.
            unit_variance: whether to scale the prior so that its variance is 1, on average over the
                components and the pixels. Under an amplitude map that holds only roughly.
            hurst: a value to use in place of the layer's own: one number, or one per sample.
            amplitude: the same for the amplitude, which may also be a map.
            dtype: the result's type; by default that of the layer's tensors, or else torch's.
            device: where the result is placed; by default with the layer's tensors.

        Returns:
            `(batch, d, *size)` for a flow, and `(batch, 1, *size)` for a scalar field.
        """
        size, amplitude = as_size(size), self.amplitude if amplitude is None else amplitude
        for own in (self.hurst if hurst is None else hurst, amplitude):
            if isinstance(own, Tensor) and own.is_floating_point():
                dtype, device = dtype or widen(own).dtype, device or own.device
        period, torus = enclose(size, self.periodic, self.spacing)
        channels = 1 if self._charge is None else None
        noise = white_noise(period, batch, channels, generator, dtype, device)
        strength: Tensor | float = 1.0
        if (local := _split(amplitude, noise[corner(size)])[1]) is not None:
            strength = sample_mean(1 / local)
            amplitude = mirrored(
                as_pixel_weights(torch.as_tensor(amplitude), widen(noise[corner(size)])), period
            )

        def draw(prior: FBMGaussian, noise: Tensor, sigma: Tensor, strength: Tensor) -> Tensor:
            scale = (strength * mean_variance(prior, noise)).rsqrt() if unit_variance else sigma
            return scale * prior.colour(noise)

        return self._as_gaussian(noise, hurst, amplitude, draw, torus, strength)[
            corner(size)
        ].contiguous()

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

    @property
    def _charge(self) -> float | None:
        return self.divergence_weight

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
