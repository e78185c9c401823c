"""What keeps the maths in float32 or wider, whatever the input's type and autocast."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")

FULL = (torch.float32, torch.float64, torch.bool)
LOG_NEGLIGIBLE = -30  # exponents stop here, since products of less turn subnormal, which is slow
CPU = torch.device("cpu")  # where constants are built in float64, which not every device has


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
