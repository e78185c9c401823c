"""Which frames a recording holds, and which of them belong together."""

import glob
import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from natsort import natsorted, ns

from .decoders import IMAGE_SUFFIXES, VIDEO_SUFFIXES
from .files import FileError, PathLike
from .images import Frame, FrameReader
from .outputs import is_figure
from .runs import read_manifest

PAIRINGS = {
    "consecutive": "consecutive frames (1-2, 2-3, ...)",
    "pairs": "separate pairs (1-2, 3-4, ...)",
    "ab": "A and B in the names",
    "stacked": "the top and bottom halves of each image",
}

# The last A or B that stands alone (001a, x_B_7, frameA), or the 1 or 2 of a closing _img1.
MARKER = re.compile(r"(.*)((?<![^\W\d_])[abAB]|(?<=[a-zL])[AB]|(?<=_img)[12]$)(?![^\W\d_])(.*)")
OTHER = {"a": "b", "b": "a", "A": "B", "B": "A"}


class FramePair(NamedTuple):
    name: str
    first: Frame
    second: Frame


def _is_frame(path: Path) -> bool:
    known = path.suffix.lower() in IMAGE_SUFFIXES + VIDEO_SUFFIXES
    return known and not path.name.startswith((".", "~")) and not path.is_dir()


def _is_ours(path: Path) -> bool:
    """Whether torchfbm wrote this image: a figure, or the background of a run."""
    if path.suffix == ".npy" and not re.search(r"\d", path.stem):
        with suppress(FileError):
            return path.name in (read_manifest(path.parent) or {}).get("outputs", ())
    return is_figure(path)


def list_files(sources: Sequence[PathLike], exclude: Collection[Path] = ()) -> list[Path]:
    """The image files of folders, patterns or names, with 2 before 10, less our own outputs."""
    files: list[Path] = []
    for source in map(Path, sources):
        if source.is_file():
            # Among several names, which a shell's pattern may have given, ours are left out too.
            files += [] if len(sources) > 1 and _is_ours(source) else [source]
            continue
        if not source.is_dir() and not glob.has_magic(str(source)):
            raise FileError(f"{source}: no such file or folder")
        entries = source.iterdir() if source.is_dir() else map(Path, glob.glob(str(source)))  # noqa: PTH207
        found = [path for path in entries if _is_frame(path) and not _is_ours(path)]
        if not found:
            raise FileError(f"{source}: holds no frames ({', '.join(IMAGE_SUFFIXES)} or video)")
        # Among numbered frames, an image with no number is a mask, a background or a figure.
        numbered = [path for path in found if re.search(r"\d", path.stem)]
        unpaired = [path for path in found if path not in numbered and not MARKER.match(path.stem)]
        for path in unpaired if len(numbered) >= 2 else ():
            found.remove(path)
            if path.resolve() not in exclude:
                warnings.warn(f"{path}: passed over, as it has no frame number", stacklevel=2)
        files += found
    kept = [path for path in dict.fromkeys(files) if path.resolve() not in exclude]
    return natsorted(kept, key=lambda path: path.with_suffix(""), alg=ns.PATH | ns.IGNORECASE)


def _marker(path: Path, stems: Collection[str]) -> tuple[str, int] | None:
    """The name without its A or B, and 0 for A or 1 for B."""
    stem = path.stem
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
    return name.strip("_-. ") or "pair", int(mark in "bB2")


def _by_names(files: list[Path]) -> list[FramePair]:
    groups: dict[tuple[Path, str], dict[int, Path]] = {}
    stems = {path.stem for path in files}
    for path in files:
        if (marker := _marker(path, stems)) is None:
            raise FileError(f"{path}: has no A or B (or _img1, _img2) in its name to pair it by")
        if groups.setdefault((path.parent, marker[0]), {}).setdefault(marker[1], path) != path:
            raise FileError(f"{path}: another file is the same frame; give a narrower pattern")
    for group in groups.values():
        if len(group) < 2:
            ((side, path),) = group.items()
            raise FileError(
                f"{path}: its partner, the {('second', 'first')[side]} frame, is missing"
            )
    return [FramePair(name, Frame(g[0]), Frame(g[1])) for (_, name), g in groups.items()]


def _check_numbering(files: list[Path]) -> None:
    """Refuse two series in one list, and warn of a missing number, which would shift the pairs."""
    patterns = Counter(re.sub(r"\d+", "#", path.stem).casefold() for path in files)
    series = [pattern for pattern, count in patterns.items() if count > 1]
    if len(series) > 1:
        raise FileError(
            f"{files[0].parent}: holds several series ({', '.join(series)}); "
            "choose one with a pattern, or pass --pairing ab"
        )
    if len(patterns) == 1 and len(files) > 2 and "#" in series[0]:
        numbers = [int(re.findall(r"\d+", path.stem)[-1]) for path in files]
        steps = [b - a for a, b in pairwise(numbers)]
        usual = Counter(steps).most_common(1)[0][0]
        for path, step in zip(files[1:], steps, strict=True):
            if usual == 1 and step > 1:
                warnings.warn(f"{path}: the frame numbered before it is missing", stacklevel=2)
                return


def _name(frame: Frame) -> str:
    return frame.path.stem + ("" if frame.page is None else f"_{frame.page + 1:06d}")


def _pages(files: list[Path], reader: FrameReader) -> list[list[Frame]]:
    """Each file's frames. A file that cannot be opened keeps its place, and fails when read."""
    pages: list[list[Frame] | None] = []
    for path in files:
        try:
            pages.append(reader.pages(path))
        except FileError:
            if len(files) == 1:
                raise
            pages.append(None)
    double = {len(frames) for frames in pages if frames} == {2}
    return [
        frames or ([Frame(path, 0), Frame(path, 1)] if double else [Frame(path)])
        for path, frames in zip(files, pages, strict=True)
    ]


def find_pairs(files: list[Path], pairing: str | None = None) -> tuple[str, list[FramePair]]:
    """The pairing that was given or can be inferred, and the pairs."""
    if not files:
        raise FileError("no frames are left once the mask is set aside")
    stems = {path.stem for path in files}
    sides = {marker[1] for path in files if (marker := _marker(path, stems))}
    if pairing == "ab" or (pairing is None and len(sides) == 2):
        pairing, pairs = "ab", _by_names(files)
    else:
        if len(sides) < 2:
            _check_numbering(files)
        with FrameReader() as reader:
            pages = _pages(files, reader)
        frames = [frame for page in pages for frame in page]
        if pairing is None and (len(frames) <= 2 or all(len(page) == 2 for page in pages)):
            pairing = "pairs"
        elif pairing is None and len(files) == 1 and files[0].suffix.lower() in VIDEO_SUFFIXES:
            pairing = "consecutive"
        pairs = _in_order(frames, pairing)
    for name, count in Counter(pair.name.casefold() for pair in pairs).items():
        if count > 1:
            raise FileError(
                f"{files[0].parent}: several pairs are named {name}; narrow the pattern"
            )
    return str(pairing), pairs


def _in_order(frames: list[Frame], pairing: str | None) -> list[FramePair]:
    if pairing == "stacked":
        return [FramePair(_name(f), f._replace(half=0), f._replace(half=1)) for f in frames]
    if len(frames) < 2:
        raise FileError(f"{frames[0]}: is the only frame; pass --stacked if it holds two exposures")
    if pairing is None:
        raise FileError(
            f"{frames[0]} and the {len(frames) - 1} frames after it could pair in two ways; "
            "pass --pairing consecutive (1-2, 2-3) or --pairing pairs (1-2, 3-4)"
        )
    if pairing == "pairs" and len(frames) % 2:
        raise FileError(f"{frames[-1]}: has no partner, as there are {len(frames)} frames")
    couples = list(pairwise(frames))[:: 2 if pairing == "pairs" else 1]
    return [FramePair(_name(first), first, second) for first, second in couples]
