"""Finding the pairs that would bias a recording's statistics: repeats, and frames that differ."""

import functools
import warnings
from bisect import bisect
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..io import FileError, FlowField
from ..io.decoders import VIDEO_SUFFIXES
from ..io.images import Frame, FrameReader
from ..io.timeline import Timeline, name_of
from .folder import Entry, RunFolder
from .options import Options
from .recording import signature

# A lossy video repeats a frame only nearly. So does a fluid at rest, but then all its frames do.
NEARLY = 0.1  # the most that a repeat changes, as a share of the frame's contrast
NEARLY_STILL = 0.015  # the same for still images, which may come from a video; under their noise
STALL = 0.15  # and as a share of the change in the frames before it, and in those after it
ABRUPT = 0.6  # of the largest change nearby; a flow that turns round slows down more gently
REACH = 4  # frames on each side; a lossy repeat that lasts longer is taken for rest
OFTEN = 0.15  # the share of repeats from which a video's whole frame rate is in doubt
RESAMPLED = "as when a film is saved at a higher rate than it was shot at; if so, pass its own --dt"
MOVING = 0.1  # pixels; a slower flow cannot show how many frames were lost

MATCHED = 0.01  # the least measured share of the unmasked vectors in a pair that matches


def change(first: np.ndarray, second: np.ndarray) -> float:
    """Two frames' RMS difference over their contrast, up to 1, on the pixels that both have."""
    if first.shape != second.shape:
        return 1.0
    both = np.isfinite(first) & np.isfinite(second)
    first, second = first[both], second[both]
    if np.array_equal(first, second):
        return 0.0 if first.size else 1.0
    difference = float(np.sqrt(np.square(first - second).mean()))
    return difference / max(float(first.std()), float(second.std()), difference)


def _changes(
    links: list[tuple[Frame, Frame]], reader: FrameReader, known: dict[str, float]
) -> tuple[list[float | None], dict[str, float]]:
    """The change across each link, or None if it cannot be read, and the same to keep."""
    read = functools.lru_cache(2)(reader.read)
    keys, found = [f"{name_of(link[0])} {signature(link)}" for link in links], {}
    for key, link in zip(keys, tqdm(links, "repeats", leave=False, disable=None), strict=True):
        with suppress(FileError):  # it is reported when its pair comes up
            found[key] = known[key] if key in known else change(*map(read, link))
    return [found.get(key) for key in keys], found


def _is_abrupt(own: float, side: list[float]) -> bool:
    """Whether the changes on one side, the nearest first, are far larger, and are so at once."""
    top = max(side)
    moving = [change for change in side if change >= STALL * top]
    return own < STALL * top and moving[0] > ABRUPT * top


def _is_stall(changes: list[float | None], index: int, lossy: bool) -> bool:
    own = changes[index]
    if own is None or own >= (NEARLY if lossy else NEARLY_STILL):
        return False
    around = changes[max(index - REACH, 0) : index][::-1], changes[index + 1 : index + 1 + REACH]
    sides = [seen for side in around if (seen := [c for c in side if c is not None])]
    abrupt = [_is_abrupt(own, side) for side in sides]
    # An encoder may also copy the frame at which a flow turns round.
    turning = lossy and len(sides) == 2 and not any(abrupt) and min(map(max, sides)) > 0
    return (own == 0 and not turning) or (bool(sides) and all(abrupt))


def _links(timeline: Timeline) -> list[tuple[Frame, Frame]]:
    """The two frames of each pair, or each frame of a chain's pairs with the next."""
    if not timeline.is_chain:
        return [(pair.first, pair.second) for pair in timeline.pairs]
    used = {frame for pair in timeline.pairs for frame in (pair.first, pair.second)}
    inside = [index for index, frame in enumerate(timeline.frames) if frame in used]
    return list(pairwise(timeline.frames[inside[0] : inside[-1] + 1]))


def _spoiled(stalls: list[bool], gap: int) -> list[bool]:
    """For pairs that span `gap` links each. A repeat in every one of them is the film's pace."""
    counts = [sum(stalls[start : start + gap]) for start in range(len(stalls) - gap + 1)]
    if len(set(counts)) == 1 and counts[0] < gap:
        return [False] * len(counts)
    # A copy may stand for a lost frame, so a long pair that starts on one is in doubt too.
    return [n > 0 or (gap > 1 and k > 0 and stalls[k - 1]) for k, n in enumerate(counts)]


def find_repeats(
    timeline: Timeline, options: Options, reader: FrameReader, known: dict[str, float]
) -> tuple[set[str], dict[str, float]]:
    """The pairs with a repeated frame, and the changes behind that, to be `known` next time."""
    if isinstance(options.reference_frame, Path):  # then nothing depends on time
        return set(), {}
    links = _links(timeline)
    changes, found = _changes(links, reader, known)
    lossy = links[0][0].path.suffix.lower() in VIDEO_SUFFIXES
    stalls = [_is_stall(changes, index, lossy) for index in range(len(links))]
    if timeline.pairing == "reference":
        names = {name_of(second) for (_, second), stall in zip(links, stalls, strict=True) if stall}
        doubt = "so the intervals across them may be too long" if names else ""
    else:
        spoiled = _spoiled(stalls, options.gap)
        names = {pair.name for pair, bad in zip(timeline.pairs, spoiled, strict=True) if bad}
        often = len(links) > sum(stalls) > max(OFTEN * len(links), 1)
        doubt = RESAMPLED if timeline.is_chain and names and often else ""
    if doubt:
        warnings.warn(f"{sum(stalls)} of {len(links) + 1} frames repeat, {doubt}", stacklevel=2)
    return names, found


def with_jumps(folder: RunFolder) -> list[Entry]:
    """The entries of a chain, with a gap wherever a copy stood in for a lost frame.

    Then the pair after the copy moves a multiple of what the pairs around it do.
    """
    entries, stalled = list(folder.entries), [0]  # the repeats just before each pair
    for entry in entries:
        stalled.append(stalled[-1] + 1 if entry.flag == "repeat" else 0)

    @functools.cache
    def speed(index: int) -> float:
        with suppress(FileError):
            field = folder.stored(entries[index])
            if field.evidence.any():
                return float(np.hypot(*field.flow)[field.evidence].mean()) / entries[index].span
        return 0.0

    unflagged = [index for index, entry in enumerate(entries) if not entry.flag]
    steady = [index for index in unflagged if not stalled[index]]
    for index in filter(stalled.__getitem__, unflagged):
        at = bisect(steady, index)
        usual = max(map(speed, steady[max(at - 1, 0) : at + 1]), default=0.0)
        if usual > MOVING and (periods := min(round(speed(index) / usual), stalled[index] + 1)) > 1:
            entries[index] = entries[index]._replace(span=periods * entries[index].span, flag="gap")
    return entries


def is_mismatch(field: FlowField) -> bool:
    """Whether the pair's frames show different scenes, or one of them shows none."""
    fluid = ~field.masked if field.walls is None else ~field.masked & ~field.walls
    return bool(field.evidence.sum() <= MATCHED * fluid.sum())
