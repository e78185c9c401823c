"""Which frames of a recording belong together."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from . import timeline
from .catalogue import ALL, by_number, choose_series, holds, labelled, open_files, open_frames, some
from .decoders import MOVIE_SUFFIXES
from .files import MAX_MEGAPIXELS, FileError
from .images import Frame
from .names import Label, read_names
from .partners import CAMERA, PATTERNS, SERIES, Partners, by_markers, by_numbers, read_markers
from .spacing import first_uneven
from .timeline import FramePair, Timeline, frame_places, name_of, separate

T = TypeVar("T")

MISSING = ("second", "first")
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

    @property
    def is_chain(self) -> bool:
        return self.pairing == "consecutive" or self.gap > 1 or self.reference is not None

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
    """Two frames that their files pair, of which one may be missing. `lead` has their label."""

    name: str
    lead: Frame
    frames: Sequence[Frame | None]


def _from_partners(partners: list[Partners], wanted: Selection) -> tuple[list[_Couple], list[str]]:
    """Each pair, page by page, and a message for each file that is cut short."""
    files = [path for _, *paths in partners for path in paths if path]
    pages, damage = open_files(files, wanted.channel, wanted.max_megapixels)
    # The name of a B file that a pattern chose says nothing of A's series.
    names = [entry.name for entry in partners if entry.first or not wanted.seconds]
    labels, found = dict(zip(names, read_names(names), strict=True)), []
    for name, *paths in partners:
        sides = [pages[path] for path in paths if path]
        if len(sides[0]) != len(sides[-1]):
            raise FileError(f"{paths[0]}: holds another number of frames than {paths[1]}")
        label = labels.get(name, Label(labels[names[0]].series, None))
        for k, lead in enumerate(labelled(sides[0], label)):
            page = "" if lead.page is None else f"_{lead.page + 1:06d}"
            found.append(_Couple(name + page, lead, [pages[p][k] if p else None for p in paths]))
    return found, damage


def _placed(found: list[_Couple], wanted: Selection) -> list[tuple[_Couple, float]]:
    """Those of the chosen series in order, each with its count from the first."""
    by_page = {couple.lead[:3]: couple for couple in found}
    leads = wanted.choose([couple.lead for couple in found], whole_pairs=True)
    at = frame_places([lead._replace(time=None) for lead in leads])[0]
    return [(by_page[lead[:3]], place) for lead, place in zip(leads, at, strict=True)]


def _lone(rows: list[tuple[_Couple, float]]) -> list[str]:
    """A message for each frame whose partner is missing."""
    return [
        f"{lead}: its partner, the {MISSING[not first]} frame, is missing"
        for (_, lead, (first, second)), _ in rows
        if not (first and second)
    ]


def _of_couples(found: list[_Couple], damage: list[str], how: str, wanted: Selection) -> Timeline:
    rows = _placed(found, wanted)
    chosen = wanted.cut(rows, "pairs")
    whole = [FramePair(name, a, b, place) for (name, _, (a, b)), place in chosen if a and b]
    pairs, period = separate(whole)
    problems = (*damage, *_lone(chosen))
    frames = [frame for couple, _ in rows for frame in couple.frames if frame]
    return Timeline(how, pairs, frames, [couple.name for couple, _ in rows], period, problems)


def _infer(frames: list[Frame], wanted: Selection) -> str:
    if wanted.reference is not None:
        return "reference"
    if wanted.pairing or wanted.gap > 1:
        return wanted.pairing or "consecutive"
    paths = {frame.path for frame in frames}
    if len(paths) == 1 and len(frames) > 2 and frames[0].path.suffix.lower() in MOVIE_SUFFIXES:
        return "consecutive"
    # The A in A001 is more often a series' name than an exposure's.
    markers = [m for m in read_markers(paths).values() if re.search(r"\d", m.before)]
    if len(markers) == len(paths) and len({marker.side for marker in markers}) == 1:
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
        warnings.warn(f"{some(films)}: taken for parts of one recording", stacklevel=2)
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
    whole, pairing = timeline.on_one_clock(whole), _infer(whole, wanted)
    everywhere, period = frame_places(whole)
    frames, at = wanted.cut(whole, "frames"), wanted.cut(everywhere, "frames")
    problems = list(damage)
    if pairing != "pairs":
        _point_out_doubts(whole)
    if pairing == "reference":
        pivot, when = _pivot(whole, everywhere, wanted)
        pairs, period = timeline.fan(frames, at, pivot, when), None if when is None else period
    elif pairing == "consecutive":
        pairs = timeline.chain(frames, at, wanted.gap)
    else:
        pairs, lone = timeline.two_by_two(frames, at)
        pairs, period = separate(pairs)
        doubt = "; if the first frame is the lone one, pass --first 2"
        problems += [f"{frame}: has no partner{doubt * (frame == frames[-1])}" for frame in lone]
    return Timeline(pairing, pairs, whole, list(map(name_of, whole)), period, (*problems,))


def _of_frames(files: list[Path], wanted: Selection) -> Timeline:
    frames, damage = open_frames(files, wanted.channel, wanted.max_megapixels)
    films = defaultdict(list)
    for frame in frames:
        films[frame.path, frame.series].append(frame)
    if wanted.pairing == "stacked":
        halves = [_Couple(name_of(f), f, [f._replace(half=k) for k in (0, 1)]) for f in frames]
        return _of_couples(halves, damage, "stacked", wanted)
    if not wanted.is_chain and {len(film) for film in films.values()} == {2}:
        whole = [_Couple(name_of(film[0]), film[0], film) for film in films.values()]
        return _of_couples(whole, damage, "pairs", wanted)
    if wanted.pairing == "pairs" and wanted.series is None and _alternate(frames):
        return _of_one_series([f._replace(number=None) for f in frames], wanted, damage)
    named = wanted.own_order and len({(f.series, f.number) for f in frames}) >= len(files)
    strays = named and sum(n > 1 for n in Counter(f.series for f in frames).values()) < 2
    chosen = frames if strays and wanted.series is None else wanted.choose(frames, False)
    return _of_one_series(chosen, wanted, damage)


def _alternate(frames: Sequence[Frame]) -> bool:
    """Whether two series take turns under the same numbers, as 7_1 and 7_2 do for two exposures."""
    firsts, seconds = frames[::2], frames[1::2]
    names = [{frame.series for frame in side} for side in (firsts, seconds)]
    in_step = [f.number for f in firsts] == [f.number for f in seconds]
    views = any(re.search(r"cam|left|right|(?<![a-z])ch?\d", frame.series) for frame in frames[:2])
    return in_step and len(names[0]) == len(names[1]) == 1 and names[0] != names[1] and not views


def _a_then_b(found: list[_Couple], damage: list[str], wanted: Selection) -> Timeline:
    """A, B, A, B and so on as one chain."""
    folder = found[0].lead.path.parent
    if wanted.gap > 1 and not wanted.pairing:
        raise FileError(
            f"{folder}: --gap would pair frames of different A/B pairs; drop it, or add "
            "--pairing consecutive if all the frames are evenly spaced"
        )
    rows = _placed(found, wanted)
    warnings.warn(
        f"{folder}: each B is paired with the next A too, as if all frames were evenly "
        "spaced; --pairing ab pairs each A with its B alone",
        stacklevel=2,
    )
    frames = [
        frame._replace(number=2 * place + side, series="", time=None)
        for couple, place in rows
        for side, frame in enumerate(couple.frames)
        if frame
    ]
    return _of_one_series(frames, wanted, [])._replace(problems=(*damage, *_lone(rows)))


def _pair_up(files: list[Path], wanted: Selection) -> Timeline:
    if wanted.seconds:
        firsts = [path for path in files if path not in wanted.seconds]
        partners = by_numbers(firsts, [path for path in files if path in wanted.seconds])
        return _of_couples(*_from_partners(partners, wanted), "ab", wanted)
    # A series such as run2 is chosen by name, whichever of its numbers looks like the counter.
    series = wanted.series or ""
    is_numbered = re.search(r"[^\W\d_].*\d", series)
    named = [path for path in files if holds(path.name, series)] if is_numbered else []
    files = named or files
    in_order = wanted.pairing == "pairs" and (series == ALL or wanted.own_order)
    if wanted.pairing == "stacked" or in_order or (wanted.is_chain and series and not named):
        return _of_frames(files, wanted)
    markers = read_markers(files)
    sides = {marker.side for marker in markers.values() if not CAMERA.search(marker.before)}
    if wanted.pairing != "ab" and len(sides) < 2:
        return _of_frames(files, wanted)
    if path := next((path for path in files if path not in markers), None):
        raise FileError(f"{path}: has no A or B in its name; choose the frames, as in {PATTERNS}")
    partners = [p._replace(name=p.name.strip("_-. ") or "pair") for p in by_markers(markers)]
    if not any(first and second for _, first, second in partners):
        raise FileError(
            f"{files[0]}: no two names differ in A and B alone; if A and B carry different "
            f"numbers, give a pattern for each, as in {PATTERNS}"
        )
    if len(files) > 2 and not wanted.pairing and SERIES.search(markers[files[0]].before):
        remedy = "if they are series, pass --series and --pairing, and else --pairing ab"
        warnings.warn(f"{files[0]}: A and B are taken for exposures; {remedy}", stacklevel=2)
    if wanted.is_chain:
        return _a_then_b(*_from_partners(partners, wanted), wanted)
    found = _of_couples(*_from_partners(partners, wanted), "ab", wanted)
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
        raise FileError(next(iter(found.problems), f"{files[0]}: the chosen frames make no pair"))
    name, count = Counter(pair.name.casefold() for pair in found.pairs).most_common(1)[0]
    if count > 1:
        raise FileError(f"{files[0].parent}: several pairs are named {name}; narrow the pattern")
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
