"""A recording's pairs, with the time of each and the interval that it spans."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .images import Frame
from .names import stem_of
from .spacing import is_increasing, places, tidy, usual_step


class FramePair(NamedTuple):
    """`span` is its interval, in periods. `gap` says that frames are missing within it.

    `place` counts periods from the start of the recording, or pairs if they are separate.
    """

    name: str
    first: Frame
    second: Frame
    place: float = 0.0
    span: float = 1.0
    gap: bool = False


class Timeline(NamedTuple):
    """`period` is the usual interval in seconds, if the files have stamps.

    `frames` and `names` are the whole recording's, whatever range was chosen. `problems` names
    each frame that is in no pair, and each file that is cut short.
    """

    pairing: str
    pairs: list[FramePair]
    frames: list[Frame]
    names: list[str]
    period: float | None = None
    problems: tuple[str, ...] = ()

    @property
    def is_chain(self) -> bool:
        """Whether the period is also the time from one pair to the next."""
        return self.pairing in ("consecutive", "reference")


def name_of(frame: Frame) -> str:
    return stem_of(frame.path) + ("" if frame.page is None else f"_{frame.page + 1:06d}")


def on_one_clock(frames: list[Frame]) -> list[Frame]:
    """The frames with increasing stamps from 0, or with none. A film follows the one before it."""
    times: list[Any] = []
    for _, group in groupby(frames, lambda frame: frame.path):
        own: list[Any] = [frame.time for frame in group]
        if is_increasing(own) and is_increasing(times) and own[0] <= times[-1]:
            own = [time - own[0] + times[-1] + usual_step(times) for time in own]
        times += own
    since = [time - times[0] for time in times] if is_increasing(times) else [None] * len(times)
    return [frame._replace(time=time) for frame, time in zip(frames, since, strict=True)]


def frame_places(frames: list[Frame]) -> tuple[list[float], float | None]:
    """Each frame's time in periods, and the period in seconds if there are stamps."""
    times: list[Any] = [frame.time for frame in frames]
    if is_increasing(times):
        period = usual_step(times)
        return [0.0, *tidy(np.diff(times) / period).cumsum().tolist()], period
    one_series = len({frame.series for frame in frames}) == 1
    return places([frame.number if one_series else None for frame in frames]), None


def chain(frames: list[Frame], at: list[float], gap: int) -> list[FramePair]:
    """Each frame with the one `gap` after it."""
    spans = [later - earlier for earlier, later in zip(at, at[gap:], strict=False)]
    return [
        FramePair(name_of(frames[k]), frames[k], frames[k + gap], at[k], span, span >= gap + 0.5)
        for k, span in enumerate(spans)
    ]


def fan(frames: list[Frame], at: list[float], pivot: Frame, when: float | None) -> list[FramePair]:
    """One reference frame with each of the others, the earlier first. It may have no time."""
    pairs = []
    for frame, place in zip(frames, at, strict=True):
        first, second = (pivot, frame) if when is None or place > when else (frame, pivot)
        span = 1.0 if when is None else abs(place - when)
        if frame != pivot:
            pairs.append(FramePair(name_of(frame), first, second, place, span))
    return pairs


def _starts(at: Sequence[float]) -> list[int]:
    """Where each of the pairs 1-2, 3-4, ... starts, given that frames may be missing."""
    steps = np.diff(at)
    within, between = steps[::2], steps[1::2]
    if len(at) % 2 == 0 and (within.max() < 1.5 * within.min() or 2 * within.max() < between.min()):
        return list(range(0, len(at), 2))
    close = steps < 1.5
    # On an even clock every pair starts at an even place. Else a pair is two frames close together.
    even = (close[:-1] & close[1:]).any()
    slots = np.concatenate([[0], np.rint(steps).clip(1).cumsum()])
    return [k for k in range(len(steps)) if close[k] and not (even and slots[k] % 2)]


def two_by_two(frames: list[Frame], at: list[float]) -> tuple[list[FramePair], list[Frame]]:
    """The pairs 1-2, 3-4 and so on, and the frames that are in none."""
    starts = _starts(at)
    stride = usual_step([at[k] for k in starts]) if len(starts) > 1 else 2
    rows = [(frames[k], frames[k + 1], round(at[k] / stride - 0.01)) for k in starts]
    lone = sorted(set(range(len(frames))).difference(starts, (k + 1 for k in starts)))
    return [FramePair(name_of(row[0]), *row) for row in rows], [frames[k] for k in lone]


def separate(pairs: list[FramePair]) -> tuple[list[FramePair], float | None]:
    """Pairs that share no frame, with their spans, and their usual interval if it is stamped."""
    spans, period = [1.0] * len(pairs), None
    stamps: list[Any] = [(pair.first.time, pair.second.time) for pair in pairs]
    known = [second - first for first, second in stamps if None not in (first, second)]
    if len(known) > len(pairs) / 2 and min(known) > 0:
        period = float(f"{sorted(known)[len(known) // 2]:.9g}")
        intervals = [period if None in both else both[1] - both[0] for both in stamps]
        spans = tidy(np.array(intervals) / period).tolist()
    return [pair._replace(span=span) for pair, span in zip(pairs, spans, strict=True)], period
