"""Which A file belongs with which B file."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from .files import FileError
from .names import read_names, stem_of

# The last A or B that stands alone (001a, x_B_7, frameA), or the 1 or 2 of a closing _img1.
MARKER = re.compile(r"(.*)((?<![^\W\d_])[abAB]|(?<=[a-zL])[AB]|(?<=_img)[12]$)(?![^\W\d_])(.*)")
OTHER = {"a": "b", "b": "a", "A": "B", "B": "A"}
PATTERNS = '--pattern-a "*A.tif" --pattern-b "*B.tif"'
ROUND = 100  # a counter for B that starts at a multiple of this above A's was set on purpose


class Partners(NamedTuple):
    """The files of one pair. One of them is None if it is missing."""

    name: str
    first: Path | None
    second: Path | None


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


def marked_sides(files: Sequence[Path]) -> set[int]:
    """Which of A (0) and B (1) the names hold. The letter in camA is a camera's."""
    stems = {stem_of(path) for path in files}
    markers = filter(None, (read_marker(stem, stems) for stem in stems))
    return {side for _, side, text in markers if not re.search(r"(?i)cam(era)?[-_ ]?$", text)}


def by_markers(files: Sequence[Path]) -> list[Partners]:
    groups: dict[tuple[Path, str], dict[int, Path]] = {}
    stems = {stem_of(path) for path in files}
    for path in files:
        if (marker := read_marker(stem_of(path), stems)) is None:
            raise FileError(f"{path}: has no A or B (or _img1, _img2) in its name to pair it by")
        if groups.setdefault((path.parent, marker[0]), {}).setdefault(marker[1], path) != path:
            raise FileError(f"{path}: another file is the same frame; give a narrower pattern")
    if all(len(group) < 2 for group in groups.values()):
        raise FileError(
            f"{files[0]}: no two names differ in A and B alone; if A and B carry different "
            f"numbers, give a pattern for each, as in {PATTERNS}"
        )
    return [Partners(name, group.get(0), group.get(1)) for (_, name), group in groups.items()]


def _numbered(files: Sequence[Path]) -> dict[float, Path]:
    """The files by their numbers, or by their order if those do not tell them apart."""
    labels = read_names([stem_of(path) for path in files])
    numbers = [round(label.number or 0, 6) for label in labels]
    if len({label.series for label in labels}) > 1 or len(set(numbers)) < len(files):
        return {index + 0.5: path for index, path in enumerate(files)}
    return dict(sorted(zip(numbers, files, strict=True)))


def by_numbers(firsts: Collection[Path], seconds: Collection[Path]) -> list[Partners]:
    """Two sets of files whose counters differ by a constant, so that a lost file shifts nothing."""
    a, b = _numbered(list(firsts)), _numbered(list(seconds))

    def merit(offset: float) -> tuple[int, bool]:
        return sum(round(number + offset, 6) in b for number in a), offset % ROUND == 0

    offsets = sorted({0, round(min(b) - min(a), 6), round(max(b) - max(a), 6)}, key=merit)
    offset, (matched, _) = offsets[-1], merit(offsets[-1])
    if len(a) == len(b) and matched <= len(a) / 2:  # the numbers are clocks, not counters
        return [Partners(stem_of(x), x, y) for x, y in zip(a.values(), b.values(), strict=True)]
    if matched < min(len(a), len(b)) / 2 or merit(offset) in map(merit, offsets[:-1]):
        raise FileError(
            f"{a[min(a)].parent}: the patterns give {len(a)} A and {len(b)} B frames, and their "
            "numbers do not say which lack a partner; narrow --pattern-a or --pattern-b"
        )
    b = {round(number - offset, 6): path for number, path in b.items()}
    return [Partners(stem_of(a.get(n) or b[n]), a.get(n), b.get(n)) for n in sorted({*a, *b})]
