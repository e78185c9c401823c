"""The axes of a field, (B, C, *size), and sums over them."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .tracing import add_product

Size = tuple[int, ...]


def size_of(field: Tensor) -> Size:
    return tuple(field.shape[2:])


def axes_of(field: Tensor) -> tuple[int, ...]:
    """The spatial axes of a (B, C, ...) tensor, counted from the end."""
    return tuple(range(2 - field.ndim, 0))


def corner(size: Sequence[int]) -> tuple[Any, ...]:
    """The index of the first `size` pixels along a tensor's last axes."""
    return (..., *(slice(n) for n in size))


def fast_length(least: int, multiple: int = 1) -> int:
    """The smallest 2-, 3- and 5-smooth multiple of `multiple` that is at least `least`."""
    n = -(-least // multiple)
    while 30 ** n.bit_length() % n:
        n += 1
    return n * multiple


def sample_mean(field: Tensor) -> Tensor:
    """The mean of each sample, shaped to broadcast against `field`."""
    return field.mean(tuple(range(1, field.ndim)), keepdim=True)


def channel_mean(field: Tensor) -> Tensor:
    """The mean over axis 1, which is dropped. A single channel costs nothing."""
    return field[:, 0] if field.shape[1] == 1 else field.mean(1)


def combine(field: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Σᵢ fieldᵢ · factorsᵢ over the components: a dot product, or a matrix given by its columns."""
    parts = field.split_with_sizes([1] * len(factors), 1)
    total = parts[0] * factors[0]
    for index in range(1, len(factors)):
        total = add_product(total, parts[index], factors[index])
    return total


def squared_length(vectors: Tensor, axis: int) -> Tensor:
    """Σ v² over one short axis, which is kept. It makes no temporary of the vectors' size."""
    first, *others = vectors.split(1, axis)
    total = first * first
    for part in others:
        total.addcmul_(part, part)
    return total
