"""What file names say: the series of each, and its number in that series.

Digits can be read in several ways: 0.25 as one number or two, 1455 as a count or a time of day.
Each reading is tried, and the one that gives the fewest series and the most even steps wins.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .numerals import Name, readings
from .spacing import is_increasing, places, usual_step

CAMERA = r"(?:cam(?:era)?|(?<![a-z])(?:channel|ch|c|z))[-_ ]?"  # before the number of a view
FEW = 5  # a field with fewer values more likely names series than counts frames
FAR = 100  # usual steps; decimals further apart than this are a series' number and a counter
CARRY = 3  # usual steps; fields are one number only if it jumps no more where the higher changes
# A clock beside a counter shows lost frames if its steps are near whole periods, and few.
CLOCK_JITTER, MOST_LOST = 0.25, 10

Numbers = list[float]
_VALUES = attrgetter("values")


class Label(NamedTuple):
    """`series` is the name with # for its number."""

    series: str
    number: float | None


def stem_of(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def _gaps(numbers: Iterable[float]) -> list[float]:
    return [step for step in np.diff(places(sorted(set(numbers)))) if step > 1]


def _column(names: Sequence[Name], column: int) -> Numbers:
    return [name.values[column] for name in names]


def _check_decimals(names: Sequence[Name], column: int) -> None:
    """Refuse to read 1.9 and 1.10, or cam1.001 and cam2.001, as decimals."""
    decimals = (re.fullmatch(r"-?\d+[.,p](\d+)", name.fields[column]) for name in names)
    if parts := [decimal[1] for decimal in decimals if decimal]:
        padded = any(len(part) > 1 and part.endswith("0") for part in parts)
        uneven = len(set(map(len, parts))) > 1
        if (padded and uneven) or max(_gaps(_column(names, column)), default=0) > FAR:
            raise ValueError("not decimals")


def _joined(names: Sequence[Name], columns: Sequence[int]) -> Numbers | None:
    """Fields as the digits of one number, like 01m20s or 12_500, if they count evenly that way."""
    total, on_a_clock = np.array(_column(names, columns[0])), True
    for column in columns[1:]:
        values, before = np.array(_column(names, column)), names[0].texts[column]
        widths = {len(name.fields[column]) for name in names}
        if len(widths) > 1 or (values % 1).any():
            return None
        on_a_clock = widths == {2} and values.max() < 60 and bool(re.match("[hm:]", before))
        higher, total = total, total * (60 if on_a_clock else 10 ** min(widths)) + values
    order = np.argsort(total)
    if not is_increasing(total[order].tolist()):
        return None
    steps, usual = np.diff(total[order]), usual_step(total[order].tolist())
    carries = steps[np.diff(higher[order]) != 0]
    # A counter that runs through all its values and starts again is that of several series.
    return total.tolist() if (on_a_clock or usual > 1) and carries.max() <= CARRY * usual else None


def _tells_apart(values: Numbers, counter: Numbers) -> bool:
    """Whether a field names series. One that merely keeps step with the counter does not."""
    if len(set(counter)) < len(counter):
        return True
    changes = np.diff(np.array(values)[np.argsort(counter)])
    if (changes < 0).any():
        return len(set(values)) <= len(values) / 2
    steps = np.diff(places(sorted(counter)))
    return len(set(values)) <= len(values) / 2 and bool(steps[changes > 0].max() > 1)


def _counter(names: Sequence[Name], varying: list[int], views: list[int]) -> int:
    """The field that most looks like a counter. It must keep the order of those before it."""
    in_order = sorted(names, key=_VALUES)

    def merit(column: int) -> tuple[float, ...]:
        values = _column(in_order, column)
        counts, width = is_increasing(values), len(names[0].fields[column])
        evenness = -len(_gaps(values)) if counts else 0
        many = len(set(values))
        return column not in views, counts, evenness, min(many, FEW), width, many, column

    return max(varying, key=merit)


def _in_groups(names: Sequence[Name], key: Callable[[Name], Hashable]) -> dict[Name, Label]:
    groups = defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    return {name: label for group in groups.values() for name, label in _label(group).items()}


def _label(names: Sequence[Name]) -> dict[Name, Label]:
    """Names that differ in their fields alone."""
    texts, fields, values = names[0]
    varying = [column for column in range(len(fields)) if len(set(_column(names, column))) > 1]
    shown = ["#" if column in varying else field for column, field in enumerate(fields)]
    series = "".join(text + field for text, field in zip(texts, [*shown, ""], strict=True))
    if not varying:
        return dict.fromkeys(names, Label(series, values[-1] if values else None))
    views = [column for column in varying if re.search(f"{CAMERA}$", texts[column])]
    counter = _counter(names, varying, views)
    _check_decimals(names, counter)
    numbers = _column(names, counter)
    others = [column for column in varying if column != counter]
    apart = [column for column in others if column in views]
    apart = apart or [c for c in others if _tells_apart(_column(names, c), numbers)]
    is_counted = not apart and is_increasing(_column(sorted(names, key=_VALUES), counter))
    if others and not views and (not is_counted or _gaps(numbers)):
        joined = _joined(names, varying)
        if joined and (not is_counted or len(_gaps(joined)) < len(_gaps(numbers))):
            numbers, apart = joined, []
    if apart:
        return _in_groups(names, lambda name: name.values[apart[0]])
    return {name: Label(series, number) for name, number in zip(names, numbers, strict=True)}


def _unevenness(labels: Iterable[Label]) -> tuple[int, int]:
    series = defaultdict(list)
    for label in labels:
        series[label.series].append(label.number or 0)
    return len(series), sum(len(_gaps(numbers)) for numbers in series.values())


def _shows_a_loss(clock: Numbers) -> bool:
    steps, exact = np.diff(places(clock)), np.diff(clock) / usual_step(clock)
    return 1 < steps.max() <= MOST_LOST and np.abs(exact - steps).max() < CLOCK_JITTER


def _by_their_clock(labels: list[Label], ways: list[list[Name]]) -> list[Label]:
    """A counter of saved frames hides a lost one, which a time in the same name shows."""
    if _unevenness(labels) != (1, 0) or len(labels) < 4:
        return labels
    order, clocks = np.argsort([label.number or 0 for label in labels]), []
    for names in (names for names in ways if len({name.texts for name in names}) == 1):
        columns = np.array([name.values for name in names]).T
        rising = [values for values in columns if is_increasing(values[order].tolist())]
        if len(rising) > 1 and not any(map(_gaps, rising)):
            return labels  # read this way, the clock agrees with the counter
        clocks += [v for v in rising if len(rising) > 1 and _shows_a_loss(v[order].tolist())]
    return [Label(labels[0].series, value) for value in clocks[0].tolist()] if clocks else labels


def read_names(stems: Sequence[str]) -> list[Label]:
    distinct = list(dict.fromkeys(stems))
    ways, candidates = list(readings(distinct)), []
    for names in ways:
        with suppress(ValueError):
            labels = _in_groups(names, lambda name: name.texts)
            candidates.append([labels[name] for name in names])
    best = _by_their_clock(min(candidates, key=_unevenness), ways)
    by_stem = dict(zip(distinct, best, strict=True))
    return [by_stem[stem] for stem in stems]
