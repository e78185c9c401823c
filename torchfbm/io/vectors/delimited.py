"""Tables of text: where the headings stand, and where the rows begin."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple

from .headings import PLANE, Heading, heading, known_count
from .numbers import is_number
from .rows import (
    COMMENT,
    PREAMBLE,
    SEPARATORS,
    filled,
    is_content,
    number_count,
    separator_of,
    split,
    to_columns,
    to_notes,
)
from .sheet import Sheet
from .units import UnitRow, with_units

UNIT_LINES = 16  # lines below the headings that are weighed as their units
FEWEST_NUMBERS = 3  # in a row without known headings: a time, x and y, beside a track's name
ROWS_OF_A_TABLE = 3  # rows of numbers, below which a comment is not the headings
LONGEST_LINE = 20_000  # characters of a line of headings; a longer line is slow to try
VALUE = re.compile(r"[^\w\[(]*\d(?!/[a-z])", re.I)  # starts as 1.5mm or <2 do, but not 1/s or [1]
# Between spaces, a heading is one word with perhaps a unit, or several words up to a unit.
SPACED = (
    re.compile(r"""(?:"[^"]*"|'[^']*'|[^\s\[(]+)(?:\s*(?:\[[^\[\]]*\]|\([^()]*\)))?"""),
    re.compile(r"[^\[\]]+\[[^\[\]]*\]|.+$"),
)


class Layout(NamedTuple):
    """A table's headings, the index of its first row's line, its separator and its columns."""

    headings: list[Heading]
    first: int
    separator: str
    width: int


def _cuts(line: str) -> Iterator[list[str]]:
    """Each way to cut a line into headings."""
    if found := COMMENT.match(line):
        line = '"' * ('"' in found[0]) + line[found.end() :].lstrip(" ")
    for separator in SEPARATORS[:-1]:
        if separator in line:
            yield split(line, separator)
    yield from (pattern.findall(line) for pattern in SPACED)


def _is_row(line: str) -> bool:
    """Whether a line is mostly numbers, and enough of them to be a vector."""
    if not is_content(line):
        return False
    separator = separator_of(line)
    numbers = number_count(line, separator)
    return numbers >= FEWEST_NUMBERS and 2 * numbers >= filled(split(line, separator))


def _is_numbering(cells: list[str]) -> bool:
    """pandas numbers the columns that have no names."""
    return cells == [str(index) for index in range(len(cells))]


def _could_be_vector(line: str) -> bool:
    """Whether a line starts with a number, and has enough of them for x, y, u and v."""
    cells = split(line, separator := separator_of(line))
    enough = is_content(line) and number_count(line, separator) >= len(PLANE)
    return enough and is_number(cells[0])


def _holds_values(cells: list[str], width: int) -> bool:
    """Whether cells are a row of a table of this `width`, even a damaged one, and not a title."""
    values = sum(bool(VALUE.match(cell)) for cell in cells)
    return values >= (1 if filled(cells) >= width else 2) or any(map(is_number, cells[:1]))


def _candidates(lines: list[str], top: list[int]) -> Iterator[tuple[int, list[str]]]:
    """The lines that name x and y, each with its cells."""
    rows = list(islice((at for at in top if _could_be_vector(lines[at])), ROWS_OF_A_TABLE))
    for at in top:
        within = len(rows) == ROWS_OF_A_TABLE and at > rows[-1]
        if not _is_row(lines[at]) and (is_content(lines[at]) or not within):
            yield from ((at, cells) for cells in _cuts(lines[at]) if known_count(cells))


def _check_one_table(lines: list[str], top: list[int], at: int, first: int) -> None:
    """Refuse vectors above the headings in line `at`, and the same headings below row `first`."""
    for above in top[: top.index(at)]:
        line = lines[above]
        if _could_be_vector(line) and not _is_numbering(split(line, separator_of(line))):
            raise ValueError(
                f"line {above + 1} may be a vector, but stands above the headings in line "
                f"{at + 1}; move it below them, or start it with # if it is a title"
            )
    if is_content(lines[at]) and lines[at] in lines[first:]:
        raise ValueError(
            f"line {lines.index(lines[at], first) + 1} repeats the headings; give each table a "
            "file of its own, or join them with a column for the time"
        )


def _find_headings(lines: list[str], top: list[int]) -> Layout | None:
    """The line that names x and y and best fits the rows below it. Of two tables, the first."""
    content = [at for at in top if is_content(lines[at])]

    @cache
    def is_row(at: int) -> bool:
        return _is_row(lines[at])

    @cache
    def holds_values(at: int, separator: str, width: int) -> bool:
        return _holds_values(split(lines[at], separator), width)

    def weighed(at: int, cells: list[str]) -> tuple[tuple[int, ...], list[str], Layout]:
        below, width, count = [i for i in content if i > at], filled(cells), known_count(cells)
        separator = separator_of(lines[next(filter(is_row, below), max([at, *below]))], width)
        first = next((i for i in below if holds_values(i, separator, width)), len(lines))
        row = split("".join(lines[first : first + 1]), separator)
        fits = filled(row) <= len(cells) and width <= len(row)
        merit = (fits, count >= len(PLANE), is_content(lines[at]), -first, count, at)
        return merit, cells, Layout([], first, separator, max(width, filled(row)))

    if not (found := [weighed(*each) for each in _candidates(lines, top)]):
        return None
    (*_, at), cells, layout = max(found, key=lambda each: each[0])
    _check_one_table(lines, top, at, layout.first)
    between = [i for i in top if at < i < layout.first][:UNIT_LINES]
    rows = [UnitRow(i + 1, cut, is_content(lines[i])) for i in between for cut in _cuts(lines[i])]
    headings = with_units([heading(cell) for cell in cells], rows)
    return layout._replace(headings=headings)


def _find_rows(lines: list[str], top: list[int]) -> Layout:
    """A table whose headings, if it has any, do not name x and y."""
    content = [at for at in top if is_content(lines[at])]
    start = next((position for position, at in enumerate(content) if _is_row(lines[at])), None)
    if start is None:
        raise ValueError(
            "it has neither headings for x and y nor rows of numbers; "
            "export a table with the columns x, y, u and v"
        )
    # Titles with numbers may stand above a line of names that has rows of numbers below it.
    lead = next((n for n, at in enumerate(content) if _could_be_vector(lines[at])), start)
    separator = separator_of(lines[content[lead]])
    above, row = (split(lines[content[n]], separator) for n in (lead - 1, lead))
    if filled(above) == filled(row) and not _holds_values(above, filled(row)):
        start = lead
    separator = separator_of(lines[content[start]])
    rows = [split(lines[at], separator) for at in content]
    length = len(rows[start])
    width = max(filled(row) for row in rows[start:] if len(row) == length)
    # The first rows may be too sparse or too damaged to have been taken for vectors.
    while start and len(rows[start - 1]) == length and _holds_values(rows[start - 1], width):
        start -= 1
    if start + 1 < len(rows) and _is_numbering(rows[start]):
        return Layout([], content[start + 1], separator, width)
    cuts = _cuts(lines[content[start - 1]]) if start else ()
    names = next((cells for cells in cuts if filled(cells) == width), [])
    return Layout([heading(name) for name in names], content[start], separator, width)


def read_delimited(lines: list[str]) -> Sheet:
    """The table in these lines. Its rows have one length, which its headings may not have."""
    written = (at for at, line in enumerate(lines) if line.strip(" \t,;"))
    top = list(islice(written, PREAMBLE))
    if not top:
        raise ValueError("it is empty; export it again")
    if long := [at for at in top if len(lines[at]) > LONGEST_LINE and is_content(lines[at])]:
        raise ValueError(f"line {long[0] + 1} is too long for a table; give each vector a row")
    top = [at for at in top if len(lines[at]) <= LONGEST_LINE]
    headings, first, separator, width = _find_headings(lines, top) or _find_rows(lines, top)
    if first == len(lines) and any(map(is_content, lines[top[-1] + 1 :])):
        raise ValueError(f"its first {PREAMBLE} lines have no numbers; remove them")
    columns, places = to_columns(lines, [range(first, len(lines))], separator, width)
    return Sheet(
        columns=columns,
        headings=headings[:width],
        lines=places,
        notes=to_notes(lines[:first]),
        separator=separator,
    )
