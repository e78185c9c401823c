"""Which A file belongs with which B file."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from .files import FileError
from .names import read_names, stem_of

PATTERNS = '--pattern-a "*A.tif" --pattern-b "*B.tif"'
OTHER = {"a": "b", "b": "a", "A": "B", "B": "A"}
# An A or B that stands alone, as in 001a, x_B_7 and frameA.
ALONE = re.compile(r"((?<![^\W\d_])[abAB]|(?<=[a-zL])[AB])(?![^\W\d_])")
CAMERA = re.compile(r"(?i)cam(era)?[-_ ]?\Z")  # before a letter that is no exposure's
SERIES = re.compile(r"(?i)(run|well|plate|case|plane|view)[-_ ]?\Z")  # and one that may be none
# With a slash for the letter: a word says that it is the exposure's, or it closes the name.
EXPOSURE = re.compile(r"(?i)(frame|img|image|exposure|pulse)[-_ .]?/|\d[^ab\d]*(?<![a-z])/\Z")
ROUND = 100  # a counter for B that starts at a multiple of this above A's was set on purpose
APART = 1e7 + 1  # from one series' numbers to the next's


class Marker(NamedTuple):
    """A file's `name` without its A or B, 0 for A or 1 for B, and the text `before` that letter."""

    name: str
    side: int
    before: str


class Partners(NamedTuple):
    """The files of one pair. One of them is None if it is missing."""

    name: str
    first: Path | None
    second: Path | None


def _letter(shape: str, stems: set[str]) -> int | None:
    """Which A or B, counted from 0, marks the exposure in these `stems` of one shape."""
    places = [at for at, letter in enumerate(shape) if letter in OTHER]
    telling = set()
    for stem in stems:
        for count, found in enumerate(re.finditer("[abAB]", stem)):
            if stem[: found.start()] + OTHER[found[0]] + stem[found.end() :] in stems:
                telling.add(places[count])
    found_at = list(telling) or [found.start() for found in ALONE.finditer(shape)][-1:]
    chosen = [at for at in found_at if not CAMERA.search(shape[:at])] or found_at
    sure = [at for at in chosen if EXPOSURE.search(f"{shape[:at]}/{shape[at + 1 :]}")]
    if len(chosen) > 1 and len(chosen := sure) != 1:
        raise FileError(f"{min(stems)}: several of its letters could mark A and B; give {PATTERNS}")
    return places.index(chosen[0]) if chosen else None


def read_markers(files: Iterable[Path]) -> dict[Path, Marker]:
    """The files that are marked by a closing _img1 or _img2, or else by an A or a B.

    Names that differ in numbers, A and B alone have one shape, and are marked in one place.
    """
    shapes, markers = defaultdict(set), dict[str, Marker]()
    for stem in (stems := {path: stem_of(path) for path in files}).values():
        shapes[re.sub(r"\d+", "0", stem).replace("b", "a").replace("B", "A")].add(stem)
    for shape, alike in shapes.items():
        if shape.endswith("_img0") and all(stem.endswith(("_img1", "_img2")) for stem in alike):
            markers |= {stem: Marker(stem[:-5], int(stem[-1]) - 1, stem[:-1]) for stem in alike}
        elif (letter := _letter(shape, alike)) is not None:
            for stem in alike:
                found = list(re.finditer("[abAB]", stem))[letter]
                before, after = stem[: found.start()], stem[found.end() :]
                name = (before.rstrip("_-. ") + after).strip("_-. ")
                markers[stem] = Marker(name, int(found[0] in "bB"), before)
    return {path: markers[stem] for path, stem in stems.items() if stem in markers}


def by_markers(markers: dict[Path, Marker]) -> list[Partners]:
    groups = defaultdict[tuple[Path, str], dict[int, Path]](dict)
    for path, (name, side, _) in markers.items():
        if (other := groups[path.parent, name].setdefault(side, path)) != path:
            raise FileError(f"{path}: is the same frame as {other.name}; keep one of them")
    return [Partners(name, group.get(0), group.get(1)) for (_, name), group in groups.items()]


def _numbered(files: Sequence[Path]) -> tuple[dict[float, Path], int]:
    """The files by their series and numbers, or else by their order, and the count of series."""
    labels = read_names([stem_of(path) for path in files])
    ranks = {name: rank for rank, name in enumerate(sorted({x.series for x in labels}))}
    numbers = [round(APART * ranks[label.series] + (label.number or 0), 6) for label in labels]
    if len(set(numbers)) < len(files):
        return {index + 0.5: path for index, path in enumerate(files)}, len(ranks)
    return dict(sorted(zip(numbers, files, strict=True))), len(ranks)


def by_numbers(firsts: Collection[Path], seconds: Collection[Path]) -> list[Partners]:
    """Two sets of files whose counters differ by a constant, so that a lost file shifts nothing."""
    (a, series), (b, others) = _numbered(list(firsts)), _numbered(list(seconds))

    def merit(offset: float) -> tuple[int, bool]:
        return sum(round(number + offset, 6) in b for number in a), offset % ROUND == 0

    offsets = sorted({0, round(min(b) - min(a), 6), round(max(b) - max(a), 6)}, key=merit)
    offset, (matched, _) = offsets[-1], merit(offsets[-1])
    if series == others and len(a) == len(b) and matched <= len(a) / 2:  # the numbers are clocks
        return [Partners(stem_of(x), x, y) for x, y in zip(a.values(), b.values(), strict=True)]
    tied = merit(offset) in map(merit, offsets[:-1])
    if series != others or tied or matched < min(len(a), len(b)) / 2:
        raise FileError(
            f"{a[min(a)].parent}: the patterns give {len(a)} A and {len(b)} B frames, and their "
            "numbers do not say which lack a partner; narrow --pattern-a or --pattern-b"
        )
    b = {round(number - offset, 6): path for number, path in b.items()}
    return [Partners(stem_of(a.get(n) or b[n]), a.get(n), b.get(n)) for n in sorted({*a, *b})]
