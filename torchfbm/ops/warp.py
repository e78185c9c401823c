"""Moving images along a flow, in two forms.

`warp` interpolates the pixels by splines, and is exact on them. `OversampledPair` is for a solver
that moves the same frames many times: it pays once to make each move a single linear lookup.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.cache import cached
from ..core.checks import check_choice
from ..core.precision import as_common_float, full_precision
from ..core.shapes import Size, size_of
from .borders import surround
from .domain import Borders, as_domain
from .grid import Torus, extent, pixel_grid
from .resample import oversample
from .spline import sample

REFERENCES = ("first", "midpoint")


def share_before(reference: str) -> float:
    """How much of the displacement lies between the first frame and the flow's pixels."""
    check_choice(reference, REFERENCES, "reference")
    return 0.5 if reference == "midpoint" else 0.0


def positions(flow: Tensor, share: float = 1) -> Tensor:
    """x + share · flow(x)."""
    return pixel_grid(size_of(flow), flow.dtype, flow.device).add(flow, alpha=share)


def inside(position: Tensor, field: Tensor, borders: Borders = False) -> Tensor:
    """Which positions, (B, d, ...), lie between the outer pixels of each axis that has borders."""
    clearance = torch.minimum(position, extent(field) - 1 - position)
    flags = as_domain(borders, field.ndim - 2).periodic[::-1]
    if True in flags:
        pairs = zip(clearance.split(1, 1), flags, strict=True)
        clearance = torch.cat([torch.zeros_like(x) if wraps else x for x, wraps in pairs], 1)
    return clearance.amin(1, keepdim=True) >= 0


@full_precision
def warp(image: Tensor, flow: Tensor, mode: str = "cubic", periodic: Borders = False) -> Tensor:
    """image(x + flow(x))."""
    image, flow = as_common_float(image, flow)
    return sample(image, positions(flow), mode, periodic)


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


class OversampledPair:
    """Two batches of frames, joined, on those of a torus's `cells` that `support` covers.

    They are given by their `spectrum` on those cells, and stored `oversampling` times finer. At 3
    a linear lookup is about as exact as a cubic spline. `support` is 1 on the cells to use, and
    `before` the share of a displacement that lies before the flow's cells.
    """

    def __init__(
        self,
        spectrum: Tensor,
        cells: Torus,
        support: Tensor,
        oversampling: int,
        before: float,
        periodic: bool,
    ) -> None:
        cover, self.periodic = size_of(support), periodic
        self.images = oversample(spectrum, cells, cover, oversampling)
        self.centres, self.steps = _geometry(cells, cover, before, support.dtype, support.device)
        self.scale = 2 / extent(support)
        if periodic:
            self.images = surround(self.images, True, oversampling)
            self.shrink, support = extent(support) / (extent(support) + 2), surround(support, True)
        self.support = support.expand(len(spectrum), *support.shape[1:])

    def align(self, flow: Tensor) -> Aligned:
        """Resample both frames along `flow`, which has a vector in pixels for each cell."""
        return self._look_up(self.centres, flow, slice(None))

    def align_at(self, sample: int, cells: Tensor, flow: Tensor) -> Aligned:
        """The same for one sample, at any points, (d, ...), given in cells from the corner."""
        pair = slice(sample, None, len(self.images) // 2)
        return self._look_up(cells * self.scale - 1, flow[None], pair)

    def _look_up(self, centres: Tensor, flow: Tensor, samples: slice) -> Aligned:
        at = torch.addcmul(centres, self.steps, flow).flatten(0, 1)
        if self.periodic:
            at = ((at + 1) % 2 - 1) * self.shrink
        at = at.movedim(1, -1)
        frames = F.grid_sample(self.images[samples], at, padding_mode="border", align_corners=False)
        valid0, valid1 = F.grid_sample(self.support[samples], at, align_corners=False).chunk(2)
        frame0, frame1 = frames.chunk(2)
        return Aligned(frame0, frame1, valid0 * valid1, flow)
