"""Options that are declared once, as a dataclass's fields, for flags, YAML and Python alike.

A reader takes a flag's text or a Python value. It returns the value in one form, or raises a
`ValueError` that says what it must be.
"""

import difflib
import math
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple, Self

Reader = Callable[[Any], Any]


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def switch(value: Any) -> bool:
    if not isinstance(value, str | list | dict):
        return bool(value)
    if str(value).lower() not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError("true or false")
    return str(value).lower() in ("true", "yes", "on")


def count(value: Any) -> int:
    with suppress(ValueError):
        if isinstance(value, str | Integral) and value is not True and int(value) > 0:
            return int(value)
    raise ValueError("a whole number above 0")


def number(value: Any) -> float:
    with suppress(ValueError, TypeError):
        return math.inf if str(value).lower() == ".inf" else float(value)  # as YAML writes it
    raise ValueError("a number, such as 0.5 or 2e-5")


def positive(value: Any) -> float:
    if not 0 < number(value) < math.inf:
        raise ValueError("a number above 0")
    return float(value)


def text(value: Any) -> str:
    if isinstance(value, list | tuple | dict):
        raise ValueError("text; in a settings file, put quotes round it")
    return str(value)


def listed(value: Any) -> str:
    """Values with commas between them, which may be given as a list."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    return ",".join(map(str, value)) if is_list else str(value)


def path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("a file's name")
    return Path(value)


class Option(NamedTuple):
    """`reader` may be a tuple of the choices. With `many`, the flag takes several words."""

    group: str
    help: str
    reader: Reader | tuple[str, ...]
    metavar: str | None
    many: bool

    def read(self, name: str, value: Any) -> Any:
        try:
            if not isinstance(self.reader, tuple):
                return self.reader(value)
            if value not in self.reader:
                raise ValueError(f"one of {', '.join(self.reader)}")
        except ValueError as error:
            raise ValueError(f"{flag(name)} must be {error}, got {value!r}") from None
        return value


class Group(str):
    """A heading of --help. A call declares a field under it: a switch, unless it has a reader."""

    def __call__(
        self,
        help: str,
        reader: Reader | tuple[str, ...] = switch,
        metavar: str | None = None,
        default: Any = None,
    ) -> Any:
        option = Option(str(self), help, reader, metavar, many=default == ())
        return field(default=False if reader is switch else default, metadata={"option": option})


@dataclass(frozen=True, kw_only=True)
class Declared:
    """The base of a dataclass whose fields a `Group` declares."""

    @classmethod
    def options(cls) -> dict[str, Option]:
        return {each.name: each.metadata["option"] for each in fields(cls)}

    @classmethod
    def of(cls, given: dict[str, Any]) -> Self:
        """From keywords, of which those that are None keep their defaults."""
        options = cls.options()
        for name in given.keys() - options:
            hint = "".join(
                f"; did you mean {n!r}?" for n in difflib.get_close_matches(name, options, 1)
            )
            raise TypeError(f"unknown option {name!r}{hint}")
        return cls(**{n: options[n].read(n, v) for n, v in given.items() if v is not None})

    def given(self, names: Iterable[str]) -> list[str]:
        """The flags of those among the `names` that are not at their defaults."""
        defaults = {each.name: each.default for each in fields(self)}
        values = ((name, getattr(self, name), defaults[name]) for name in names)
        return [flag(n) for n, v, d in values if (v is not None if d is None else v != d)]

    @classmethod
    def among(cls, given: dict[str, Any]) -> Self:
        """From a command's arguments, which hold other things too."""
        return cls.of({name: given.get(name) for name in cls.options()})
