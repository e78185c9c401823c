"""A batch of pairs made ready for the solver: evenly lit, on a torus, at any resolution."""

import copy

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.shapes import corner, sample_mean, size_of
from ..ops.borders import fade_out
from ..ops.filters import gaussian
from ..ops.flow_grid import FlowGrid
from ..ops.fourier import to_fourier
from ..ops.grid import Torus
from ..ops.intensity import normalise_contrast, unit_range
from ..ops.resample import pool, resample, restrict
from ..ops.warp import Aligned, OversampledPair, share_before
from ..ops.wavenumbers import squared_wavenumber

MIN_SIZE = 16  # cells a side, of the coarsest level and so of the frames
OVERSAMPLING = 2  # of the coarse levels, which need no more
BLUR = 0.35  # cells; a Gaussian that trades a little resolution for less interpolation error
ALIASED = 2.7  # radians per pixel; from here on, a small particle shows more aliasing than motion
STEEPNESS = 4  # of the cut there, as a power of |k|²; a steeper one rings


def smoothing(k2: Tensor, spacing: float) -> Tensor:
    """The symbol that the frames are filtered with, on cells of `spacing` pixels."""
    return gaussian(k2, BLUR * spacing, extra=(k2 / ALIASED**2) ** STEEPNESS)


@cached
def _smoothing(torus: Torus, spacing: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return smoothing(squared_wavenumber(torus, dtype, device), spacing)


class Frames:
    """A batch of pairs, (B, C, *size) each, and their spectra after contrast normalisation.

    `mask` is 1 on the pixels of the frames to use, and `weights` scale the data term at each
    pixel of the flow; both are (B or 1, 1, *size). The work is done in `dtype`. `still` is the
    share of the still layer that a search took out of their detail at each pixel, if it did.
    """

    still: Tensor | None = None

    def __init__(
        self,
        frame0: Tensor,
        frame1: Tensor,
        *,
        reference: str,
        periodic: bool,
        mask: Tensor | None = None,
        weights: Tensor | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.given, self.mask, self.weights = (frame0, frame1), mask, weights
        self.size, self.periodic, self.before = size_of(frame0), periodic, share_before(reference)
        self.pixels = Torus.around(self.size, periodic)
        both = torch.cat([frame0, frame1])
        if dtype not in (None, both.dtype):
            # Scaling comes before the cast, or a large offset would swallow the texture.
            both = unit_range(both).to(dtype)
        self.both_masks = mask if mask is None or len(mask) == 1 else torch.cat([mask, mask])
        self._hold(*normalise_contrast(both, self.both_masks, periodic))

    def _hold(self, detail: Tensor, background: Tensor) -> None:
        self.detail, self.background = detail, background
        self._spectrum = to_fourier(fade_out(detail, self.pixels.period))
        self._pyramid: dict[int, Level] = {}

    def without(self, layer: Tensor, normalise: bool = False) -> "Frames":
        """The frames less a `layer` of both frames' detail, (B, C, *size).

        With `normalise`, each pair that loses something is brought back to unit contrast, and
        loses its background too, which holds the layer's halo.
        """
        layers = torch.cat([layer, layer])
        other, parts = copy.copy(self), (self.detail - layers, self.background)
        if normalise:
            changed = sample_mean(layers.abs()) > 0
            anew = normalise_contrast(parts[0], self.both_masks, self.periodic)
            parts = torch.where(changed, anew[0], parts[0]), torch.where(changed, anew[1], parts[1])
        other._hold(*parts)
        return other

    def grid(self, cell: int) -> FlowGrid:
        return FlowGrid.around(self.size, self.periodic, cell)

    def coarse(self, spacing: int) -> "Level":
        """A level of the pyramid, for flows on cells twice as wide as its own. It is built once."""
        if spacing not in self._pyramid:
            self._pyramid[spacing] = Level(self, spacing, self.grid(2 * spacing), OVERSAMPLING)
        return self._pyramid[spacing]

    def start(self, initial: Tensor | None, grid: FlowGrid) -> Tensor:
        """A guess on the frames' pixels, or else no motion, as a flow on `grid`."""
        if initial is not None:
            return grid.extend(initial)
        return self.background.new_zeros(len(self.given[0]), len(self.size), *grid.torus.shape)

    def spectrum(self, spacing: int, with_background: bool) -> tuple[Tensor, Torus]:
        """Both frames' spectrum on cells of `spacing` pixels, and those cells."""
        cells, spectrum = self.grid(spacing).torus, self._spectrum
        if with_background:
            spectrum = to_fourier(fade_out(self.background, cells.period)).add_(spectrum)
        if spacing > 1:
            spectrum = restrict(spectrum, self.pixels, cells)
        return spectrum * _smoothing(cells, spacing, spectrum.real.dtype, spectrum.device), cells


class Level:
    """One level of the pyramid: the frames on cells of `spacing` pixels, for flows on `grid`."""

    def __init__(
        self,
        frames: Frames,
        spacing: int,
        grid: FlowGrid,
        oversampling: int,
        with_background: bool = False,
    ) -> None:
        self.spacing, self.grid = spacing, grid
        spectrum, self.cells = frames.spectrum(spacing, with_background)
        self.cover = self.cells.cover(frames.size)
        support, self.weights = (
            None if field is None else pool(field, frames.pixels, self.cells)[corner(self.cover)]
            for field in (frames.both_masks, frames.weights)
        )
        if support is None:
            support = frames.background.new_ones(1, 1, *self.cover)
        self.pair = OversampledPair(
            spectrum, self.cells, support, oversampling, frames.before, frames.periodic
        )

    def align(self, flow: Tensor) -> Aligned:
        """Resample both frames along `flow`, which lives on `self.grid`."""
        return self.pair.align(resample(flow, self.grid.torus, self.cells, self.cover))
