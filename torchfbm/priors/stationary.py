"""The fBm prior on a torus, in the form that the Gauss-Newton solver takes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cache import cached
from ..ops.fourier import filter_field
from ..ops.grid import Torus
from ..ops.helmholtz import helmholtz_filter
from ..ops.wavenumbers import below_nyquist, squared_wavenumber


@cached
def _log_k2(torus: Torus, dtype: torch.dtype, device: torch.device) -> Tensor:
    return squared_wavenumber(torus, dtype, device).clamp_min(1e-30).log()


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
        like = self.weight.dtype, self.weight.device
        # Where nothing is resampled, the Nyquist planes can stay.
        kept = 1 if torus.shape == torus.period else below_nyquist(torus.shape, torus.shape, *like)
        precision = self.precision(torus)
        if self.divergent_share is None:
            return partial(filter_field, symbol=gain(precision, 1.0), periodic=True)
        ratio = (len(torus.shape) - 1) * self.divergent_share / (1 - self.divergent_share)
        return helmholtz_filter(kept * gain(precision, 1.0), kept * gain(precision, ratio), torus)

    def resolvent(self, level: Tensor, torus: Torus) -> Callable[[Tensor], Tensor]:
        """(R + level · I)⁻¹, where R is the prior's precision."""
        return self.filter(lambda precision, ratio: ratio / (precision + ratio * level), torus)
