"""Numbers as programs and spreadsheets spell them.

A column is one string with a line for each cell, so a search of it runs at the speed of C.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

# What stands for "no value" in spreadsheets, R, databases and Microsoft's C library.
SHEET_ERROR = r"#(?:N/A|DIV/0!|NUM!|VALUE!|REF!|NULL!|NAME\?)"
MISSING = re.compile(
    rf"|-+|n/?a|<na>|null|none|{SHEET_ERROR}|[-+]?(nan(\(\w*\))?|1[.,]#(ind|qnan)0*)", re.I
)
NUMBER = re.compile(
    r"[-+\u2212]?((\d[\d.,']*)?\d[.,]?|[.,]\d+)([ed][-+\u2212]?\d+)?|[-+]?nan", re.I
)
DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?:\d\d")
BOTH_MARKS = re.compile(r"^.*[.,]\d{3}([.,])\d+.*$", re.M)
SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")  # as in 1 234 and 1'234
MARKS = {".": "point", ",": "comma"}
# By the decimal mark: a number whose thousands carry the other mark.
GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
RUN = 64  # cells that are converted at once; one with another spelling slows down only these
SHOWN = 40  # characters of a cell in a message

Place = Callable[[int], str]  # names the line of a row


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell := cell.strip()) is not None and not cell.endswith(",")


def _first(pattern: str, columns: Sequence[str], place: Place) -> str:
    """The first cell that matches as a whole, with its line, or an empty string."""
    for column in columns:
        if found := re.search(f"^{pattern}$", column, re.M):
            row = column.count("\n", 0, found.start())
            return f"{found[0].strip()!r} in {place(row)}"
    return ""


def decimal_mark(
    columns: Sequence[str], others: Sequence[str], place: Place, expect_comma: bool
) -> str:
    """The decimal mark that the cells of the `columns` prove, or else those of the `others`.

    1,234 proves nothing. With `expect_comma`, neither does 1.234.
    """
    used = [mark for mark in MARKS if any(mark in column for column in columns)]
    if len(used) == 2:
        for column in columns:
            for found in BOTH_MARKS.finditer(column):
                if "." in found[0] and "," in found[0]:
                    return found[1]
        point, comma = (_first(f".*[{mark}].*", columns, place) for mark in MARKS)
        raise ValueError(
            f"{point} has a point, but {comma} has a comma; use one decimal mark throughout, "
            "or name it with decimal= if the other one marks thousands"
        )
    if not used or (used == ["."] and not expect_comma):
        return "."
    (mark,) = used
    thousands = rf" *[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+ *"
    if _first(f"(?!{thousands}$).*[{mark}].*", columns, place):
        return mark
    if _first(rf"(?!{thousands}$) *[-+]?\d+[{mark}]\d+ *", others, place):
        return mark
    raise ValueError(
        f"{_first(thousands, columns, place)} is ambiguous: its {MARKS[mark]} may mark decimals "
        "or thousands; name the decimal mark with decimal=',' or decimal='.'"
    )


def _number(cell: str, decimal: str) -> float:
    cell = cell.strip().replace("\u2212", "-")
    if MISSING.fullmatch(cell):
        return np.nan
    cell, other = SPACED.sub("", cell), "," if decimal == "." else "."
    if GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(other, "")
    if other in cell or "_" in cell:
        raise ValueError(cell)
    return float(cell.replace(decimal, ".").lower().replace("d", "e"))


def to_numbers(column: str, decimal: str, name: str, place: Place) -> np.ndarray:
    """A column's cells as float64, with NaN for those that are empty."""
    # Python's float takes underscores, and would take a point that marks thousands.
    plain = ("," if decimal == "." else ".") not in column and "_" not in column
    cells = (column.replace(",", ".") if plain else column).split("\n")
    numbers = np.empty(len(cells))
    for start in range(0, len(cells), RUN):
        run = cells[start : start + RUN]
        if plain:
            with suppress(ValueError):
                numbers[start : start + RUN] = [cell or "nan" for cell in run]
                continue
        for row, cell in enumerate(run, start):
            try:
                numbers[row] = _number(cell, "." if plain else decimal)
            except ValueError:
                spelled = column.split("\n")[row].strip()[:SHOWN]
                cause = (
                    "is a date or a time of day; convert the column to seconds"
                    if DATE.match(spelled)
                    else f"is not a number with a decimal {MARKS[decimal]}; correct it"
                )
                raise ValueError(
                    f"{place(row)}: {spelled!r} in column {name!r} {cause}, or skip the column "
                    "with '-' in columns="
                ) from None
    return numbers
