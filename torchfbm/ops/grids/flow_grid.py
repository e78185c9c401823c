"""The parameterisation of a flow: one vector for each cell of a torus that holds the frame."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.cache import cached
from ...core.reductions import median
from ...core.shapes import Size, axes_of, corner, sample_mean, squared_length
from ..interpolation.resample import resample, whole_factor
from ..spectral.filters import enlarge
from .borders import fade_out
from .torus import Torus, broadcast

START_FADE = 32  # pixels over which a given flow fades to its mean, so that it wraps round smoothly


@cached
def _teeth(torus: Torus, size: Size, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    teeth = []
    for n, period, cells in zip(size, torus.period, torus.shape, strict=True):
        x = (torch.arange(cells, dtype=dtype, device=device) + 0.5) * (period / cells)
        t = ((x - n) / (period - n)).clamp(0, 1)
        teeth.append((x - n / 2 - period * t**3 * (10 - 15 * t + 6 * t * t)) / max(size))
    return broadcast(teeth)[::-1]


class FlowGrid(NamedTuple):
    """The cells of `torus`, whose first corner a frame of `size` pixels covers.

    The frame's borders are open if the torus is larger than it, and periodic if not.
    """

    size: Size
    torus: Torus

    @classmethod
    def around(cls, size: Size, periodic: bool, cell: float = 1) -> "FlowGrid":
        return cls(size, Torus.with_spacing(Torus.around(size, periodic).period, cell))

    @property
    def periodic(self) -> bool:
        return self.size == self.torus.period

    @property
    def pixels(self) -> Torus:
        return Torus.of(self.torus.period)

    @property
    def cover(self) -> Size:
        """How many cells the frame covers."""
        return self.torus.cover(self.size)

    def to_pixels(self, flow: Tensor) -> Tensor:
        """A flow on the cells, interpolated to the frame's pixels."""
        return resample(flow, self.torus, self.pixels, self.size)

    def blend_to_pixels(self, field: Tensor) -> Tensor:
        """The same by linear interpolation, which keeps within the range of a field's values."""
        if factor := whole_factor(self.pixels, self.torus):
            return enlarge(field, factor, self.size)
        mode = "bilinear" if len(self.size) == 2 else "trilinear"
        return F.interpolate(field, self.torus.period, mode=mode)[corner(self.size)]

    def from_pixels(self, field: Tensor) -> Tensor:
        """The transpose of `to_pixels`, as a mean over each cell. It is zero beyond the frame."""
        return resample(field, self.pixels, self.torus)

    def extend(self, flow: Tensor) -> Tensor:
        """A flow on the frame's pixels, continued smoothly over all cells."""
        mean = flow.mean(axes_of(flow), keepdim=True)
        return self.from_pixels(fade_out(flow - mean, self.torus.period, START_FADE)) + mean

    def coordinates(self, like: Tensor) -> list[Tensor]:
        """x, y and z from the frame's centre, over its longest side. Past it, they turn back."""
        return _teeth(self.torus, self.size, like.dtype, like.device)

    def continued(self, flow: Tensor) -> Tensor:
        """A flow on the cells that the frame covers, carried on over the rest with its trend."""
        if self.periodic:
            return flow
        axes, inside = axes_of(flow), corner(self.cover)
        trend = flow.mean(axes, keepdim=True)
        for line in self.coordinates(flow):
            line = line.expand(self.torus.shape)
            line = line - line[inside].mean()
            slope = (flow * line[inside]).mean(axes, keepdim=True) / line[inside].square().mean()
            trend = trend + slope * line
        width = round(START_FADE / max(self.torus.spacing))
        return fade_out(flow - trend[inside], self.torus.shape, width) + trend

    def mean_length(self, flow: Tensor, where: Tensor | None = None) -> Tensor:
        """The mean length of each sample's vectors, within the frame or on its cells `where`.

        It is infinite over no cells at all.
        """
        lengths = squared_length(flow[corner(self.cover)], 1).sqrt()
        if where is None:
            return sample_mean(lengths)
        share = sample_mean(where.to(flow.dtype))
        return torch.where(share > 0, sample_mean(lengths * where) / share, torch.inf)

    def median_length(self, flow: Tensor, where: Tensor | None = None) -> Tensor:
        """The same for the median."""
        lengths = squared_length(flow[corner(self.cover)], 1).sqrt()
        counted = lengths if where is None else lengths.where(where, torch.nan)
        middle = median(counted.flatten(1)).nan_to_num(torch.inf)
        return middle.view(-1, *[1] * (flow.ndim - 1))
