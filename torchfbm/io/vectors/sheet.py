"""Columns under their headings, before they have a meaning."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .headings import Heading, heading
from .numbers import MISSING, decimal_mark, to_numbers
from .rows import MAX_COLUMNS

LISTED = 20  # names in a message
UNLINKED = re.compile(r"[-\u2212]1([.,]0*)?([ed][-+]?0+)?", re.I)  # the track -1, in any format


@dataclass(kw_only=True)
class Sheet:
    """The columns of a file, which become numbers only when they are asked for.

    Attributes:
        columns: arrays, or text with a line for each cell.
        headings: one for each column, once the program is known; none if the file has no names.
        lines: the line of the file in which each row stands, if it has lines.
        notes: the text above the rows.
        decimal: the decimal mark, or None while it is not known.
        separator: what stands between the cells of a row.
    """

    columns: Sequence[str | np.ndarray]
    headings: list[Heading]
    lines: np.ndarray | None = None
    notes: str = ""
    decimal: str | None = None
    separator: str = ""

    def __len__(self) -> int:
        if self.lines is not None:
            return len(self.lines)
        first = self.columns[0]
        return first.count("\n") + 1 if isinstance(first, str) else len(first)

    @property
    def keys(self) -> list[str]:
        return [each.key for each in self.headings]

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def rename(self, names: Sequence[str]) -> None:
        """Name the first columns, and skip the rest. A name without a unit keeps the file's."""
        if len(names) > len(self.columns):
            raise ValueError(
                f"it has {len(self.columns)} columns, but columns= has {len(names)} names"
            )
        named = [heading(name) for name in [*names, *[""] * (len(self.columns) - len(names))]]
        own = self.headings if len(self.headings) == len(named) else named
        self.headings = [h._replace(unit=h.unit or o.unit) for h, o in zip(named, own, strict=True)]

    def index(self, key: str) -> int:
        """The column with this key. A second one must be a copy, as pandas makes of an index."""
        first, *others = (i for i, each in enumerate(self.keys) if each == key)
        for other in others:
            same = self.headings[first].unit == self.headings[other].unit
            if not (same and np.array_equal(self.columns[first], self.columns[other])):
                raise ValueError(
                    f"columns {first + 1} and {other + 1} are both named "
                    f"{self.headings[first].name!r}; rename one, or name them all with columns="
                )
        return first

    def unit(self, key: str) -> str:
        return self.headings[self.index(key)].unit

    def numbers(self, indices: Sequence[int]) -> np.ndarray:
        """These columns, `(n, len(indices))`. The first call settles the decimal mark."""
        if not len(self):
            return np.empty((0, len(indices)))
        chosen = [self.columns[index] for index in indices]
        if self.decimal is None:
            texts, others = ([c for c in cs if isinstance(c, str)] for cs in (chosen, self.columns))
            self.decimal = decimal_mark(texts, others, self.place, self.separator == ";")
        for at, (index, column) in enumerate(zip(indices, chosen, strict=True)):
            if isinstance(column, str):
                name = self.headings[index].name if index < len(self.headings) else str(index + 1)
                chosen[at] = to_numbers(column, self.decimal, name, self.place)
        return np.stack(chosen, 1, dtype=np.float64)

    def named(self, keys: Sequence[str]) -> np.ndarray:
        return self.numbers([self.index(key) for key in keys])

    def codes(self, key: str) -> np.ndarray:
        """A column of flags, which may also be spelled true and false."""
        index = self.index(key)
        if not isinstance(column := self.columns[index], str) or not len(self):
            return self.numbers([index])[:, 0]
        column = column.lower().replace("true", "1").replace("false", "0")
        return to_numbers(column, self.decimal or ".", self.headings[index].name, self.place)

    def words(self, key: str) -> np.ndarray:
        """The cells of a column of text, in lower case."""
        cells = str(self.columns[self.index(key)]).lower().split("\n")
        return np.array([cell.strip() for cell in cells], object)

    def labels(self, key: str) -> np.ndarray:
        """A column of names as numbers, in the order in which they appear; NaN for none and -1."""
        if not isinstance(column := self.columns[self.index(key)], str) or not len(self):
            numbers = self.named([key])[:, 0]
            return np.where(numbers == -1, np.nan, numbers)
        cells = [cell.strip() for cell in re.sub(r"(?m)(?<=\d)[.,]0+$", "", column).split("\n")]
        labels = {
            name: np.nan if MISSING.fullmatch(name) or UNLINKED.fullmatch(name) else rank
            for rank, name in enumerate(dict.fromkeys(cells))
        }
        return np.array([labels[cell] for cell in cells], np.float64)


def matrix_sheet(arrays: dict[str, np.ndarray]) -> Sheet:
    """The unnamed columns of the only matrix among a file's `arrays`."""
    matrices = [each for each in arrays.values() if each.ndim == 2 and min(each.shape) > 1]
    if len(matrices) != 1 or matrices[0].shape[1] > MAX_COLUMNS:
        raise ValueError(
            f"it has no variables x, y, u and v among {list(arrays)[:LISTED]}; "
            "save them under these names, or as the columns of a single matrix"
        )
    return Sheet(columns=list(matrices[0].T), headings=[])
