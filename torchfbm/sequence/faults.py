"""Finding the pairs that would bias a recording's statistics: repeats, and frames that differ."""

import functools
import statistics
import warnings
from contextlib import suppress
from itertools import pairwise

import numpy as np
from tqdm import tqdm

from ..io import FileError, FlowField
from ..io.decoders import VIDEO_SUFFIXES
from ..io.images import Frame, FrameReader
from ..io.timeline import Timeline, name_of
from .recording import signature

# A lossy video repeats a frame only nearly. So does a fluid at rest, but then all its frames do.
NEARLY = 0.1  # the most that a repeat changes, as a share of the frame's contrast
NEARLY_STILL = 0.015  # the same for still images, which may come from a video; under their noise
STALL = 0.15  # and as a share of the change in the frames before it, and in those after it
REACH = 4  # frames on each side; a lossy repeat that lasts longer is taken for rest
OFTEN = 0.15  # the share of repeats from which a video's whole frame rate is in doubt

MATCHED = 0.01  # the least measured share of the unmasked vectors in a pair that matches
# A flow can be bent until two smooth, unrelated images match. Its median strain is then near 0.8,
# where that of turbulent pairs is under 0.2.
TORN = 0.4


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


def _is_stall(changes: list[float | None], index: int, limit: float) -> bool:
    own = changes[index]
    if own is None or own >= limit:
        return False
    sides = changes[max(index - REACH, 0) : index], changes[index + 1 : index + 1 + REACH]
    largest = [max(seen) for side in sides if (seen := [c for c in side if c is not None])]
    return own == 0 or (bool(largest) and own < STALL * min(largest))


def find_repeats(
    timeline: Timeline, gap: int, reader: FrameReader, known: dict[str, float]
) -> tuple[set[str], dict[str, float]]:
    """The pairs with a repeated frame, and the changes behind that, to be `known` next time."""
    pairs = timeline.pairs
    links = [(pair.first, pair.second) for pair in pairs]
    if gap > 1:  # a repeat between the two frames shortens the motion too
        start = timeline.frames.index(pairs[0].first)
        links = list(pairwise(timeline.frames[start : start + len(pairs) + gap]))
    changes, found = _changes(links, reader, known)
    limit = NEARLY if pairs[0].first.path.suffix.lower() in VIDEO_SUFFIXES else NEARLY_STILL
    stalls = [
        changes[index] == 0 if timeline.pairing == "reference" else _is_stall(changes, index, limit)
        for index in range(len(links))
    ]
    counts = [sum(stalls[index : index + gap]) for index in range(len(pairs))]
    usual = statistics.mode(counts)
    if timeline.is_chain and gap == 1 and len(pairs) > sum(stalls) > max(OFTEN * len(pairs), 1):
        warnings.warn(
            f"{sum(stalls)} of {len(pairs)} frames repeat, as when a film is saved at a higher "
            "rate than it was shot at; if so, give the camera's own interval with --dt",
            stacklevel=2,
        )
    names = {p.name for p, n in zip(pairs, counts, strict=True) if n == gap or n > usual}
    return names, found


def is_mismatch(field: FlowField) -> bool:
    """Whether the pair's frames show different scenes, or one of them shows none."""
    measured = field.evidence
    fluid = ~field.masked if field.walls is None else ~field.masked & ~field.walls
    if measured.sum() <= MATCHED * fluid.sum():
        return True
    if min(measured.shape) < 2:
        return False
    flow = np.where(measured, field.flow, np.nan)
    (uy, ux), (vy, vx) = (np.gradient(component, field.grid.step) for component in flow)
    strain = np.sqrt(ux**2 + vy**2 + (uy + vx) ** 2 / 2)
    strain = strain[np.isfinite(strain)]
    return bool(strain.size and np.median(strain) > TORN)
