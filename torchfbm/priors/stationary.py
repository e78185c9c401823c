"""The fBm prior on a torus, in the form that the Gauss-Newton solver takes."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.shapes import combine
from ..ops.fourier import from_fourier, to_fourier
from ..ops.grid import Torus, modes, unit_wavevector


@cached
def _log_k2(torus: Torus, dtype: torch.dtype, device: torch.device) -> Tensor:
    return modes(torus, dtype, device).k2.clamp_min(1e-30).log()


class TorusPrior(NamedTuple):
    """The precision weight · |k|^(2H+d), each parameter shaped (B, 1, ...). The mean is free.

    For a flow, `divergent_share` is the part of the variance that is not divergence-free;
    for independent channels it is None.
    """

    hurst: Tensor
    weight: Tensor
    divergent_share: Tensor | None = None

    def precision(self, torus: Torus) -> Tensor:
        log_k2 = _log_k2(torus, self.weight.dtype, self.weight.device)
        exponent = torch.addcmul(self.weight.log(), self.hurst + log_k2.ndim / 2, log_k2)
        return exponent.clamp(-60, 60).exp()

    def filter(
        self, gain: Callable[[Tensor, Tensor | float], Tensor], torus: Torus
    ) -> Callable[[Tensor], Tensor]:
        """The operator with the symbol gain(precision, ratio) on each part of a field.

        `ratio` is the variance of that part's modes over that of the divergence-free ones.
        """
        _, direction, kept = modes(torus, self.weight.dtype, self.weight.device)
        if torus.shape == torus.period:  # nothing is resampled, so the Nyquist planes can stay
            direction = unit_wavevector(torus.shape, kept.dtype, kept.device)
            kept = torch.ones_like(kept)
        precision = self.precision(torus)
        if self.divergent_share is None:
            symbol = gain(precision, 1.0)
            return lambda field: from_fourier(to_fourier(field) * symbol, torus.shape)
        ratio = (len(direction) - 1) * self.divergent_share / (1 - self.divergent_share)
        across = (kept * gain(precision, 1.0)).to(direction.dtype)
        change = (kept * gain(precision, ratio) - across) * direction
        components = direction.unbind()

        def apply(flow: Tensor) -> Tensor:
            spectrum = to_fourier(flow)
            along = combine(spectrum, components)
            return from_fourier((spectrum * across).addcmul_(along, change), torus.shape)

        return apply

    def resolvent(self, level: Tensor, torus: Torus) -> Callable[[Tensor], Tensor]:
        """(R + level · I)⁻¹, where R is the prior's precision."""
        return self.filter(lambda precision, ratio: ratio / (precision + ratio * level), torus)
