"""A batch of pairs made ready for the solver: evenly lit, on a torus, at any resolution."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..core.shapes import Size, corner, size_of
from ..core.strips import is_large
from ..ops.grids.borders import FADE, fade_out
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.interpolation.oversampled import FineImages, OversampledPair, RemadePair
from ..ops.interpolation.resample import pool, resample_locally, restrict, synthesise
from ..ops.interpolation.warp import Aligned, share_before
from ..ops.spectral.fourier import to_fourier
from ..ops.spectral.wavenumbers import squared_wavenumber
from .contrast import normalise_contrast, unit_range
from .evidence import Calibration
from .rest import Rest
from .smoothing import BLUR, KERNELS, round_symbol

MIN_SIZE = 16  # cells a side, of the coarsest level and so of the frames
OVERSAMPLING = 2  # of the coarse levels, which need no more
MOST_STORED = 512 << 20  # bytes of oversampled frames; more are made anew for each move
# A frame of up to so many pixels, or as thin, is mostly border and takes little time. So it is
# filtered through its spectrum, and its preset takes no short cuts.
SMALL, THIN = 200**2, 64


def is_small(size: Size) -> bool:
    return math.prod(size) <= SMALL or (len(size) == 2 and min(size) < THIN)


class Frames:
    """A batch of pairs, (B, C, *size) each, with their contrast normalised.

    `mask` is 1 on the pixels of the frames to use, and `weights` scale the data term at each
    pixel of the flow; both are (B or 1, 1, *size). The work is done in `dtype`. In a recording,
    `neighbours` gives the detail of the pairs round this one, itself included.

    A search notes what it finds out about the frames:

    Attributes:
        static: the share of the static background that it took out of their detail at each pixel.
        slowest: the speed in pixels below which that background holds the tracers too.
        quick: whether it leaves a static background in, unless that holds all the flow back.
        covered: (B,), whether a static background may be holding the flow back.
        ambiguous: (B,), whether their texture repeats, so that other flows match as well.
        calibration: that of the evidence for its flow, which serves for later flows too.
    """

    static: Tensor | None = None
    slowest = 0.0
    quick = False
    covered: Tensor | None = None
    ambiguous: Tensor | None = None
    calibration: Calibration | None = None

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
        neighbours: Callable[[], Sequence[Tensor]] = tuple,
    ) -> None:
        self.neighbours = neighbours
        self.given, self.mask, self.weights = (frame0, frame1), mask, weights
        self.size, self.periodic, self.before = size_of(frame0), periodic, share_before(reference)
        self.pixels, self.spectral = Torus.around(self.size, periodic), is_small(self.size)
        both = torch.cat([frame0, frame1])
        if dtype not in (None, both.dtype):
            # Scaling comes before the cast, or a large offset would swallow the texture.
            both = unit_range(both).to(dtype)
        self.both_masks = mask if mask is None or len(mask) == 1 else torch.cat([mask, mask])
        self._hold(*normalise_contrast(both, self.both_masks, periodic))

    def _hold(self, detail: Tensor, background: Tensor) -> None:
        self.detail, self.background = detail, background
        self._spectrum: Tensor | None = None
        self._pyramid: dict[int, Level] = {}

    def without(self, layer: Tensor, normalise: bool = False) -> "Frames":
        """The frames less a `layer` of their detail, (1 or 2 exposures, B, C, *size).

        With `normalise`, each pair that loses something is brought back to unit contrast, and
        loses its background too, which holds the layer's halo.
        """
        other = copy.copy(self)
        other.calibration = None
        parts = (self.detail.unflatten(0, (2, -1)) - layer).flatten(0, 1), self.background
        if normalise:
            anew = normalise_contrast(parts[0], self.both_masks, self.periodic)
            changed = layer[0].flatten(1).any(1).repeat(2).view(-1, *[1] * (layer.ndim - 2))
            if not changed.all():
                anew = anew[0].where(changed, parts[0]), anew[1].where(changed, parts[1])
            parts = anew
        other._hold(*parts)
        return other

    @property
    def like(self) -> Tensor:
        """A tensor with the batch's length, and the type and the device of the work."""
        return self.background.new_empty(len(self.given[0]), 0)

    def grid(self, cell: int) -> FlowGrid:
        return FlowGrid.around(self.size, self.periodic, cell)

    def coarse(self, spacing: int) -> "Level":
        """A level of the pyramid, for flows on cells twice as wide as its own. It is built once."""
        if spacing not in self._pyramid:
            self._pyramid[spacing] = Level(self, spacing, self.grid(2 * spacing), OVERSAMPLING)
        return self._pyramid[spacing]

    def forget_search(self) -> None:
        """Free what only a search needs: all levels but that on which the result is checked."""
        self._spectrum, self._pyramid = None, {n: v for n, v in self._pyramid.items() if n == 2}

    def start(self, initial: Tensor | None, grid: FlowGrid) -> Tensor:
        """A guess on the frames' pixels, or else no motion, as a flow on `grid`."""
        if initial is not None:
            return grid.extend(initial)
        return self.background.new_zeros(len(self.given[0]), len(self.size), *grid.torus.shape)

    def fine_images(self, spacing: int, oversampling: int, with_background: bool) -> FineImages:
        """Both frames, filtered for cells of 1 or 2 pixels, and `oversampling` times finer."""
        layers = [self.detail, self.background] if with_background else [self.detail]
        size = self.size if self.periodic else tuple(n + -n % spacing for n in self.size)
        return FineImages(layers, KERNELS[spacing], oversampling // spacing, size, self.periodic)

    def _modes(self, spacing: int, with_background: bool) -> tuple[Tensor, Torus]:
        """Both frames' spectrum and its cells: the pixels if small, and else those of 2 pixels."""
        cells = self.pixels if self.spectral else self.grid(2).torus
        if spacing == 1:  # this one may join a graph, which the search's own spectrum has left
            frames = self.detail + self.background if with_background else self.detail
            return to_fourier(fade_out(frames, cells.shape)), cells
        if self._spectrum is None and self.spectral:
            self._spectrum = to_fourier(fade_out(self.detail, cells.shape))
        if self._spectrum is None:
            halved = torch.cat(self.coarse(2).pair.unmoved()[:2])
            k2 = squared_wavenumber(cells, halved.dtype, halved.device)
            # Undo that level's blur, and that of the mean over its cells.
            sharpen = ((4 * BLUR**2 + 1 / 4) / 2 * k2).exp()
            self._spectrum = to_fourier(fade_out(halved, cells.shape, FADE // 2)) * sharpen
        return self._spectrum, cells

    def spectral_images(self, spacing: int, oversampling: int, with_background: bool) -> Tensor:
        """The same through the spectrum: for small frames, and for wider cells."""
        (spectrum, source), cells = self._modes(spacing, with_background), self.grid(spacing).torus
        if spacing > 1:
            spectrum = restrict(spectrum, source, cells)
        k2 = squared_wavenumber(cells, self.detail.dtype, self.detail.device)
        fine = Torus(cells.period, tuple(oversampling * n for n in cells.shape))
        size = tuple(oversampling * n for n in cells.cover(self.size))
        return synthesise(spectrum * round_symbol(k2, spacing), cells, fine, size)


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
        self.spacing, self.grid, self.before = spacing, grid, frames.before
        self.spectral = frames.spectral or spacing not in KERNELS  # how the frames are filtered
        self.cells = frames.grid(spacing).torus
        self.cover = self.cells.cover(frames.size)
        support, self.weights = (
            None if field is None else pool(field, frames.pixels, self.cells)[corner(self.cover)]
            for field in (frames.both_masks, frames.weights)
        )
        layout = self.cells, self.cover, support, frames.before
        if self.spectral:
            images = frames.spectral_images(spacing, oversampling, with_background)
            self.pair = OversampledPair(images, *layout, frames.periodic)
            return
        fine = frames.fine_images(spacing, oversampling, with_background)
        too_many = math.prod(fine.shape) * frames.detail.element_size() > MOST_STORED
        if too_many and spacing == 1 and is_large(frames.detail) and not frames.periodic:
            self.pair = RemadePair(fine, *layout)
        else:
            self.pair = OversampledPair(fine.whole(), *layout, frames.periodic)

    @cached_property
    def rest(self) -> Rest:
        return Rest(self.pair.unmoved(), self.grid.periodic)

    def align(self, flow: Tensor) -> Aligned:
        """Resample both frames along `flow`, which lives on `self.grid`."""
        return self.pair.align(resample_locally(flow, self.grid.torus, self.cells, self.cover))
