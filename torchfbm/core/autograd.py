"""Guards for functions that differentiate internally."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")


def ordinary(x: Any) -> Any:
    """`x`, or a copy that autograd can save if it is a tensor made under inference mode."""
    if not (isinstance(x, Tensor) and x.is_inference()):
        return x
    with torch.inference_mode(False):
        return x.clone()


def with_autograd(function: Callable[P, R]) -> Callable[P, R]:
    """Let a function that differentiates internally be called under inference mode."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> R:
        with torch.inference_mode(False):
            return function(*map(ordinary, args), **{k: ordinary(v) for k, v in kwargs.items()})

    return wrapper


def refuse_second_derivative(name: str) -> None:
    """For a backward pass that builds no graph; `once_differentiable` can pass one silently."""
    if torch.is_grad_enabled():
        raise RuntimeError(f"{name} has first derivatives only; drop create_graph=True")
