"""The modes of a grid whose borders are free, like those of a beam that nothing holds.

Cosines are level at a border, so they take a slope there for a kink. These begin with the
polynomials instead. A roughness that is measured by differences is nearly diagonal in them.
"""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.cache import cached
from ...core.dense import multiply_along
from ...core.precision import CPU
from ...core.shapes import Size
from ..grids.domain import Domain
from ..grids.torus import broadcast
from .cosine import hartley_matrix

LONGEST = 2048  # cells along an axis; finding its modes takes seconds there, and grows as the cube


@cached
def _line(n: int, order: int, periodic: bool, device: torch.device) -> tuple[Tensor, ...]:
    """One axis's modes as rows; their wavenumbers; their degrees; and their central slopes."""
    index, order = torch.arange(n, dtype=torch.float64, device=CPU), min(order, n - 1)
    if periodic:
        modes, degrees = hartley_matrix(n), torch.where(index > 0, math.inf, index)
        k = 2 * math.pi / n * index.minimum(n - index)
        return tuple(x.to(device) for x in (modes, k, degrees, k.sin()))
    powers = torch.linspace(-1, 1, n, dtype=index.dtype, device=CPU)[:, None] ** index[: order + 1]
    waves = torch.linalg.svd(torch.eye(n).to(index).diff(n=order + 1, dim=0), False)[2]
    modes = torch.linalg.qr(torch.cat([powers, waves.flip(0).T], 1))[0].T.contiguous()
    gain = modes.diff(n=order).norm(dim=1) ** (1 / order)
    k = (2 * (gain / 2).clamp_max(1).asin()).maximum(math.pi / (2 * n) * index.clamp(0, order))
    slopes = (modes[:, 2:] - modes[:, :-2]).norm(dim=1) / 2
    return tuple(x.to(device) for x in (modes, k, index, slopes))


class FreeModes(NamedTuple):
    """Those that suit differences of some order, in float64. The last three are (*size) each.

    Attributes:
        matrices: the modes along each axis, as rows.
        k2: about each mode's |k|², which is never 0.
        degree: that of a polynomial; a wave's is higher than the order.
        slope2: about the squared gain of central differences, summed over the axes. It is never 0.
    """

    matrices: tuple[Tensor, ...]
    k2: Tensor
    degree: Tensor
    slope2: Tensor

    @classmethod
    def of(cls, size: Size, order: int, domain: Domain, device: torch.device) -> "FreeModes":
        if max(size) > LONGEST + 2:
            raise ValueError(
                f"a field of size {size} is too large for this; with open borders or an amplitude "
                f"map, a side has at most {LONGEST} cells"
            )
        lines = [_line(n, order, p, device) for n, p in zip(size, domain.periodic, strict=True)]
        matrices, k, degrees, slopes = zip(*lines, strict=True)
        least = (math.pi / (2 * max(domain.torus(size).period))) ** 2

        def squares(each: tuple[Tensor, ...]) -> Tensor:
            parts = [(x / h) ** 2 for x, h in zip(each, domain.spacing, strict=True)]
            return reduce(torch.add, broadcast(parts)).clamp_min(least)

        return cls(
            matrices, squares(k), reduce(torch.add, broadcast(list(degrees))), squares(slopes)
        )

    def filter(self, field: Tensor, symbol: Tensor) -> Tensor:
        """The `field`, with each mode multiplied by its `symbol`."""
        axes = range(-len(self.matrices), 0)
        for axis, matrix in zip(axes, self.matrices, strict=True):
            field = multiply_along(matrix, field, axis)
        field = field * symbol
        for axis, matrix in zip(axes, self.matrices, strict=True):
            field = multiply_along(matrix.T, field, axis)
        return field
