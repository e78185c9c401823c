"""Guards for functions that differentiate internally."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")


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
