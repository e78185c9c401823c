"""A pair of frames made ready for the solver: evenly lit, on a torus, at any resolution."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.cache import cached
from ..core.precision import LOG_NEGLIGIBLE
from ..core.shapes import Size, corner, size_of
from ..ops.borders import fade_out, surround
from ..ops.filters import gaussian
from ..ops.fourier import to_fourier
from ..ops.grid import Torus, extent, pixel_grid
from ..ops.intensity import even_out
from ..ops.resample import pool, resample, restrict, synthesise
from ..ops.warp import share_before
from ..ops.wavenumbers import squared_wavenumber

BLUR = 0.35  # the Gaussian that every level is smoothed by, in its cells
ALIASED = 2.7  # wavenumbers from here on carry more of a small particle's aliasing than motion


@cached
def _smoothing(torus: Torus, spacing: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    k2 = squared_wavenumber(torus, dtype, device)
    anti_alias = torch.exp((-((k2 / ALIASED**2) ** 4)).clamp_min(LOG_NEGLIGIBLE))
    return gaussian(k2, BLUR * spacing) * anti_alias


class Frames:
    """A batch of pairs, (B, C, *size) each.

    `mask` is 1 on the pixels of the frames to use, and `weights` scale the data term at each
    pixel of the flow; both are (B or 1, 1, *size).
    """

    def __init__(
        self,
        frame0: Tensor,
        frame1: Tensor,
        *,
        reference: str,
        periodic: bool,
        mask: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> None:
        self.size, self.periodic, self.batch = size_of(frame0), periodic, len(frame0)
        self.before = share_before(reference)
        self.torus = Torus.around(self.size, periodic)
        self.period = self.torus.period
        self.mask = mask if mask is None or len(mask) == 1 else torch.cat([mask, mask])
        self.weights = weights
        detail, background = even_out(torch.cat([frame0, frame1]), self.mask, periodic)
        self.detail, self.background = to_fourier(fade_out(detail, self.period)), background

    def spectrum(self, spacing: int, with_background: bool) -> tuple[Tensor, Torus]:
        """Both frames' spectrum on cells of `spacing` pixels."""
        torus, spectrum = Torus.with_spacing(self.period, spacing), self.detail
        if with_background:
            spectrum = to_fourier(fade_out(self.background, self.period)).add_(spectrum)
        if spacing > 1:
            spectrum = restrict(spectrum, self.torus, torus)
        return spectrum * _smoothing(torus, spacing, spectrum.real.dtype, spectrum.device), torus


class Aligned(NamedTuple):
    """Both frames resampled along a flow, and how far each pixel of them can be trusted."""

    frame0: Tensor
    frame1: Tensor
    valid: Tensor
    flow: Tensor


@cached
def _geometry(
    pixels: Torus, cover: Size, before: float, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """In grid_sample's coordinates: the cells' centres, and each frame's move per pixel of flow."""
    centres = pixel_grid(cover, dtype, device)[None] + 0.5
    cells = extent(centres)
    length = cells * cells.new_tensor(pixels.spacing[::-1]).reshape(cells.shape)
    return centres * (2 / cells) - 1, torch.stack([-2 * before / length, 2 * (1 - before) / length])


class Level:
    """The frames on cells of `spacing` pixels, for flows on cells of `cell` pixels.

    They are stored `oversampling` times finer, by Fourier interpolation. A linear lookup in
    them is then about as exact as a cubic spline, at a fraction of the cost. A `photometric` level
    keeps the smooth background, and leaves it to the data term to remove.
    """

    def __init__(
        self, frames: Frames, spacing: int, cell: int, oversampling: int, photometric: bool = False
    ) -> None:
        self.size, self.periodic, self.spacing = frames.size, frames.periodic, spacing
        self.photometric = photometric
        self.pixels = Torus.with_spacing(frames.period, spacing)
        self.grid = Torus.with_spacing(frames.period, cell)
        self.cover = self.pixels.cover(self.size)
        fine = Torus(frames.period, tuple(n * oversampling for n in self.pixels.shape))
        cover = tuple(n * oversampling for n in self.cover)
        self.images = synthesise(*frames.spectrum(spacing, photometric), fine, cover)
        like = self.images
        self.support = like.new_ones(1, 1, *self.cover)
        if frames.mask is not None:
            self.support = pool(frames.mask, frames.torus, self.pixels)[corner(self.cover)]
        self.weights = None
        if frames.weights is not None:
            self.weights = pool(frames.weights, frames.torus, self.pixels)[corner(self.cover)]
        self.centres, self.steps = _geometry(
            self.pixels, self.cover, frames.before, like.dtype, like.device
        )
        if self.periodic:
            cells = extent(self.support)
            self.images = surround(self.images, True, oversampling)
            self.support, self.shrink = surround(self.support, True), cells / (cells + 2)
        self.support = self.support.expand(len(like), *self.support.shape[1:])

    def align(self, flow: Tensor) -> Aligned:
        """Resample both frames along `flow`, which lives on `self.grid`."""
        dense = resample(flow, self.grid, self.pixels, self.cover)
        at = torch.addcmul(self.centres, self.steps, dense).flatten(0, 1)
        if self.periodic:
            at = ((at + 1) % 2 - 1) * self.shrink
        at = at.movedim(1, -1)
        frames = F.grid_sample(self.images, at, padding_mode="border", align_corners=False)
        valid0, valid1 = F.grid_sample(self.support, at, align_corners=False).chunk(2)
        frame0, frame1 = frames.chunk(2)
        return Aligned(frame0, frame1, valid0 * valid1, dense)
