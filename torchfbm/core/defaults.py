"""Telling an argument that was left out from one that was given its default value."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


class Omitted(NamedTuple):
    default: Any


def marks_omitted(*names: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Pass these arguments as `Omitted(default)` where the caller leaves them out.

    The signature keeps its plain defaults, which config parsers read and write.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        parameters = inspect.signature(function).parameters

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> R:
            positional = list(parameters)[: len(args)]
            omitted: Any = {n: Omitted(parameters[n].default) for n in names if n not in positional}
            return function(*args, **omitted | kwargs)

        return wrapper

    return decorate
