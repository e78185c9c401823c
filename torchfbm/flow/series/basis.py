"""The unknowns of a joint solve: the temporal modes of its flows, carried to the middle time."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...core.shapes import corner
from ...core.strips import STRIP_BYTES
from ...core.tracing import overwrite
from ...ops.grids.borders import pad_to
from ...ops.interpolation.transport import AlongPaths, Transport, from_middle, induced, sources
from ...ops.spectral.filters import binomial_blur
from ...priors.temporal import mix, principal_modes
from .ties import Window, eddies

MODE_BAND = 0.2  # of the cutoff; the modes come from eddies that no pair's own prior has damped
RIDGE = 0.01  # of one pair's weight; where no pair sees the fluid, the middle one's guess stands


class Basis:
    """The linear map from T modes, as one field (1, 2 T, ...), to the flows of a `window`.

    Their eddies are `moving` with the fluid, or stay in place.
    `modes` is (T, T), with a mode in each column. `batches` holds the transports of as many pairs
    at a time as fit in the cache, each with its slice of the pairs.
    """

    gain = 1.0

    def __init__(self, window: Window, moving: bool) -> None:
        grid, count = window.grid, len(window.flows)
        self.window, self.moving, self.torus, self.parts = window, moving, grid.torus, window.parts
        length = max(STRIP_BYTES // window.flows[0].nbytes, 1)
        paths = from_middle(window.links) if moving else []
        self.batches = [
            (AlongPaths(paths[some], self.torus, self.parts) if moving else Transport(), some)
            for some in (slice(start, start + length) for start in range(0, count, length))
        ]
        frame = pad_to(torch.ones_like(window.seen[corner(grid.cover)]), self.torus.shape)
        both = torch.cat([frame, window.seen], 1)
        self.inside, self.seen = self._each(
            lambda t, x: t.gather(binomial_blur(x, True)), both
        ).split(1, 1)
        self.fields = self.gather(window.flows)
        shared, band = self.seen.amin(0, keepdim=True), MODE_BAND * window.typical.cutoff
        self.modes = principal_modes(eddies(self.fields[:, :1], shared, grid, band))

    def _each(self, function: Callable[[Transport, Tensor], Tensor], fields: Tensor) -> Tensor:
        return torch.cat([function(transport, fields[some]) for transport, some in self.batches])

    def gather(self, flows: Tensor) -> Tensor:
        """Their sources, at the middle time."""
        return self._each(lambda t, x: t.gather(sources(x, self.torus, self.parts), "cubic"), flows)

    def _lasting(self, fields: Tensor, weights: Tensor) -> Tensor:
        """The first mode's fit to gathered `fields`, with `weights` for each pair and place."""
        shares, weights = self.modes[:, 0].view(-1, 1, 1, 1) * len(fields) ** 0.5, weights.clone()
        weights[len(fields) // 2] += RIDGE
        total = (shares * weights * fields).sum(0) / ((shares**2 * weights).sum(0) + RIDGE**2)
        return shares * total

    def filled(self) -> tuple[Tensor, Tensor, Tensor]:
        """The window's flows, with the other pairs' eddies where their own are a guess.

        With them come their modes, and the cells that were filled.
        """
        others = self.seen.sum(0, keepdim=True) - self.seen
        holes = (self.inside - self.seen).clamp_min(0) * others.clamp_max(1)
        missing = holes * (self._lasting(self.fields, self.seen) - self.fields)
        change = self._each(lambda t, x: induced(t.scatter(x), self.torus), missing)
        holes = self._each(lambda t, x: t.scatter(x), holes)
        flows = self.window.flows + change
        return flows, self.coefficients(flows, self.fields + missing), holes

    def coefficients(self, flows: Tensor, fields: Tensor | None = None) -> Tensor:
        """The modes of `flows`, whose gathered `fields` may be known. Unseen fluid is steady."""
        if self.moving:
            fields = self.gather(flows) if fields is None else fields
            fields = self._lasting(fields, self.inside).lerp_(fields, self.inside)
            fields -= self._each(lambda _, x: sources(x, self.torus, self.parts), flows)
            flows = flows + self._each(lambda _, x: induced(x, self.torus), fields)
        return mix(self.modes.T, flows).flatten(0, 1)[None]

    def __call__(self, change: Tensor) -> Tensor:
        flows = mix(self.modes, change[0].unflatten(0, (-1, 2)))
        for transport, some in self.batches if self.moving else ():
            flows[some] = transport.carry(overwrite(flows[some]))
        return flows

    def adjoint(self, flows: Tensor) -> Tensor:
        return mix(self.modes.T, self._each(lambda t, x: t.adjoint(x), flows)).flatten(0, 1)[None]
