"""Tecplot's text format, which DaVis, Insight, PIVlab and PIVview all write."""

import math
import re
from typing import NamedTuple

import numpy as np

from .headings import CLOCKS, heading, without_temperature
from .rows import PREAMBLE, filled, is_content, separator_of, split, to_columns, to_notes
from .sheet import Sheet

QUOTED = re.compile(r'"[^"\n]*"')
VARIABLES = re.compile(r"\bVARIABLES[ \t]*=", re.I)
RECORD = re.compile(r"\b(ZONE|TITLE|FILETYPE|DATASETAUXDATA|VARAUXDATA)\b", re.I)
ZONE = re.compile(r"\s*ZONE\b", re.I)
ROW = re.compile(r"\s*([-+\u2212]?[.,]?\d|[-+]?nan\b)", re.I)


class Zone(NamedTuple):
    """A zone's header without its quoted text, and the lines of its numbers."""

    header: str
    span: range

    def setting(self, names: str) -> str:
        found = re.search(rf"\b(?:{names})\s*=\s*([^\s,;]+)", self.header, re.I)
        return found[1].upper() if found else ""

    @property
    def size(self) -> int | None:
        sides = [side for name in "IJK" if (side := self.setting(name))]
        if not all(map(str.isdecimal, sides)):
            raise ValueError(f"a zone's size is given as {' by '.join(sides)}; export it again")
        return math.prod(map(int, sides)) if sides else None


def _unquoted(text: str) -> str:
    """The text with each quotation blanked, so that a title cannot pass for a keyword."""
    return QUOTED.sub(lambda found: " " * len(found[0]), text)


def is_tecplot(lines: list[str]) -> bool:
    top = _unquoted(to_notes(list(filter(is_content, lines[:PREAMBLE]))))
    return bool(re.search(r"(?im)^\s*(TITLE\s*=.*)?\bVARIABLES[ \t]*=", top))


def _names(header: str) -> list[str]:
    blanked = _unquoted(header)
    start = next(VARIABLES.finditer(blanked)).end()
    end = RECORD.search(blanked, start)
    listed = header[start : end.start() if end else None]
    return re.findall(r'"[^"]*"|[^\s,;"\[]+(?:\s*\[[^\]]*\])?', listed)


def _zones(lines: list[str]) -> list[Zone]:
    starts = [at for at, line in enumerate(lines) if ZONE.match(line)]
    zones, named = [], next(at for at, line in enumerate(lines) if VARIABLES.search(line))
    for start, end in zip([0, *starts[1:]], [*starts[1:], len(lines)], strict=True):
        earliest = max(start, named, *starts[:1])
        first = next((at for at in range(earliest, end) if ROW.match(lines[at])), end)
        header = _unquoted("\n".join(filter(is_content, lines[start:first])))
        zone = Zone(re.split(r"(?i)\bZONE\b", header)[-1], range(first, end))
        if zone.setting("N|NODES") or re.search(r"(?i)CELLCENTERED|VARSHARELIST|PASSIVE", header):
            raise ValueError(
                f"the zone above line {first + 1} has elements, cell-centred or shared variables; "
                "export an ordered zone with every variable at the nodes"
            )
        zones.append(zone)
    return zones


def _check_count(zone: Zone, found: float) -> None:
    if zone.size is not None and found != zone.size:
        cause = "the file is truncated" if found < zone.size else "the header is wrong"
        raise ValueError(
            f"the zone above line {zone.span.start + 1} declares {zone.size} points, but has "
            f"{found:.10g}: {cause}; export it again"
        )


def _free_form(lines: list[str], zone: Zone, width: int) -> list[list[str]]:
    """The cells of each column, from numbers that are not laid out as a row for each point."""
    rows = [lines[at] for at in zone.span if is_content(lines[at])]
    cells = " ".join(rows).replace(",", " ").split()
    if zone.size is None:
        raise ValueError(
            f"line {zone.span.start + 1} does not hold the {width} variables, and no zone gives "
            "a size; correct the row"
        )
    _check_count(zone, len(cells) / width)
    if zone.setting("F|DATAPACKING") == "BLOCK":
        return [cells[index * zone.size : (index + 1) * zone.size] for index in range(width)]
    return [cells[index::width] for index in range(width)]


def read_tecplot(lines: list[str]) -> Sheet:
    """The points of all zones. Several zones must be told apart by their times."""
    zones = _zones(lines)
    above = lines[: zones[0].span.start]
    headings = [heading(name) for name in _names("\n".join(filter(is_content, above)))]
    if not (width := len(headings)):
        raise ValueError("VARIABLES names no variable; export it again")
    sheet = Sheet(columns=[], headings=headings, notes=to_notes(above))
    first = next((lines[zone.span.start] for zone in zones if zone.span), "")
    separator = separator_of(first, width)
    blocks = any(zone.setting("F|DATAPACKING") == "BLOCK" for zone in zones)
    if blocks or 0 < filled(split(first, separator)) < width:
        parts = [_free_form(lines, zone, width) for zone in zones]
        sheet.columns = ["\n".join(c for part in parts for c in part[i]) for i in range(width)]
        counts = [len(part[0]) for part in parts]
    else:
        sheet.columns, sheet.lines = to_columns(lines, [z.span for z in zones], separator, width)
        ends = np.searchsorted(sheet.lines, [zone.span.stop for zone in zones], side="right")
        counts = np.diff(ends, prepend=0).tolist()
        for zone, count in zip(zones, counts, strict=True):
            _check_count(zone, count)
    times = [zone.setting("SOLUTIONTIME") for zone in zones]
    clocks = {(key, unit) for _, key, unit in without_temperature(headings) if key in CLOCKS}
    # Zones at different times are plainly the time, which a T without a unit may not be.
    if not clocks or (clocks == {("t", "")} and all(times) and len(set(times)) > 1):
        if all(times):
            sheet.columns = [*sheet.columns, np.repeat(np.array(times, np.float64), counts)]
            sheet.headings.append(heading("time"))
        elif len(zones) > 1:
            raise ValueError(
                f"its {len(zones)} zones may be parts of one field or fields at different times; "
                "give each a SOLUTIONTIME, or export one zone to a file"
            )
    return sheet
