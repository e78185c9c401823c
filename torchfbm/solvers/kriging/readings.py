"""Linear measurements of a flow: those of one instrument, and the table of all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from ...ops.grids.cells import Nodes
from ...ops.interpolation.windows import window_transfer
from ...ops.spectral.radial import Rings, Transfer


class NodeMap(Protocol):
    """A linear map from flows on the nodes, (B, components, *size), to (B, n) numbers."""

    def __call__(self, flow: Tensor) -> Tensor: ...

    def adjoint(self, values: Tensor) -> Tensor: ...


@dataclass(frozen=True, kw_only=True)
class Readings:
    """One instrument's `values`, (n, c), which are NaN where they are not known.

    They are the flow at `places`, (n, d), along `directions`, (n, c, components), each a mean over
    a `window`. Or they are what an `operator` makes of the flow, and have no places.

    Attributes:
        variance: of their noise, like `values`. If None, it is to be fitted.
        factor: how much more they count than their noise says.
    """

    values: Tensor
    variance: Tensor | None = None
    places: Tensor | None = None
    directions: Tensor | None = None
    window: float = 0.0
    operator: NodeMap | None = None
    factor: float = 1.0

    @property
    def transfer(self) -> Transfer:
        return partial(window_transfer, self.window)

    def counted(self, factor: float | Tensor) -> "Readings":
        """With the noise's variance divided by this `factor`: at once, or else after its fit."""
        if self.variance is None:
            return replace(self, factor=self.factor * float(factor))
        return replace(self, variance=self.variance / factor)


class Table:
    """Several `parts`, one below the other, for a flow of so many `components` on the `nodes`.

    Each of its n sites has c rows, as many as the widest part. A row that is not `known` holds 0.
    """

    def __init__(self, parts: Sequence[Readings], nodes: Nodes, components: int) -> None:
        self.parts, self.nodes, self.components = list(parts), nodes, components
        self.width, self.counts = (
            max(p.values.shape[1] for p in parts),
            [len(p.values) for p in parts],
        )
        values = self.stack([part.values for part in parts], torch.nan)
        self.known, self.values = ~values.isnan(), values.nan_to_num()
        self.source = torch.arange(len(parts), device=values.device).repeat_interleave(
            torch.tensor(self.counts, device=values.device)
        )

    def stack(self, columns: Sequence[Tensor], fill: float = 0.0) -> Tensor:
        """One tensor for each part, (its n, its c, ...), as one for the table."""
        return torch.cat(
            [
                F.pad(x, (0, 0) * (x.ndim - 2) + (0, self.width - x.shape[1]), value=fill)
                for x in columns
            ]
        )

    def split(self, rows: Tensor) -> list[Tensor]:
        """The inverse of `stack`."""
        pieces = zip(rows.split(self.counts), self.parts, strict=True)
        return [piece[:, : part.values.shape[1]] for piece, part in pieces]

    def _or_zeros(self, name: str, *shape: int) -> list[Tensor]:
        found = ((getattr(part, name), len(part.values)) for part in self.parts)
        return [self.values.new_zeros(n, *shape) if x is None else x for x, n in found]

    @cached_property
    def places(self) -> Tensor:
        return torch.cat(self._or_zeros("places", len(self.nodes.size)))

    @cached_property
    def directions(self) -> Tensor:
        return self.stack(self._or_zeros("directions", 1, self.components))

    @cached_property
    def variance(self) -> Tensor:
        """That of the noise, as far as it is given."""
        return self.stack(self._or_zeros("variance", 1)).where(self.known, 0)

    @cached_property
    def located(self) -> Tensor:
        """The indices of the sites that have a place and a value."""
        has_place = self.known.new_tensor([part.places is not None for part in self.parts])
        return (has_place[self.source] & self.known.any(1)).nonzero()[:, 0]

    @cached_property
    def unknown_noise(self) -> Tensor:
        """The `located` sites whose noise is to be fitted."""
        fitted = self.known.new_tensor([part.variance is None for part in self.parts])
        return self.located[fitted[self.source[self.located]]]

    @cached_property
    def operated(self) -> list[tuple[NodeMap, Tensor]]:
        """Each operator, with the index of each of its values among the flattened rows."""
        rows = torch.arange(self.known.numel(), device=self.known.device).view_as(self.known)
        pairs = zip(self.parts, self.split(rows), strict=True)
        return [
            (part.operator, own[:, 0])
            for part, own in pairs
            if part.operator and not part.values.isnan().all()
        ]

    @cached_property
    def _windows(self) -> dict[float, Transfer]:
        """The different windows. The first is a point, at which the flow itself is asked for."""
        return {0.0: Readings(values=self.values).transfer} | {
            p.window: p.transfer for p in self.parts
        }

    @cached_property
    def kinds(self) -> Tensor:
        """Each site's window, as an index for the `rings`."""
        order = list(self._windows)
        return self.source.new_tensor([order.index(part.window) for part in self.parts])[
            self.source
        ]

    @property
    def finest_kind(self) -> int:
        """That of the smallest window among the parts."""
        return list(self._windows).index(min(part.window for part in self.parts))

    @cached_property
    def rings(self) -> Rings:
        transfers = list(self._windows.values())
        return Rings(len(self.nodes.size), self.nodes.length, transfers, self.values.device)
