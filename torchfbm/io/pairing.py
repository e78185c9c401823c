"""Which frames of a recording belong together."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from .catalogue import ALL, by_number, choose_series, labelled, open_files, open_frames, some
from .decoders import MOVIE_SUFFIXES
from .files import MAX_MEGAPIXELS, FileError
from .images import Frame
from .names import Label, read_names, stem_of
from .partners import PATTERNS, Partners, by_markers, by_numbers, marked_sides, read_marker
from .spacing import first_uneven, usual_step
from .timeline import (
    FramePair,
    Timeline,
    chain,
    couples,
    fan,
    frame_places,
    name_of,
    on_one_clock,
    separate,
)

T = TypeVar("T")
Pages = dict[Path, list[Frame]]

PAIRINGS = {
    "consecutive": "consecutive frames (1-2, 2-3, ...)",
    "pairs": "separate pairs (1-2, 3-4, ...)",
    "ab": "A and B in the names",
    "stacked": "the top and bottom halves of each image",
}


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The user's choices. `first` and `last` count frames from 1, or pairs if files define them.

    `seconds` are the B files, if patterns chose them. `own_order` keeps the order of the files,
    and `mixed` lets whole pairs come from several series.
    """

    pairing: str | None = None
    series: str | None = None
    channel: int | str | None = None
    first: int | None = None
    last: int | None = None
    gap: int = 1
    reference: int | Path | None = None
    seconds: frozenset[Path] = frozenset()
    own_order: bool = False
    mixed: bool = False
    max_megapixels: float = MAX_MEGAPIXELS

    def cut(self, items: list[T], what: str) -> list[T]:
        for flag, number in (("--first", self.first), ("--last", self.last)):
            if (number or 0) > len(items):
                raise ValueError(f"{flag} is {number}, but the recording has {len(items)} {what}")
        return items[(self.first or 1) - 1 : self.last]

    def choose(self, frames: list[Frame], whole_pairs: bool) -> list[Frame]:
        if not (whole_pairs and self.mixed):
            frames = choose_series(frames, self.series, whole_pairs)
        frames = frames if self.own_order else by_number(frames)
        return [f._replace(number=None) for f in frames] if self.series == ALL else frames


class _Couple(NamedTuple):
    """Two frames, or one that lacks its partner. `side` is the first's: 0 for A and 1 for B."""

    name: str
    frames: list[Frame]
    side: int


def _places_by_number(frames: list[Frame]) -> list[float]:
    return frame_places([frame._replace(time=None) for frame in frames])[0]


def _couples(partners: list[Partners], pages: Pages, by_pattern: bool) -> dict[Frame, _Couple]:
    """Each pair, page by page, under the frame that stands for it in the choice of a series."""
    # The name of a B file that a pattern chose says nothing of A's series.
    names = [entry.name for entry in partners if entry.first or not by_pattern]
    labels = dict(zip(names, read_names(names), strict=True))
    found = {}
    for name, *paths in partners:
        sides = [pages[path] for path in paths if path]
        if len(sides[0]) != len(sides[-1]):
            raise FileError(f"{paths[0]}: holds another number of frames than {paths[1]}")
        label = labels.get(name, Label(labels[names[0]].series, None))
        for lead, *frames in zip(labelled(sides[0], label), *sides, strict=True):
            page = "" if lead.page is None else f"_{lead.page + 1:06d}"
            found[lead] = _Couple(name + page, frames, 0 if paths[0] else 1)
    return found


def _of_partners(partners: list[Partners], files: list[Path], wanted: Selection) -> Timeline:
    """Its `frames` are numbered A, B, A, B, in case they are to be taken for one chain."""
    pages, problems = open_files(files, wanted.channel, wanted.max_megapixels)
    found = _couples(partners, pages, bool(wanted.seconds))
    leads = wanted.choose([lead for lead in found for _ in "ab"], whole_pairs=True)[::2]
    rows = [(found[lead], at) for lead, at in zip(leads, _places_by_number(leads), strict=True)]
    pairs = []
    for (name, frames, side), place in wanted.cut(rows, "pairs"):
        if len(frames) == 2:
            pairs.append(FramePair(name, frames[0], frames[1], place))
        else:
            missing = ("second", "first")[side]
            problems.append(f"{frames[0]}: its partner, the {missing} frame, is missing")
    pairs, period = separate(pairs)
    frames = [
        frame._replace(number=2 * place + side, series="")
        for couple, place in rows
        for side, frame in enumerate(couple.frames, couple.side)
    ]
    return Timeline("ab", pairs, frames, [row[0].name for row in rows], period, (*problems,))


def _of_whole_files(frames: list[Frame], pairing: str, wanted: Selection) -> Timeline:
    """Files of two pages, or images of two halves."""
    frames = wanted.choose(frames, whole_pairs=True)
    rows = zip(frames[::2], frames[1::2], _places_by_number(frames[::2]), strict=True)
    pairs = [FramePair(name_of(first), first, second, place) for first, second, place in rows]
    chosen, period = separate(wanted.cut(pairs, "pairs"))
    return Timeline(pairing, chosen, frames, [pair.name for pair in pairs], period)


def _infer(frames: list[Frame], wanted: Selection) -> str:
    if wanted.reference is not None:
        return "reference"
    if wanted.pairing or wanted.gap > 1:
        return wanted.pairing or "consecutive"
    paths = {frame.path for frame in frames}
    if len(paths) == 1 and len(frames) > 2 and frames[0].path.suffix.lower() in MOVIE_SUFFIXES:
        return "consecutive"
    markers = [read_marker(stem_of(path), ()) for path in paths]
    if len({m and m[1] for m in markers}) == 1 and all(
        m and re.search(r"\d", m[2]) for m in markers
    ):
        raise FileError(
            f"{frames[0]}: all frames are of one exposure, A or B; add the others, as in "
            f"{PATTERNS}, or pass --pairing consecutive to pair these with each other"
        )
    if len(frames) > 2:
        raise FileError(
            f"{frames[0]} and the {len(frames) - 1} frames after it could pair in two ways; "
            "pass --pairing consecutive (1-2, 2-3) or --pairing pairs (1-2, 3-4)"
        )
    return "pairs"


def _pivot(frames: list[Frame], at: list[float], wanted: Selection) -> tuple[Frame, float | None]:
    if isinstance(wanted.reference, Path):
        pages = open_files([wanted.reference], wanted.channel, wanted.max_megapixels)[0]
        return pages[wanted.reference][0]._replace(time=None), None
    if (number := wanted.reference or 1) > len(frames):
        raise ValueError(f"--reference-frame is {number}, but there are {len(frames)} frames")
    return frames[number - 1], at[number - 1]


def _point_out_doubts(frames: list[Frame]) -> None:
    """What may keep these frames from being one even sequence."""
    films = [path.name for path, count in Counter(f.path for f in frames).items() if count > 2]
    if len(films) > 1:
        warnings.warn(
            f"{some(films)}: taken for parts of one recording, in this order", stacklevel=2
        )
    if frames[0].time is None and (index := first_uneven([frame.number for frame in frames])):
        warnings.warn(
            f"{frames[index]}: the numbers in the names are unevenly spaced here, but each "
            "interval is taken for a whole number of frame periods",
            stacklevel=2,
        )


def _of_one_series(whole: list[Frame], wanted: Selection, damage: list[str]) -> Timeline:
    if len(whole) < 2 and not isinstance(wanted.reference, Path):
        alone = f"{whole[0]}: is the only frame; pass --stacked if it holds two exposures"
        raise FileError(damage[0] if damage else alone)
    whole, pairing = on_one_clock(whole), _infer(whole, wanted)
    everywhere, period = frame_places(whole)
    frames, at = wanted.cut(whole, "frames"), wanted.cut(everywhere, "frames")
    problems = []
    if pairing != "pairs":
        _point_out_doubts(whole)
    if pairing == "reference":
        pivot, when = _pivot(whole, everywhere, wanted)
        pairs, period = fan(frames, at, pivot, when), None if when is None else period
    elif pairing == "consecutive":
        pairs = chain(frames, at, wanted.gap)
    else:
        starts = couples(at)
        stride = usual_step([at[k] for k in starts]) if len(starts) > 1 else 2
        pairs = [
            FramePair(name_of(frames[k]), frames[k], frames[k + 1], round(at[k] / stride - 0.01))
            for k in starts
        ]
        pairs, period = separate(pairs)
        for k in sorted(set(range(len(frames))).difference(starts, (k + 1 for k in starts))):
            doubt = "; if the first frame is the lone one, pass --first 2" * (k == len(frames) - 1)
            problems.append(f"{frames[k]}: has no partner{doubt}")
    return Timeline(pairing, pairs, whole, list(map(name_of, whole)), period, (*problems,))


def _of_frames(files: list[Path], wanted: Selection) -> Timeline:
    frames, damage = open_frames(files, wanted.channel, wanted.max_megapixels)
    counts = Counter((frame.path, frame.series) for frame in frames)
    may_pair = wanted.pairing in (None, "pairs") and wanted.gap == 1 and wanted.reference is None
    if wanted.pairing == "stacked":
        halves = [frame._replace(half=half) for frame in frames for half in (0, 1)]
        found = _of_whole_files(halves, "stacked", wanted)
    elif may_pair and set(counts.values()) == {2}:
        found = _of_whole_files(frames, "pairs", wanted)
    elif wanted.pairing == "pairs" and wanted.series is None and _alternate(frames):
        found = _of_one_series([f._replace(number=None) for f in frames], wanted, damage)
    else:
        named = (
            wanted.own_order
            and wanted.series is None
            and len({(f.series, f.number) for f in frames}) >= len(files)
        )
        strays = named and sum(n > 1 for n in Counter(f.series for f in frames).values()) < 2
        found = _of_one_series(frames if strays else wanted.choose(frames, False), wanted, damage)
    return found._replace(problems=(*damage, *found.problems))


def _alternate(frames: Sequence[Frame]) -> bool:
    """Whether two series take turns under the same numbers, as 7_1 and 7_2 do for two exposures."""
    firsts, seconds = frames[::2], frames[1::2]
    names = [{frame.series for frame in side} for side in (firsts, seconds)]
    in_step = [f.number for f in firsts] == [f.number for f in seconds]
    views = any(re.search(r"cam|left|right|(?<![a-z])ch?\d", frame.series) for frame in frames[:2])
    return in_step and len(names[0]) == len(names[1]) == 1 and names[0] != names[1] and not views


def _a_then_b(files: list[Path], wanted: Selection) -> Timeline:
    """A, B, A, B and so on as one chain, since that was asked for."""
    found = _of_partners(by_markers(files), files, replace(wanted, first=None, last=None))
    warnings.warn(
        f"{files[0].parent}: each B is paired with the next A too, as if all frames were evenly "
        "spaced; --pairing ab pairs each A with its B alone",
        stacklevel=2,
    )
    frames = [frame._replace(time=None) for frame in found.frames]
    return _of_one_series(frames, wanted, [])._replace(problems=found.problems)


def _pair_up(files: list[Path], wanted: Selection) -> Timeline:
    if wanted.seconds:
        firsts = [path for path in files if path not in wanted.seconds]
        partners = by_numbers(firsts, [path for path in files if path in wanted.seconds])
        return _of_partners(partners, files, wanted)
    as_chain = wanted.pairing == "consecutive" or wanted.gap > 1 or wanted.reference is not None
    marked = len(marked_sides(files)) == 2 and wanted.pairing != "stacked"
    if wanted.pairing != "ab" and not (marked and not (as_chain and wanted.series)):
        return _of_frames(files, wanted)
    if wanted.pairing == "pairs" and (wanted.series == ALL or wanted.own_order):
        return _of_frames(files, wanted)
    if as_chain:
        return _a_then_b(files, wanted)
    found = _of_partners(by_markers(files), files, wanted)
    if wanted.pairing == "pairs":
        pairs = [pair._replace(name=name_of(pair.first)) for pair in found.pairs]
        return found._replace(pairing="pairs", pairs=pairs, names=list(map(name_of, found.frames)))
    return found


def find_pairs(files: list[Path], wanted: Selection) -> Timeline:
    """The pairs, by the pairing that was given or can be inferred. Doubt is an error."""
    if not files:
        raise FileError("no frames are left once the masks are set aside")
    found = _pair_up(files, wanted)
    if not found.pairs:
        raise FileError(
            found.problems[0] if found.problems else f"{files[0]}: the chosen frames make no pair"
        )
    for name, count in Counter(pair.name.casefold() for pair in found.pairs).items():
        if count > 1:
            raise FileError(
                f"{files[0].parent}: several pairs are named {name}; narrow the pattern"
            )
    return found


def folder_pairs(files: list[Path], pairing: str | None) -> list[FramePair]:
    """The pairs of a data set, which may mix series, but may lack no frame."""
    found = find_pairs(files, Selection(pairing=pairing, mixed=True))
    if found.problems:
        raise FileError(found.problems[0])
    for pair in found.pairs:
        if pair.gap:
            warnings.warn(f"{pair.second}: the frame before it is missing", stacklevel=2)
    return found.pairs
