"""Constants that are built once for each size, type and device."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")

CACHE_ENTRIES, CACHE_BYTES = 512, 1 << 30


_cache: dict[Any, tuple[Any, int]] = {}  # each value with its bytes, the oldest first


_lock = threading.Lock()


def _remember(key: Any, value: Any) -> None:
    parts = value if isinstance(value, tuple | list) else (value,)
    with _lock:
        _cache[key] = value, sum(part.nbytes for part in parts if isinstance(part, Tensor))
        while len(_cache) > CACHE_ENTRIES or sum(n for _, n in _cache.values()) > CACHE_BYTES:
            del _cache[next(iter(_cache))]


def cached(build: Callable[P, R]) -> Callable[P, R]:
    """Remember the constants that `build` makes. Callers must not write to them."""

    @functools.wraps(build)
    def lookup(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling():
            return build(*args, **kwargs)
        key = (build, args, *kwargs.items())
        if (found := _cache.get(key)) is not None:
            return found[0]
        # A tensor made under inference mode could never enter a backward pass.
        with torch.inference_mode(False), torch.no_grad():
            value = build(*args, **kwargs)
        _remember(key, value)
        return value

    return lookup
