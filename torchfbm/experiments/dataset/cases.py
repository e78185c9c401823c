"""Which pairs a dataset holds, and the class of flow of each."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from natsort import natsorted

from ...data.datasets import own_masks
from ...io.config import read_text
from ...io.decoders import FRAME_SUFFIXES
from ...io.files import FileError
from ...io.listing import visible_folders
from ...io.names import stem_of
from ...io.partners import by_markers, read_markers

TRUTH = "_flow.flo"
NUMBERING = re.compile(r"([-_ ]Re\d+)?[-_ .]*\d*$")  # what a name has after its class
OTHER_IMAGE = re.compile(r"_mask$|_img(?![12]$)\d+$")
FILE_ENDING = re.compile(r"(_img[12]|_flow|_[abAB])?(\.[A-Za-z]\w*)*$")


class Case(NamedTuple):
    """A pair. Its `name` is its path within the dataset, and `kind` its class of flow."""

    name: str
    kind: str
    first: Path | None
    second: Path | None
    truth: Path | None
    mask: Path | None

    @property
    def lack(self) -> str | None:
        """Why it cannot be scored, if it cannot."""
        if not self.truth:
            return f"has no true flow ({self.name.rpartition('/')[2]}{TRUTH})"
        if not (self.first and self.second):
            return f"lacks its {'second' if self.first else 'first'} frame"
        return None


def _pairs_in(folder: Path, names: list[str]) -> dict[str, dict[int, Path]]:
    """By name: the first frame (0), the second (1) and the truth (2), as far as they are there."""
    images = [folder / name for name in names if name.lower().endswith(FRAME_SUFFIXES)]
    found = defaultdict[str, dict[int, Path]](dict)
    frames = [path for path in images if not OTHER_IMAGE.search(stem_of(path))]
    for name, *paths in by_markers(read_markers(frames)):
        found[name or "pair"] = {side: path for side, path in enumerate(paths) if path}
    for name in names:
        if name.endswith(TRUTH):
            found[name.removesuffix(TRUTH)][2] = folder / name
    return found


def find_cases(root: Path) -> list[Case]:
    """The class is a pair's sub-folder if there are several, or else its name less its number."""
    if not root.is_dir():
        raise FileError(f"{root}: no such folder")
    found = {f: pairs for f, names in visible_folders(root) if (pairs := _pairs_in(f, names))}
    if not found:
        raise FileError(f"{root}: holds no pairs (NAME_img1, NAME_img2 and NAME{TRUTH})")
    labelled = [f for f, pairs in found.items() if any(2 in files for files in pairs.values())]
    common, cases = Path(os.path.commonpath(labelled or [root])), []
    for folder, pairs in found.items():
        masks, below = own_masks(folder), folder.parts[len(common.parts) :]
        for name, files in pairs.items():
            kind = "/".join(below) or NUMBERING.sub("", name, 1) or folder.resolve().name
            whole = (folder.relative_to(root) / name).as_posix()
            cases.append(
                Case(whole, kind, files.get(0), files.get(1), files.get(2), masks.get(name))
            )
    return natsorted(cases, key=lambda case: case.name)


def _readings(line: str) -> Iterator[tuple[str, ...]]:
    """The paths that a line may mean: all of it or its first word, as a name or as a file."""
    for text in (line.split("\t")[0], re.split(r"[\s,;]", line)[0]):
        text = text.strip("\"' ").replace("\\", "/")
        for name in (text, FILE_ENDING.sub("", text, 1)):
            yield tuple(part for part in name.split("/") if part not in ("", "."))


def choose_listed(cases: list[Case], path: Path) -> tuple[list[Case], list[str]]:
    """The cases that the file's lines name, and the lines that name none.

    A line's folders must agree with a case's as far as both go, counted from the file upwards.
    """
    by_name = defaultdict(list)
    for case in cases:
        by_name[case.name.rpartition("/")[2]].append(case)

    def named(parts: tuple[str, ...]) -> list[Case]:
        def agrees(case: Case) -> bool:
            return all(
                a == b for a, b in zip(case.name.split("/")[::-1], parts[::-1], strict=False)
            )

        return list(filter(agrees, by_name[parts[-1]])) if parts else []

    chosen, unknown = set(), []
    for line in map(str.strip, read_text(path).splitlines()):
        if line and not line.startswith("#"):
            matches = next(filter(None, map(named, _readings(line))), [])
            chosen.update(matches)
            unknown += [] if matches else [line.split("\t")[0]]
    if not chosen:
        example = f"; its first is {unknown[0]}" if unknown else ""
        raise FileError(f"{path}: names no pair of the dataset, such as {cases[0].name}{example}")
    return [case for case in cases if case in chosen], unknown
