"""Constants that are built once for each size, type and device, and kept while they are in use."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")

MAX_ENTRIES = 512  # a solve uses about 100; this bounds the many small ones of varied sizes

_entries: OrderedDict[Any, tuple[Any, int]] = OrderedDict()  # with bytes; least recently used first
_limit = 1 << 30  # bytes
_lock = threading.Lock()


class CacheInfo(NamedTuple):
    """How many constants the cache holds, their size in bytes, and the most that it may hold."""

    entries: int
    nbytes: int
    limit: int


def _held() -> int:
    return sum(nbytes for _, nbytes in _entries.values())


def _evict() -> None:
    excess = _held() - _limit
    while excess > 0 or len(_entries) > MAX_ENTRIES:
        excess -= _entries.popitem(last=False)[1][1]


def cache_info() -> CacheInfo:
    """The state of the cache of wavenumbers, windows and matrices."""
    with _lock:
        return CacheInfo(len(_entries), _held(), _limit)


def clear_cache() -> None:
    """Free the cached constants, on every device. They are built again when needed."""
    with _lock:
        _entries.clear()


def set_cache_limit(nbytes: int) -> None:
    """Keep at most `nbytes` of constants (1 GiB at first), dropping the least recently used."""
    global _limit
    if not (isinstance(nbytes, Real) and nbytes >= 0):
        raise ValueError(f"nbytes must be 0 or more, got {nbytes!r}")
    with _lock:
        _limit = nbytes
        _evict()


def _nbytes(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_nbytes, value))
    return value.nbytes if isinstance(value, Tensor) else 0


def _remember(key: Any, value: Any) -> None:
    nbytes = _nbytes(value)
    with _lock:
        if nbytes <= _limit:  # a larger one would push out all others, and then itself
            _entries[key] = value, nbytes
            _evict()


def cached(build: Callable[P, R]) -> Callable[P, R]:
    """Remember the constants that `build` makes. Callers must not write to them."""

    @functools.wraps(build)
    def lookup(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling():
            return build(*args, **kwargs)
        key = (build, args, *kwargs.items())
        with _lock:
            if (found := _entries.get(key)) is not None:
                _entries.move_to_end(key)
                return found[0]
        # A tensor made under inference mode could never enter a backward pass.
        with torch.inference_mode(False), torch.no_grad():
            value = build(*args, **kwargs)
        _remember(key, value)
        return value

    return lookup
