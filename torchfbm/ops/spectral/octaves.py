"""A split of a periodic plane field into octaves of wavenumber, each on cells that just hold it.

The squares of the octaves' symbols sum to 1 between the outer edges, so the split keeps energy.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.shapes import fast_length
from ..grids.torus import Torus
from ..interpolation.resample import restrict
from .fourier import from_fourier, to_fourier
from .wavenumbers import below_nyquist, mode_count, squared_wavenumber

EDGES = tuple(0.98 * 2.0**n for n in range(-4, 2))  # radians per pixel, between the octaves
BLEND = 1.6  # each edge reaches this factor either way, about as the Wiener filter of an fBm does


class Octave(NamedTuple):
    wavenumber: float  # at its middle
    torus: Torus
    analysis: Tensor  # the symbols from and to the spectrum of the whole field
    synthesis: Tensor
    transfer: Tensor  # that of plain resampling
    squared: Tensor  # the squared symbol, on the whole spectrum
    weights: Tensor  # the same, scaled to take a mean over the octave's modes
    share: float  # of the variance of white noise

    def _crop(self, spectrum: Tensor) -> Tensor:
        """The modes of a whole spectrum that the octave's cells hold."""
        rows, columns = self.analysis.shape
        if spectrum.shape[-2:] == (rows, columns):
            return spectrum
        halves = spectrum[..., : (rows + 1) // 2, :columns], spectrum[..., -(rows // 2) :, :columns]
        return torch.cat(halves, -2)

    def restrict(self, spectrum: Tensor) -> Tensor:
        """A whole field's spectrum, resampled to the octave's cells with no filter."""
        return self._crop(spectrum) * self.transfer

    def split(self, spectrum: Tensor) -> Tensor:
        """The octave's part of the field with this spectrum."""
        return from_fourier(self._crop(spectrum) * self.analysis, self.torus.shape)

    def merge(self, part: Tensor, spectrum: Tensor) -> None:
        """Add the transpose of `split`, applied to `part`, to `spectrum`."""
        modes = to_fourier(part) * self.synthesis
        rows, columns = self.analysis.shape
        spectrum[..., : (rows + 1) // 2, :columns] += modes[..., : (rows + 1) // 2, :]
        spectrum[..., -(rows // 2) :, :columns] += modes[..., -(rows // 2) :, :]


def below(k2: Tensor, edge: float) -> Tensor:
    """1 well below the wavenumber `edge` and 0 well above it, with a raised cosine between."""
    position = (k2.log() / 2 - math.log(edge)) / math.log(BLEND)
    return (1 - torch.sin(math.pi / 2 * position.clamp(-1, 1))) / 2


@cached
def octaves(torus: Torus, dtype: torch.dtype, device: torch.device) -> tuple[Octave, ...]:
    """From the longest waves to the shortest. What lies `below(EDGES[0])` is in none of them."""
    k2 = squared_wavenumber(torus, dtype, device)
    kept = below_nyquist(torus.shape, torus.shape, dtype, device)
    found = []
    for low, high in pairwise(EDGES):
        if low * max(torus.spacing) > math.pi:
            break
        needed = (fast_length(math.ceil(n * high * BLEND / math.pi), 2) for n in torus.period)
        cells = Torus(torus.period, tuple(map(min, needed, torus.shape)))
        squared = (below(k2, high) - below(k2, low)).clamp_min(0) * kept
        analysis = restrict(squared.sqrt()[None, None], torus, cells)[0, 0]
        scale = math.prod(torus.shape) / math.prod(cells.shape)
        counted = squared * mode_count(torus.shape, dtype, device)
        found.append(
            Octave(
                math.sqrt(low * high),
                cells,
                analysis,
                analysis.conj().resolve_conj() * scale**2,
                restrict(torch.ones_like(k2)[None, None], torus, cells)[0, 0],
                squared,
                counted / counted.sum().clamp_min(torch.finfo(dtype).tiny),
                float(counted.sum()) / math.prod(torus.shape),
            )
        )
    return tuple(found)
