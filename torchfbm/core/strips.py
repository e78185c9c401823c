"""Large fields, a strip at a time.

A CPU gets each large block fresh from the system, and faulting its pages in costs more than an FFT
of it. A strip's temporaries are reused instead, and stay in the cache.
"""

from collections.abc import Callable

from torch import Tensor

from .tracing import is_traced

LARGE_BYTES, STRIP_BYTES = 16 << 20, 2 << 20


def is_large(x: Tensor, growth: float = 1) -> bool:
    """Whether strips pay for work on `x` whose temporaries are `growth` times its size."""
    if is_traced() or x.nbytes * growth <= LARGE_BYTES:
        return False
    return x.is_cpu and not x.requires_grad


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
            result = strip.new_empty(shape)
        result.narrow(across, start, strip.shape[across]).copy_(strip)
    assert result is not None
    return result
