"""What keeps the maths safe and quick under autocast, inference mode and torch.compile."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")

FULL = (torch.float32, torch.float64, torch.bool)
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


def widen(x: Tensor) -> Tensor:
    """Integers and half precision as float32; all else unchanged."""
    if x.dtype in FULL or x.is_complex():
        return x
    return x.float()


def as_common_float(*tensors: Tensor) -> list[Tensor]:
    """The tensors in the widest of their types, which is float32 at least."""
    dtype = functools.reduce(torch.promote_types, (x.dtype for x in tensors), torch.float32)
    return [x.to(dtype) for x in tensors]


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run outside autocast, on float32 at least: symbols span more digits than half floats hold."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> R:
        device = None
        for argument in (*args, *kwargs.values()):
            if isinstance(argument, Tensor):
                device = device or argument.device.type
                if argument.dtype not in FULL:
                    break
        else:
            if device in (None, "meta") or not torch.is_autocast_enabled(device):
                return function(*args, **kwargs)
        wide: Any = [widen(a) if isinstance(a, Tensor) else a for a in args]
        named: Any = {k: widen(a) if isinstance(a, Tensor) else a for k, a in kwargs.items()}
        with torch.autocast(str(device), enabled=False):
            return function(*wide, **named)

    return wrapper


def with_autograd(function: Callable[P, R]) -> Callable[P, R]:
    """Let a function that differentiates internally be called under inference mode."""

    def ordinary(x: Any) -> Any:
        return x.clone() if isinstance(x, Tensor) and x.is_inference() else x

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> R:
        with torch.inference_mode(False):
            return function(*map(ordinary, args), **{k: ordinary(v) for k, v in kwargs.items()})

    return wrapper


def refuse_second_derivative(name: str) -> None:
    """For a backward pass that builds no graph; `once_differentiable` can pass one silently."""
    if torch.is_grad_enabled():
        raise RuntimeError(f"{name} has first derivatives only; drop create_graph=True")
