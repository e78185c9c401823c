"""From the user's sources and options to a recording's pairs and the view of them."""

import glob
import statistics
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..io import FileError
from ..io.catalogue import ALL, by_number, open_frames
from ..io.files import PathLike
from ..io.images import Frame, FrameReader
from ..io.listing import has_own_order, list_files
from ..io.pairing import Selection, find_pairs
from ..io.timeline import FramePair, Timeline, frame_places
from .options import Options
from .view import View

SAMPLE = 1 << 14  # bytes


class Recording(NamedTuple):
    """`inputs` are all the files that it is read from."""

    timeline: Timeline
    view: View
    inputs: list[Path]


def signature(frames: Iterable[Frame]) -> int:
    """A checksum of parts of the frames' files: enough to tell recordings apart, and quick."""
    checksum = 0
    for frame in frames:
        with suppress(OSError), frame.path.open("rb") as file:
            size = file.seek(0, 2)
            checksum = zlib.crc32(f"{size} {frame.page} {frame.half}".encode(), checksum)
            for start in (0, size // 2, max(size - SAMPLE, 0)):
                file.seek(start)
                checksum = zlib.crc32(file.read(SAMPLE), checksum)
    return checksum


def typical_frame(pairs: list[FramePair], reader: FrameReader) -> np.ndarray:
    """One of the first three frames that can be read, of the size that most of them have."""
    images, errors = [], []
    for frame in dict.fromkeys(frame for pair in pairs for frame in (pair.first, pair.second)):
        try:
            images.append(reader.read(frame))
        except FileError as error:
            errors.append(error)
        if len(images) == 3:
            break
    if not images:
        raise errors[0]
    size = statistics.mode(image.shape for image in images)
    return next(image for image in images if image.shape == size)


def _matching(sources: Sequence[PathLike], pattern: str, exclude: set[Path]) -> list[Path]:
    """The files that fit a pattern: within a folder, or among the files of any other source."""
    found = []
    for source in map(Path, sources):
        if source.is_dir():
            found += list_files([Path(glob.escape(str(source)), pattern)], exclude)
        else:
            found += [path for path in list_files([source], exclude) if path.match(pattern)]
    if not found:
        raise FileError(f"{sources[0]}: no frame fits the pattern {pattern}")
    return found


def _frame_masks(
    files: list[Path], timeline: Timeline, options: Options
) -> dict[str, tuple[Frame, ...]]:
    """Each pair's masks, from one for each frame of the whole recording, or one for each pair."""
    masks = by_number(open_frames(files, ALL, options.max_megapixels)[0])
    frames, pairs = timeline.frames, timeline.pairs
    if timeline.pairing == "ab":  # in the order of their names, as the masks are
        order = list_files(sorted({str(frame.path) for frame in frames}))
        place = {path: index for index, path in enumerate(order)}
        frames = sorted(frames, key=lambda frame: place[frame.path])
    if len(masks) == len(frames):
        own = dict(zip(frames, masks, strict=True))
        return {p.name: tuple(own[f] for f in (p.first, p.second) if f in own) for p in pairs}
    whole = timeline.names[: -options.gap] if timeline.pairing == "consecutive" else timeline.names
    last = frame_places(masks)[0][-1]
    for names in (whole, [pair.name for pair in pairs]):
        # With a number missing, these are more likely the frames' masks, less one.
        if len(masks) == len(names) and last <= max(len(masks) - 1, pairs[-1].place):
            return {name: (mask,) for name, mask in zip(names, masks, strict=True)}
    raise FileError(
        f"{options.masks}: holds {len(masks)} masks, but there are {len(frames)} frames "
        f"and {len(pairs)} pairs; give one for each frame, or one for each pair"
    )


def open_recording(sources: Sequence[PathLike], options: Options, reader: FrameReader) -> Recording:
    mask_files = [] if options.masks is None else list_files([options.masks])
    exclude = {path.resolve() for path in (*options.images, *mask_files)}
    seconds: list[Path] = []
    if options.pattern_a and options.pattern_b:
        files = _matching(sources, options.pattern_a, exclude)
        seconds = _matching(sources, options.pattern_b, exclude)
        if both := sorted(set(files).intersection(seconds)):
            raise FileError(f"{both[0]}: fits both --pattern-a and --pattern-b")
    else:
        files = list_files(sources, exclude)
    pairing = "consecutive" if options.time_resolved else options.pairing
    selection = Selection(
        pairing="stacked" if options.stacked else pairing,
        series=options.series,
        channel=options.channel,
        first=options.first,
        last=options.last,
        gap=options.gap,
        reference=options.reference_frame,
        seconds=frozenset(seconds),
        own_order=has_own_order(sources),
        max_megapixels=options.max_megapixels,
    )
    timeline = find_pairs(files + seconds, selection)
    if options.pair_period and timeline.is_chain:
        raise ValueError("--pair-period is for separate pairs; these frames are --dt apart")
    view = View.of(options, reader, typical_frame(timeline.pairs, reader))
    if mask_files:
        masks = _frame_masks(mask_files, timeline, options)
        view = replace(view, masks=masks, mask_reader=FrameReader(options.max_megapixels))
        view.keeps(view.masks[timeline.pairs[0].name][0])  # a wrong size is refused at once
    return Recording(timeline, view, [*files, *seconds, *options.images, *mask_files])
