"""The ways in which the digits of a file name can be read: as counts, decimals, dates or times."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

DATE = r"(?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d"
CLOCK = r"\d\d[-_.:h]?\d\d[-_.:m]?\d\d"
MOMENT = rf"(?<!\d)(?:{DATE}(?:[-_ t]{{0,3}}(?:{CLOCK}|\d\d[-_.:h]?\d\d|\d\d))?|(?!00){CLOCK})"
DECIMAL = r"\d+(?:[.,p]\d+)?(?:e[-+]\d+)?"
YEAR_LAST = r"(?<!\d)(\d\d)[-_.](\d\d)[-_.]((?:19|20)\d\d)(?!\d)"
TWELVE_HOURS = r"(?<!\d)(\d\d?)([-_.:]\d\d[-_.:]\d\d)[ _]?([ap])m(?![a-z])"
# A hyphen is a minus after another separator. Else it may be one, if other names lack it.
SIGNS = (r"(?:(?<=[_=])-)?", "-?")


class Name(NamedTuple):
    """A name, cut into `fields` of digits with their `values`, and the `texts` around them."""

    texts: tuple[str, ...]
    fields: tuple[str, ...]
    values: tuple[float, ...]


def _decimal(field: str) -> float:
    return float(re.sub("[,p]", ".", field))


def _seconds(field: str) -> float:
    """A date, a time of day or both, with any further digits as parts of a second."""
    if not re.match(MOMENT, field):
        return float(field)
    digits = re.sub(r"\D", "", field)
    digits = digits if re.match(DATE, field) else f"20000101{digits}"
    whole = digits.ljust(14, "0")
    moment = datetime.fromisoformat(f"{whole[:8]}T{whole[8:14]}")
    return (moment - datetime(2000, 1, 1)).total_seconds() + float(f"0.{digits[14:]}")


def _on_24_hours(time: re.Match[str]) -> str:
    return f"{int(time[1]) % 12 + 12 * (time[3] == 'p'):02d}{time[2]}"


def _cut(stem: str, pattern: str, value: Callable[[str], float]) -> Name:
    parts = re.split(f"({pattern})", stem, flags=re.ASCII)
    return Name(tuple(parts[::2]), tuple(parts[1::2]), tuple(map(value, parts[1::2])))


def readings(stems: Sequence[str]) -> Iterator[list[Name]]:
    """Each way of reading all of the names, the plainest first."""
    plain = tuple(stem.casefold() for stem in stems)
    for sign in SIGNS:
        for digits in (DECIMAL, r"\d+"):
            yield [_cut(stem, sign + digits, _decimal) for stem in plain]
    clocks = [re.sub(TWELVE_HOURS, _on_24_hours, stem) for stem in plain]
    orders = (r"\3-\2-\1", r"\3-\1-\2")  # the day first, or the month
    for dated in dict.fromkeys(tuple(re.sub(YEAR_LAST, o, s) for s in clocks) for o in orders):
        for fraction in ("", r"(?:[-_.,]?\d{1,6})?"):
            with suppress(ValueError):  # no such date
                yield [_cut(stem, rf"{MOMENT}{fraction}(?!\d)|\d+", _seconds) for stem in dated]
