"""Stopping between two pairs on SIGINT or SIGTERM, so that no work is lost."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Terminated(SystemExit):
    """SIGTERM's counterpart of KeyboardInterrupt. Uncaught, it exits with the status 143."""

    def __init__(self, code: int = 128 + signal.SIGTERM) -> None:
        super().__init__(code)


class Stop:
    """While entered, a signal raises at once, or is only noted inside `deferred`.

    A second Ctrl-C raises even there. A handler that the caller installed is left alone.
    """

    def __init__(self) -> None:
        self.signal = 0
        self._deferring = False
        self._replaced: dict[int, Any] = {}

    def __enter__(self) -> Self:
        for number in SIGNALS if threading.current_thread() is threading.main_thread() else ():
            handler = signal.getsignal(number)
            if isinstance(handler, Stop) or handler in (signal.SIG_DFL, signal.default_int_handler):
                self._replaced[number] = signal.signal(number, self)
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._replaced.items():
            signal.signal(number, handler)

    def __call__(self, number: int, frame: object) -> None:
        impatient = self.signal == number == signal.SIGINT
        self.signal = number
        if impatient or not self._deferring:
            self.check()

    def check(self) -> None:
        if self.signal:
            raise KeyboardInterrupt if self.signal == signal.SIGINT else Terminated

    @contextmanager
    def deferred(self) -> Iterator[None]:
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
