"""Lines of text, cut into columns of equal length."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from .numbers import SHEET_ERROR, is_number

SEPARATORS = ("\t", ";", "|", ",", " ")  # a space stands for any run of white space
COMMENT = re.compile(rf'\s*"?(?!{SHEET_ERROR})(#|%|//)+', re.I)
SUMMARY = re.compile(r"\s*(grand )?(totals?|sum|mean|average|median):?\s*", re.I)
WORD = re.compile(r'"([^"]*)"|(\S+)')
PREAMBLE = 500  # lines with text in which the headings are looked for
LONGEST_NOTE = 2_000  # characters of a line above the rows that are searched for a program
BATCH = 2_000  # rows that are held as separate cells at once; more would only take memory
END_ROWS = 50  # last rows that are looked at for the format of a number, and for a total
MAX_COLUMNS = 2_000  # no table of vectors is wider, and each column costs time in every batch


def to_lines(raw: bytes) -> list[str]:
    """The lines of a text file. The last one is empty if the text ends with a line break."""
    encoding = json.detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise ValueError(
                f"its {encoding} text is cut short or damaged; copy it again"
            ) from None
        text = raw.decode("latin-1")
    if "\0" in text:
        raise ValueError("it is binary or compressed, not text; unpack it, or export it as text")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def to_notes(above: list[str]) -> str:
    """The lines above the rows, cut to a size that is quick to search."""
    return "\n".join(line[:LONGEST_NOTE] for line in islice(filter(None, above), PREAMBLE))


def is_content(line: str) -> bool:
    """Whether a line is neither a comment nor an empty row."""
    return line[:1].isdigit() or (bool(line.strip(' \t,;|"\u00a0')) and not COMMENT.match(line))


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in WORD.findall(line)] if '"' in line else line.split()


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return _words(line)
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def filled(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return max((at + 1 for at, cell in enumerate(cells) if cell.strip()), default=0)


def number_count(line: str, separator: str) -> int:
    return sum(map(is_number, split(line, separator)[:MAX_COLUMNS]))


def separator_of(line: str, width: int = 0) -> str:
    """The separator that cuts a row into `width` cells, or else into the most numbers."""

    def merit(separator: str) -> tuple[bool, int]:
        cells, numbers = split(line, separator), number_count(line, separator)
        return numbers > 0 and filled(cells) <= width <= len(cells), numbers

    return max(SEPARATORS, key=merit)


def _rows(lines: list[str], kept: list[int], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line, from 1, and its cells. A quoted cell may span lines."""
    if separator == " ":
        yield from ((at + 1, _words(lines[at])) for at in kept)
        return
    texts = (lines[at].rstrip(" ") for at in kept)
    reader, done = csv.reader(texts, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            # A quote that stays open takes all the remaining lines into its cell.
            if done + 1 < reader.line_num == len(kept) and '"' not in lines[kept[-1]]:
                raise csv.Error
            yield kept[done] + 1, cells
            done = reader.line_num
    except csv.Error:
        raise ValueError(
            f"line {kept[done] + 1} has a quote that is not closed, or a huge cell; correct it"
        ) from None


def _check_last_number(column: str, line: int) -> None:
    """Refuse a last number that is shorter than the fixed format of those above it."""
    cells = [cell.strip() for cell in column.rsplit("\n", END_ROWS)[-END_ROWS:]]
    # The form of -12.50e-03 is .00e+00.
    *above, last = (re.sub(r"\d", "0", c.lstrip("+-0123456789")).replace("-", "+") for c in cells)
    # Only a fixed format writes a zero at the end of the decimals.
    fixed = len(set(above)) == 1 and any(re.search(r"[.,]\d+0(e|$)", c) for c in cells[:-1])
    if fixed and cells[-1] and above[0] != last and above[0].startswith(last):
        raise ValueError(
            f"line {line} stops in the middle of a number, so the file is truncated; copy it "
            "again, or end it with a line break if it is whole"
        )


def _check_no_summary(columns: list[str], places: list[int]) -> None:
    """Refuse a spreadsheet's row of totals, which would pass for a vector."""
    for column in columns:
        cells = column.rsplit("\n", END_ROWS)[-END_ROWS:]
        found = [at for at, cell in enumerate(cells, -len(cells)) if SUMMARY.fullmatch(cell)]
        if found and found[0] > -len(cells) and len({cells[at] for at in found}) == len(found):
            label = cells[found[0]].strip()
            raise ValueError(f"line {places[found[0]]} is a summary, {label!r}; remove it")


def to_columns(
    lines: list[str], spans: Sequence[range], separator: str, width: int
) -> tuple[list[str], np.ndarray]:
    """The columns of the rows in these `spans` of the lines, and the line of each row."""
    if width > MAX_COLUMNS:
        raise ValueError(f"it has {width} columns; give each vector a row of its own")
    kept = [at for span in spans for at in span if is_content(lines[at])]
    parts: list[list[str]] = [[] for _ in range(width)]
    places: list[int] = []
    batch: list[str] = []

    def flush() -> None:
        for index, part in enumerate(parts if batch else []):
            part.append("\n".join(batch[index::width]))
        batch.clear()

    for line, cells in _rows(lines, kept, separator):
        if len(cells) != width:
            if len(cells) < width or "".join(cells[width:]).strip():
                last = line - 1 == kept[-1] and len(cells) < width
                remedy = (
                    "remove it, or copy the file again if it is truncated" if last else "correct it"
                )
                raise ValueError(f"line {line} has {len(cells)} cells, not {width}; {remedy}")
            del cells[width:]
        batch += cells
        places.append(line)
        if len(places) % BATCH == 0:
            flush()
    flush()
    columns = ["\n".join(part) for part in parts]
    if kept and kept[-1] == len(lines) - 1:
        _check_last_number(columns[-1], len(lines))
    _check_no_summary(columns, places)
    return columns, np.array(places, np.int64)
