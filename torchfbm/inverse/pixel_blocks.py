"""The known pixels of a field in small blocks, for Vecchia's likelihood.

Between pixels, the covariance of a spectrum on a torus is its inverse transform. Unlike the
covariance between scattered points, it holds the grid's own band of waves, and a blur of any shape.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.shapes import axes_of
from ..ops.grids.borders import pad_to
from ..ops.grids.cells import Nodes
from ..ops.grids.torus import Torus
from ..ops.spectral.fourier import squared_magnitude, to_fourier
from ..ops.spectral.helmholtz import helmholtz_filter
from ..ops.spectral.radial import Densities
from ..ops.spectral.wavenumbers import squared_wavenumber
from ..solvers.kriging.blocks import Blocks
from ..solvers.kriging.neighbours import clusters, coarse_to_fine

CLUSTER, NEIGHBOURS = 12, 20  # pixels in a block, and before it; more cost time and gain little
PATCH = 64  # known pixels; so many that most have their nearest neighbours within it
SCATTERED = 0.25  # the share of a thinned field's pixels that lie alone, and tell its long waves


def _thinned(places: np.ndarray, most: int) -> np.ndarray:
    """At `most` so many of the `places`: patches all over the field, and single ones between."""
    if len(places) <= most:
        return places
    generator, patches = np.random.default_rng(0), clusters(places, PATCH)
    count = int((1 - SCATTERED) * most / PATCH)
    chosen = (np.arange(count) + generator.random(count)) * len(patches) / count
    whole = patches[chosen.astype(int)]
    single = generator.choice(len(places), int(SCATTERED * most), replace=False)
    return places[np.union1d(whole[whole >= 0], single)]


class Pixels(NamedTuple):
    """One sample's `values`, (C, *size), in a corner of the `torus`.

    Each is the mean of so many `counts` of known pixels, in a box with this `side`. A blur and the
    boxes have passed the share `gain` of each mode's power. The channels are a divergence-free
    `flow`, or else independent draws from one spectrum.
    """

    values: Tensor
    counts: Tensor
    torus: Torus
    gain: Tensor
    flow: bool
    side: int = 1

    @property
    def k(self) -> Tensor:
        """The wavenumbers of the torus's modes."""
        return squared_wavenumber(self.torus, self.gain.dtype, self.gain.device).sqrt()

    def box_gain(self, side: int) -> Tensor:
        """The share of each mode's power that a mean over a box keeps."""
        box = self.gain.new_full((1, 1) + (side,) * len(self.torus.shape), 1.0)
        return squared_magnitude(to_fourier(pad_to(box / box.numel(), self.torus.shape)))[0, 0]

    def binned(self, side: int) -> "Pixels":
        """The means over whole boxes, as if their known pixels lay evenly within them."""
        sums = torch.stack([self.values * self.counts, self.counts])
        for axis in axes_of(sums):
            sums = sums.unfold(axis, side, side).sum(-1)
        values, gain = sums[0] / sums[1].clamp_min(1), self.gain * self.box_gain(side)
        return self._replace(values=values, counts=sums[1], gain=gain, side=side)


class PixelBlocks(Blocks):
    """Blocks with at `most` so many values of the `pixels`.

    The components of a flow share their blocks, and other channels take turns.

    Attributes:
        values, counts: the table that the rows index, (sites, channels).
        width: the rows of each site in a block.
    """

    def __init__(self, pixels: Pixels, most: int) -> None:
        channels, device = len(pixels.values), pixels.values.device
        self.torus, self.gain, self.k = pixels.torus, pixels.gain, pixels.k
        self.width, ndim = channels if pixels.flow else 1, len(self.torus.shape)
        known = _thinned(pixels.counts.any(0).nonzero().cpu().numpy(), most // self.width)
        nodes = Nodes(self.torus.shape, (1.0,) * ndim, (True,) * ndim)
        levels = coarse_to_fine(float(pixels.side) * known[:, ::-1], nodes, CLUSTER, NEIGHBOURS)
        turns = 1 if pixels.flow else min(channels, most // len(known))
        sites = torch.from_numpy(np.vstack(levels).repeat(turns, 0)).to(device)
        places = torch.from_numpy(known).to(device)
        self.values, self.counts = (
            x.movedim(0, -1)[places.unbind(1)] for x in (pixels.values, pixels.counts)
        )
        columns = torch.arange(len(sites) * self.width, device=device) % channels
        rows = (channels * sites[..., None] + columns.view(-1, 1, self.width)).flatten(1)
        self.rows, self.filled, self.own = rows.clamp_min(0), rows >= 0, CLUSTER * self.width
        self.index = self._index(pixels.side * places[sites])

    def _index(self, places: Tensor) -> Tensor:
        """Where each pair of rows lies among the (c, c, *torus) offsets. `places` are (G, m, d)."""
        offsets, width = places.new_zeros(()), self.width
        for line, period in zip(places.unbind(2), self.torus.shape, strict=True):
            offsets = offsets * period + (line[:, :, None] - line[:, None]) % period
        pairs = torch.arange(width**2, device=places.device).view(width, 1, width)
        index = offsets[:, :, None, :, None] + pairs * math.prod(self.torus.shape)
        return index.flatten(3).flatten(1, 2)

    def covariance(self, densities: Densities) -> Tensor:
        across, along, normal = densities(self.k) * self.gain
        respond = helmholtz_filter(
            across if self.width > 1 else normal, along, self.torus, self.width
        )
        responses = across.new_zeros(self.width, self.width, *self.torus.shape)
        responses.flatten(2)[..., 0].diagonal().fill_(1)
        for impulse in responses.split(1):  # one at a time, since a volume's are large
            impulse.copy_(respond(impulse))
        return responses.take(self.index)
