"""Large fields, a strip at a time.

A CPU gets each large block fresh from the system, and faulting its pages in costs more than an FFT
of it. A strip's temporaries are reused instead, and stay in the cache.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .tracing import is_traced

LARGE_BYTES, STRIP_BYTES = 16 << 20, 2 << 20
ROWS_BYTES, LEAST_ROWS = 3 << 20, 32  # of a strip that needs a margin, which thin ones would waste


def is_large(x: Tensor, growth: float = 1) -> bool:
    """Whether strips pay for work on `x` whose temporaries are `growth` times its size."""
    if is_traced() or x.nbytes * growth <= LARGE_BYTES:
        return False
    return x.is_cpu and not x.requires_grad


def allocate(like: Tensor, shape: Sequence[int]) -> Tensor:
    """An empty tensor for a CPU. NumPy asks the system for huge pages, which fault far less."""
    nbytes = math.prod(shape) * like.element_size()
    return torch.from_numpy(np.empty(nbytes, np.uint8)).view(like.dtype).view(*shape)


def row_strips(
    x: Tensor, rows: int, growth: float, least: int = LEAST_ROWS
) -> list[tuple[int, int]]:
    """Where strips of so many `rows` start and stop. There is one, unless `is_large`."""
    count = math.ceil(x.nbytes * growth / ROWS_BYTES) if is_large(x, 4 * growth) else 1
    height = max(-(-rows // count), least)
    return [(start, min(start + height, rows)) for start in range(0, rows, height)]


def by_rows(function: Callable[..., Tensor], fields: Sequence[Tensor], margin: int) -> Tensor:
    """`function(*fields)`, for one whose result at a row depends on those within a `margin`."""
    rows = fields[0].shape[2]
    strips = row_strips(fields[0], rows, 4 * len(fields))
    if len(strips) == 1 or any(field.requires_grad for field in fields):
        return function(*fields)
    result = None
    for start, stop in strips:
        first = max(start - margin, 0)
        strip = function(*(field[:, :, first : stop + margin] for field in fields))
        if result is None:
            result = allocate(strip, (*strip.shape[:2], rows, *strip.shape[3:]))
        result[:, :, start:stop] = strip[:, :, start - first : stop - first]
    assert result is not None
    return result


def in_strips(
    function: Callable[[Tensor], Tensor], x: Tensor, axis: int, growth: float = 1
) -> Tensor:
    """`function(x)`, for a function that treats each line along one (negative) axis by itself."""
    if not is_large(x, growth):
        return function(x)
    across = -2 if axis == -1 else -1
    lines, result = x.shape[across], None
    width = max(int(lines * STRIP_BYTES / (x.nbytes * growth)), 16)
    for start in range(0, lines, width):
        strip = function(x.narrow(across, start, min(width, lines - start)))
        if result is None:
            shape = list(strip.shape)
            shape[across] = lines
            result = allocate(strip, shape)
        result.narrow(across, start, strip.shape[across]).copy_(strip)
    assert result is not None
    return result
