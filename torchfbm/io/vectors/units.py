"""A row of units below a table's headings."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .headings import DISPLACEMENTS, POSITIONS, TRACKS, UNITS, VELOCITIES, Heading, plain_unit
from .numbers import MISSING
from .rows import filled

COUNTERS = (*TRACKS, "frame", "framenumber")  # columns that have no unit
# What else a second row of headings may hold: a rule, a quantity or a type.
NO_UNIT = re.compile(
    r"[-=_*~:. ]*|(pos|vel|disp|coord|float|double|real|int|num)\w*|<?(dbl|f32|f64|i64)>?", re.I
)


class UnitRow(NamedTuple):
    """One way to cut a line between the headings and the first vector."""

    line: int
    cells: list[str]
    is_content: bool


def _is_known(unit: str) -> bool:
    return unit.split("/")[0].lower() in UNITS


def _placings(keys: list[str], units: list[str]) -> Iterator[list[str]]:
    """A unit for each column. Spaces show no empty cell, so a short row may skip the counters."""
    if len(units) < len(keys):
        rest = iter(units)
        yield ["" if key in COUNTERS else next(rest, "") for key in keys]
    yield units + [""] * (len(keys) - len(units))


def _fits(keys: list[str], units: list[str], whole: bool) -> bool:
    """Whether x and y, or u and v, share a unit. In a row that is not `whole`, none may differ."""
    stated = dict(zip(keys, units, strict=False))
    pairs = [
        (stated[one], stated[other])
        for one, other, _ in POSITIONS + VELOCITIES + DISPLACEMENTS
        if one in stated and other in stated
    ]
    shared = any(one and one == other for one, other in pairs)
    if whole:
        known = sum(map(_is_known, units))
        return shared or known >= 2 or known == sum(map(bool, units)) == 1
    return shared and all(one == other for one, other in pairs)


def with_units(headings: list[Heading], rows: Sequence[UnitRow]) -> list[Heading]:
    """The headings, with the units of the row that fits them and has most that are known."""
    keys = [each.key for each in headings][: filled([each.name for each in headings])]
    found, strays = [], []
    for line, cells, is_content in rows:
        units = [plain_unit(cell) for cell in cells]
        units = ["" if MISSING.fullmatch(u) or NO_UNIT.fullmatch(u) else u for u in units]
        if filled(cells) <= len(headings):
            whole = len(cells) >= len(keys)
            found += [each for each in _placings(keys, units) if _fits(keys, each, whole)]
        if is_content and len(stated := list(filter(None, units))) > 1:
            strays += [line] * all(map(_is_known, stated))
    if strays and not found:
        raise ValueError(
            f"the units in line {strays[0]} do not match the {len(keys)} headings; "
            "give each column a unit, or '-' for none"
        )
    best = max(found, key=lambda units: sum(map(_is_known, units)), default=[])
    best = best + [""] * len(headings)
    return [h._replace(unit=h.unit or u) for h, u in zip(headings, best, strict=False)]
