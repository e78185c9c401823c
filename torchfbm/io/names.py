"""What file names say: the series of each, its number in that series, and A or B.

Digits can be read in several ways: 0.25 as one number or two, 1455 as a count or a time of day.
Each reading is tried, and the one that gives the fewest series and the most even steps wins.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

from .spacing import places

# The last A or B that stands alone (001a, x_B_7, frameA), or the 1 or 2 of a closing _img1.
MARKER = re.compile(r"(.*)((?<![^\W\d_])[abAB]|(?<=[a-zL])[AB]|(?<=_img)[12]$)(?![^\W\d_])(.*)")
OTHER = {"a": "b", "b": "a", "A": "B", "B": "A"}
CAMERA = r"(?:cam(?:era)?|(?<![a-z])(?:channel|ch|c|z))[-_ ]?"  # before the number of a view
FAR = 100  # usual steps; decimals further apart than this are a series' number and a counter

DATE = r"(?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d"
CLOCK = r"\d\d[-_.:h]?\d\d[-_.:m]?\d\d"
MOMENT = rf"(?<!\d)(?:{DATE}(?:[-_ t]{{0,3}}(?:{CLOCK}|\d\d[-_.:h]?\d\d|\d\d))?|(?!00){CLOCK})"
DECIMAL = r"\d+(?:[.,p]\d+)?(?:e[-+]\d+)?"


class Label(NamedTuple):
    """`series` is the name with # for its number."""

    series: str
    number: float | None


class _Name(NamedTuple):
    position: int
    texts: tuple[str, ...]  # around the fields
    fields: tuple[str, ...]
    values: tuple[float, ...]


def stem_of(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def _decimal(field: str) -> float:
    return float(re.sub("[,p]", ".", field))


def _seconds(field: str) -> float:
    """A date, a time of day or both, with any further digits as parts of a second."""
    if not re.match(MOMENT, field):
        return float(field)
    digits = re.sub(r"\D", "", field)
    digits = digits if re.match(DATE, field) else f"20000101{digits}"
    whole = digits.ljust(14, "0")
    moment = datetime(int(whole[:4]), *(int(whole[at : at + 2]) for at in range(4, 14, 2)))  # type: ignore[arg-type]
    return (moment - datetime(2000, 1, 1)).total_seconds() + float(f"0.{digits[14:]}")


READINGS: list[tuple[str, Callable[[str], float]]] = [
    *(
        (sign + digits, _decimal)
        # A hyphen is a minus after another separator, or where other names lack it.
        for sign, digits in product((r"(?:(?<=[_=])-)?", "-?"), (DECIMAL, r"\d+"))
    ),
    (rf"{MOMENT}(?!\d)|\d+", _seconds),
    (rf"{MOMENT}(?:[-_.,]?\d{{1,6}})?(?!\d)|\d+", _seconds),
]


def _gaps(numbers: Collection[float]) -> list[float]:
    return [b - a for a, b in pairwise(places(sorted(numbers))) if b - a > 1]


def _check_decimals(names: list[_Name], column: int) -> None:
    """Refuse to read 1.9 and 1.10, or cam1.001 and cam2.001, as decimals."""
    fields = [name.fields[column] for name in names]
    if not (parts := [m[1] for f in fields if (m := re.fullmatch(r"-?\d+[.,p](\d+)", f))]):
        return
    padded = any(len(part) > 1 and part.endswith("0") for part in parts)
    far = max(_gaps({name.values[column] for name in names}), default=0) > FAR
    if (padded and len(set(map(len, parts))) > 1) or far:
        raise ValueError("not decimals")


def _tells_apart(names: list[_Name], column: int, counter: int) -> bool:
    """Whether a field names series. One that merely keeps step with the counter does not."""
    rows = sorted((name.values[counter], name.values[column]) for name in names)
    numbers, values = zip(*rows, strict=True)
    if len(set(numbers)) < len(numbers):
        return True
    if len(set(values)) > len(values) / 2:
        return False
    steps = [b - a for a, b in pairwise(places(numbers))]
    changes = [step for step, (a, b) in zip(steps, pairwise(values), strict=True) if a != b]
    return len(changes) >= len(set(values)) or max(changes) > 1


def _label(names: list[_Name]) -> dict[int, Label]:
    """Names that differ in their fields alone."""
    texts, columns = names[0].texts, list(zip(*(name.values for name in names), strict=True))
    varying = [column for column, values in enumerate(columns) if len(set(values)) > 1]
    views = [column for column in varying if re.search(f"{CAMERA}$", texts[column])]

    def merit(column: int) -> tuple[float, ...]:
        values = set(columns[column])
        unique = len(values) == len(names)
        width = len(names[0].fields[column])
        return unique, -len(_gaps(values)) * unique, column not in views, width, len(values), column

    counter = max(varying or range(len(columns))[-1:], key=merit, default=None)
    if counter is not None:
        _check_decimals(names, counter)
        others = sorted(set(varying) - {counter}, key=lambda column: column not in views)
        for column in others:
            if column in views or _tells_apart(names, column, counter):
                groups = defaultdict(list)
                for name in names:
                    groups[name.values[column]].append(name)
                return {k: label for group in groups.values() for k, label in _label(group).items()}
    fields = ["#" if c in varying else f for c, f in enumerate(names[0].fields)]
    series = "".join(text + field for text, field in zip(texts, [*fields, ""], strict=True))
    return {
        n.position: Label(series, None if counter is None else n.values[counter]) for n in names
    }


def _read(stems: Sequence[str], pattern: str, value: Callable[[str], float]) -> list[Label]:
    groups = defaultdict(list)
    for position, stem in enumerate(stems):
        parts = re.split(f"({pattern})", stem.casefold(), flags=re.ASCII)
        texts, fields = tuple(parts[::2]), tuple(parts[1::2])
        groups[texts].append(_Name(position, texts, fields, tuple(map(value, fields))))
    labels = {k: label for group in groups.values() for k, label in _label(group).items()}
    return [labels[position] for position in range(len(stems))]


def read_names(stems: Sequence[str]) -> list[Label]:
    def unevenness(labels: Iterable[Label]) -> tuple[int, int]:
        series = defaultdict(set)
        for label in labels:
            series[label.series].add(label.number or 0)
        return len(series), sum(len(_gaps(numbers)) for numbers in series.values())

    distinct, readings = list(dict.fromkeys(stems)), []
    for pattern, value in READINGS:
        with suppress(ValueError):
            readings.append(_read(distinct, pattern, value))
    best = dict(zip(distinct, min(readings, key=unevenness), strict=True))
    return [best[stem] for stem in stems]


def read_marker(stem: str, stems: Collection[str]) -> tuple[str, int, str] | None:
    """The name without its A or B, 0 for A or 1 for B, and the text before that letter."""
    # A letter that tells this file from another is surer than one that only stands alone.
    for at in reversed(range(len(stem))):
        if stem[at] in OTHER and stem[:at] + OTHER[stem[at]] + stem[at + 1 :] in stems:
            before, mark, after = stem[:at], stem[at], stem[at + 1 :]
            break
    else:
        if not (match := MARKER.match(stem)):
            return None
        before, mark, after = match.groups()
    name = before.removesuffix("_img") if mark in "12" else before.rstrip("_-. ") + after
    return name.strip("_-. ") or "pair", int(mark in "bB2"), before
