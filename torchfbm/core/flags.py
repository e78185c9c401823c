"""Switches that hold for a block of code, in one thread alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Flag:
    """True within `with flag():`."""

    def __init__(self, name: str) -> None:
        self._value = ContextVar(name, default=False)

    def __bool__(self) -> bool:
        return self._value.get()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        token = self._value.set(True)
        try:
            yield
        finally:
            self._value.reset(token)
