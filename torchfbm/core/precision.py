"""What keeps the maths in float32 or wider, whatever the input's type and autocast."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")

FULL = (torch.float32, torch.float64, torch.bool)
LOG_NEGLIGIBLE = -30  # exponents stop here, since products of less turn subnormal, which is slow
# Both keep ratios finite on blank frames. The first is far below anything of about unit size, such
# as normalised frames, and the second below a flow's power in any one band.
TINY, VANISHING = 1e-10, 1e-20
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


def autocasts(device: str) -> bool:
    return device != "meta" and torch.is_autocast_enabled(device)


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
            if device is None or not autocasts(device):
                return function(*args, **kwargs)
        wide: Any = [widen(a) if isinstance(a, Tensor) else a for a in args]
        named: Any = {k: widen(a) if isinstance(a, Tensor) else a for k, a in kwargs.items()}
        with torch.autocast(str(device), enabled=False):
            return function(*wide, **named)

    return wrapper


def keeps_type(method: Callable[P, Tensor]) -> Callable[P, Tensor]:
    """Hand a method's result back in bfloat16 if its first input came so, for such a model's next
    layer. Under autocast it stays in float32, as it does for float16, in which it could overflow.
    """
    name = list(inspect.signature(method).parameters)[1]

    @functools.wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Tensor:
        result = method(*args, **kwargs)
        first = args[1] if len(args) > 1 else kwargs[name]
        if first.dtype != torch.bfloat16 or autocasts(first.device.type):
            return result
        return result.bfloat16()

    return wrapper


def has_double(device: torch.device | str) -> bool:
    """Whether the device is known to have float64. Apple's does not."""
    return torch.device(device).type in ("cpu", "cuda", "meta")


def as_double(x: Tensor) -> Tensor:
    """`x` in float64, on the CPU if its own device may lack that type."""
    return (x if x.dtype == torch.float64 or has_double(x.device) else x.cpu()).double()
