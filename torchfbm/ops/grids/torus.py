"""Where samples lie. Vectors run x, y, z: the reverse of the tensor axes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.shapes import Size, fast_length, size_of

# The flow has to wrap round in the gap between a frame's far and near borders, where no data hold
# it. A wider gap costs time, and a narrower one ties the two borders together.
GAP = 64  # pixels at least, in 2D; half the side of a small frame, and twice this on a large one
VOLUME_GAP = 0.25  # of each side, in 3D, where padding costs more


def vector_grid(axes: Sequence[Tensor]) -> Tensor:
    """The (d, *size) field whose components run through `axes`, given in tensor order."""
    return torch.stack(torch.meshgrid(*axes, indexing="ij")[::-1])


def broadcast(lines: list[Tensor]) -> list[Tensor]:
    """One line for each axis, in tensor order, each shaped to run along its own."""
    return [line.view(-1, *[1] * (len(lines) - 1 - axis)) for axis, line in enumerate(lines)]


def pixel_grid(size: Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    return vector_grid([torch.arange(n, dtype=dtype, device=device) for n in size])


def extent(field: Tensor) -> Tensor:
    """The field's size as a (1, d, 1, ...) vector, in the order x, y, z."""
    return field.new_tensor(size_of(field)[::-1]).reshape(1, -1, *[1] * (field.ndim - 2))


class Torus(NamedTuple):
    """`shape` equal cells over `period` pixels, sampled at their centres."""

    period: Size
    shape: Size

    @classmethod
    def of(cls, size: Size) -> "Torus":
        """The pixels of a periodic field."""
        return cls(size, size)

    @classmethod
    def around(cls, size: Size, periodic: bool) -> "Torus":
        """The pixels of a torus that holds a frame in its first corner, padded unless periodic."""
        return cls.of(size if periodic else tuple(_padded(n, len(size)) for n in size))

    @classmethod
    def with_spacing(cls, period: Size, spacing: float) -> "Torus":
        return cls(period, tuple(max(round(n / spacing), 2) for n in period))

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(n / cells for n, cells in zip(self.period, self.shape, strict=True))

    def cover(self, size: Size) -> Size:
        """How many cells it takes to cover the first `size` pixels."""
        return tuple(-(-n * c // p) for n, c, p in zip(size, self.shape, self.period, strict=True))


def _padded(n: int, ndim: int) -> int:
    """The period for n pixels: a length that FFTs like, and that coarse cells divide."""
    gap = max(min(n // 2, GAP), min(n // 10, 2 * GAP)) if ndim == 2 else int(VOLUME_GAP * n)
    return fast_length(n + gap, 48 if n >= 512 and ndim == 2 else 32 if n >= 256 else 8)
