"""Working under torch.compile, torch.export and torch.func, where tensors may have no values."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")


def is_traced() -> bool:
    """Whether torch records or transforms the operations, so that plain ones serve it best."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def possibly(condition: Tensor) -> bool:
    """The value of `condition`, or True where it cannot be read: in a graph, or under vmap."""
    if torch.compiler.is_compiling():
        return True
    try:
        return bool(condition)
    except RuntimeError:
        return True


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """Make ordinary tensors, which outlive any transform and can enter any backward pass."""
    with contextlib.ExitStack() as stack:
        if torch.compiler.is_compiling():
            stack.enter_context(torch.utils._python_dispatch._disable_current_modes())
            stack.enter_context(torch._C.DisableTorchFunction())
        with torch._C._DisableFuncTorch(), torch.inference_mode(False), torch.no_grad():
            yield


def overwrite(x: Tensor) -> Tensor:
    """`x`, which its caller is done with, to be changed in place. A graph gets a copy."""
    return x.clone() if x.requires_grad or is_traced() else x


def add_product(total: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """total + a · b, in the memory of `total` except under vmap, which has no rule for that."""
    return total.addcmul(a, b) if is_traced() else total.addcmul_(a, b)


def push_forward(
    function: Callable[..., Tensor], inputs: tuple[Tensor, ...], tangents: tuple[Any, ...]
) -> Tensor:
    """J · tangents, for the `jvp` of an autograd function, in which forward mode cannot nest."""
    output, pull_back = torch.func.vjp(function, *inputs)[:2]
    whole = tuple(
        torch.zeros_like(x) if t is None else t for x, t in zip(inputs, tangents, strict=True)
    )
    return torch.func.vjp(pull_back, torch.zeros_like(output))[1](whole)[0]


def runs_while_compiling(function: Callable[P, R]) -> Callable[P, R]:
    """Have torch.compile call `function` once, and keep the result as a constant.

    This is the mark of `torch.compiler.assume_constant_result`, whose import takes a second.
    """
    vars(function)["_dynamo_marked_constant"] = True
    return function
