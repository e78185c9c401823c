"""A filter of a plane flow whose gain in each octave varies from place to place."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.shapes import combine
from ..grids.torus import Torus
from .fourier import from_fourier, to_fourier
from .octaves import Octave, octaves
from .wavenumbers import unit_wavevector


@cached
def _plane_parts(torus: Torus, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The symbols from a flow to its curl and divergence, each over |k|.

    They form a symmetric matrix, whose two columns share their memory. Its adjoint is its negative.
    """
    x, y = 1j * unit_wavevector(torus, dtype, device)
    entries = torch.stack([-y, x, y])
    return entries[:2], entries[1:]


def to_parts(flow: Tensor, torus: Torus, count: int) -> tuple[Tensor, Tensor]:
    """The spectra of a flow's first `count` parts, across k and then along it; and its mean's."""
    spectrum = to_fourier(flow)
    columns = [column[:count] for column in _plane_parts(torus, flow.dtype, flow.device)]
    return combine(spectrum, columns), spectrum[..., 0, 0].clone()


@dataclass(frozen=True)
class OctaveFilter:
    """symbol + Σ Bᵀ gain B, over the splits B into octaves, on each part of a flow but its mean.

    `symbol` is (B, parts, ...); a part that it leaves out is removed. Each of `gains`, from the
    lowest octave up, is (B, parts, *that octave's cells), for as many parts as have any.
    """

    torus: Torus
    symbol: Tensor
    gains: tuple[Tensor, ...]
    mean_gain: Tensor | float = 1.0  # (B, 1)

    def scaled(self, factor: Tensor) -> "OctaveFilter":
        """The filter times one `factor` a sample, (B, 1, 1, 1)."""
        gains = tuple(gain * factor for gain in self.gains)
        return OctaveFilter(
            self.torus, self.symbol * factor, gains, self.mean_gain * factor[..., 0, 0]
        )

    @cached_property
    def bank(self) -> tuple[Octave, ...]:
        return octaves(self.torus, self.symbol.dtype, self.symbol.device)[: len(self.gains)]

    @cached_property
    def _columns(self) -> tuple[Tensor, Tensor]:
        return _plane_parts(self.torus, self.symbol.dtype, self.symbol.device)

    @cached_property
    def _complex_symbol(self) -> Tensor:
        return torch.complex(self.symbol, torch.zeros_like(self.symbol))

    def _to_flow(self, parts: Tensor, mean: Tensor | float) -> Tensor:
        spectrum = combine(parts.neg_(), self._columns[: parts.shape[1]])
        spectrum[..., 0, 0] = mean
        return from_fourier(spectrum, self.torus.shape)

    def __call__(self, flow: Tensor) -> Tensor:
        parts, mean = to_parts(flow, self.torus, self.symbol.shape[1])
        kept = parts * self._complex_symbol
        parts = parts.expand_as(kept)
        for octave, gain in zip(self.bank, self.gains, strict=True):
            some = slice(gain.shape[1])
            octave.merge(octave.split(parts[:, some]) * gain, kept[:, some])
        return self._to_flow(kept, mean * self.mean_gain)

    def draw(self, white: Callable[[Torus], Tensor]) -> Tensor:
        """A flow whose covariance is this filter, from `white` flows of one spectral density."""
        parts = to_fourier(white(self.torus)[:, : self.symbol.shape[1]]) * self.symbol.sqrt()
        for octave, gain in zip(self.bank, self.gains, strict=True):
            some = slice(gain.shape[1])
            octave.merge(white(octave.torus)[:, some] * gain.sqrt(), parts[:, some])
        return self._to_flow(parts, 0.0)
