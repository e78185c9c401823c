"""A recording's frames with their times, numbers, series and channels, and the choice of one."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from .files import FileError
from .images import Frame, FrameReader
from .names import CAMERA, Label, read_names, stem_of

ALL = "all"  # as a series or a channel: take the frames as they come
SIDES = r"(?<![a-z])(?:left|right|top|bottom|l|r)(?![a-z])|cam(?:era)?[-_ ]?[a-z](?![a-z])"
LISTED = 6  # names in a message


def some(names: Sequence[str]) -> str:
    """A few of `names`, and how many more there are."""
    rest = f" and {len(names) - LISTED} more" if len(names) > LISTED else ""
    return ", ".join(names[:LISTED]) + rest


def choose_channel(frames: list[Frame], channel: int | str | None, alone: bool) -> list[Frame]:
    """One channel of one file's frames. `alone` says that no other file could hold other times."""
    path, held = frames[0].path, sorted({frame.channel for frame in frames if frame.channel})
    if channel == ALL:
        return [frame._replace(channel=None) for frame in frames]
    if isinstance(channel, int):
        if held and channel not in held:
            raise FileError(f"{path}: has channels 1 to {held[-1]}, but --channel is {channel}")
        return [f._replace(channel=channel) for f in frames if f.channel in (None, channel)]
    if held and alone and len(held) == len(frames):
        # Some programs call the pages of any stack channels.
        warnings.warn(f"{path}: its {len(held)} channels are taken for times", stacklevel=2)
    elif held:
        raise FileError(
            f"{path}: holds channels {some(list(map(str, held)))}; choose one with --channel 1, "
            "or pass --channel all if they are times"
        )
    return frames


def open_files(
    files: Sequence[Path], channel: int | str | None, max_megapixels: float
) -> tuple[dict[Path, list[Frame]], list[str]]:
    """Each file's frames, and a message for each file that is cut short.

    A file that cannot be opened keeps its place, and fails when it is read.
    """
    pages, errors, doubts = {}, [], dict[str, Path]()
    damage: list[str] = []
    with FrameReader(max_megapixels) as reader:
        for path in files:
            try:
                frames, decoder = reader.pages(path), reader.decoder(path)
            except FileError as error:
                errors.append(error)
                continue
            pages[path] = choose_channel(frames, channel, alone=len(files) == 1)
            if decoder.damage:
                damage.append(f"{path}: {decoder.damage}")
            for doubt in decoder.doubts:
                doubts.setdefault(doubt, path)
    for doubt, path in doubts.items():
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    if not pages:
        raise errors[0]
    usual = next(iter(pages.values()))
    if {len(frames) for frames in pages.values()} != {len(usual)} or len(usual) > 4:
        usual = [Frame(Path())]
    unread = [frame._replace(time=None) for frame in usual]
    return {p: pages.get(p) or [f._replace(path=p) for f in unread] for p in files}, damage


def labelled(frames: list[Frame], label: Label) -> list[Frame]:
    """One file's frames, with what its name says."""
    series = label.series
    # The number in the name of a whole film may be its camera's, and not its place in a series.
    if len(frames) > 4 and (view := re.search(rf"{CAMERA}\d+", stem_of(frames[0].path).casefold())):
        series = series if view[0] in series else f"{series} ({view[0]})"
    return [
        frame._replace(number=label.number, series=f"{series} {frame.series}".rstrip())
        for frame in frames
    ]


def open_frames(
    files: Sequence[Path], channel: int | str | None, max_megapixels: float
) -> tuple[list[Frame], list[str]]:
    """`open_files`, as one list of frames with what their names say."""
    pages, damage = open_files(files, channel, max_megapixels)
    labels = read_names([stem_of(path) for path in files])
    rows = zip(files, labels, strict=True)
    return [frame for path, label in rows for frame in labelled(pages[path], label)], damage


def _are_views(names: Sequence[str]) -> bool:
    """Whether two of these series differ only in a number, or in a word such as left."""
    return len({re.sub(rf"\d+|{SIDES}", "", name) for name in names}) < len(names)


def holds(name: str, text: str) -> bool:
    """Whether a name has this text in it, as cam1_7 has cam1, but cam10_7 has not."""
    return bool(re.search(rf"(?<!\d){re.escape(text.casefold())}(?!\d)", name.casefold()))


def choose_series(frames: list[Frame], wanted: str | None, whole_pairs: bool) -> list[Frame]:
    """The frames of one series.

    With `whole_pairs` each stands for a pair, so unrelated names earn only a warning.
    """
    if wanted == ALL:
        return frames
    counts, folder = Counter(frame.series for frame in frames), frames[0].path.parent
    names = some(list(counts))
    if wanted is not None:
        chosen = [name for name in counts if name == wanted.casefold()]
        chosen = chosen or [name for name in counts if holds(name, wanted)]
        if len(chosen) != 1:
            raise FileError(f"{folder}: --series {wanted} must fit one of its series: {names}")
        return [frame for frame in frames if frame.series == chosen[0]]
    long = [name for name, count in counts.items() if count > 1]
    stated = [name for name in counts if re.search(r" camera\d+$", name)]
    if len(stated) > 1 or (len(long) > 1 and (not whole_pairs or _are_views(long))):
        long, example = stated or long, stated[0].split()[-1] if stated else long[0]
        raise FileError(
            f"{folder}: holds several series ({some(long)}); choose one with "
            f'--series "{example}", or pass --series all to take them for one'
        )
    if whole_pairs and len(counts) > 1:
        warnings.warn(f"{folder}: several series are mixed: {names}", stacklevel=2)
    if whole_pairs or not long:
        return frames
    for path in dict.fromkeys(frame.path for frame in frames if frame.series != long[0]):
        warnings.warn(f"{path}: passed over, as it is not of the series {long[0]}", stacklevel=2)
    return [frame for frame in frames if frame.series == long[0]]


def by_number(frames: list[Frame]) -> list[Frame]:
    """One series in the order of its numbers. Pages keep their order, and so does a mixture."""
    if len({frame.series for frame in frames}) > 1 or any(f.number is None for f in frames):
        return frames
    return sorted(frames, key=lambda frame: frame.number or 0)
