"""Video, through PyAV, with its time stamps and its rotation."""

import math
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ..files import check_size
from ..spacing import is_increasing, steady
from .base import Decoder, Page, need

CURSORS = 2  # one for each frame of a pair, so that neither has to go back
PROBE = 8  # frames that are decoded to see whether each packet holds one
MILLISECOND = 1e-3
INTERLACED = "it is interlaced, so each frame mixes two instants; split them: ffmpeg -vf yadif=1"
COARSE = "its stamps in milliseconds cannot tell a lost frame from rounding; check the interval"
BARE_STREAMS = ("h264", "hevc", "mjpeg", "jpeg_pipe")  # whose stamps are the reader's invention
MATROSKA = (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67")  # how its header and its body start


def _decoded(container: Any) -> Iterator[Any]:
    """Each frame from the first that can be decoded. None keeps the place of one that cannot."""
    import av

    started = False
    for packet in container.demux(video=0):
        try:
            frames = packet.decode()
        except av.FFmpegError:
            frames = [None] * started
        started = started or bool(frames)
        yield from frames


def _indices(stamps: list[int]) -> dict[int, int]:
    """Each frame's number by its stamp, or nothing if the stamps do not tell the frames apart."""
    return {stamp: index for index, stamp in enumerate(stamps)} if is_increasing(stamps) else {}


class _Cursor:
    """Decodes forwards. `frame` is the one at `position`."""

    def __init__(self, container: Any, indices: dict[int, int]) -> None:
        self.container, self.indices, self.position = container, indices, -1
        self.frames = (f for f in _decoded(container) if not indices or (f and f.pts in indices))
        self.frame: Any = None

    def advance(self, index: int) -> Any:
        """That frame, or None if it could not be decoded."""
        while self.position < index:
            self.frame = next(self.frames, None)
            self.position = self.indices.get(self.frame and self.frame.pts, self.position + 1)
        return self.frame if self.position == index else None


def _stated_length(path: Path) -> int:
    """The bytes that an AVI or Matroska file says it has, since neither counts its frames."""
    end = 0
    with path.open("rb") as file:
        while len(head := file.read(12)) == 12:
            if head.startswith(b"RIFF"):
                end += 8 + int.from_bytes(head[4:8], "little")
            elif head.startswith(MATROSKA):
                width = 9 - head[4].bit_length()  # of a number whose leading zeros give its width
                size = int.from_bytes(head[4 : 4 + width]) - (1 << 7 * width)
                if size == (1 << 7 * width) - 1:  # unknown, as in a stream
                    break
                end += 4 + width + size
            else:
                break
            file.seek(end)
    return end


def _pixels(frame: Any) -> np.ndarray:
    layout = frame.format
    bits = layout.components[0].bits
    if layout.is_rgb or layout.has_palette:
        if bits <= 8:
            return frame.to_ndarray(format="rgb24")
        return frame.to_ndarray(format="rgb48le") >> (16 - bits)
    if bits <= 8:
        return frame.to_ndarray(format="gray")
    if bits <= 16 and re.match(r"gray\d|yuva?\d+p", layout.name):
        # A conversion would stretch 10 or 12 bits to 16, so the luma is taken as it is stored.
        luma = np.frombuffer(frame.planes[0], ">u2" if layout.is_big_endian else "<u2")
        return luma.reshape(-1, frame.planes[0].line_size // 2)[: frame.height, : frame.width]
    return frame.to_ndarray(format="gray16le") >> max(16 - bits, 0)


def _as_shown(pixels: np.ndarray, frame: Any) -> np.ndarray:
    """Apply the display matrix, which turns or mirrors the picture."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return pixels
    a, b, _, c, d, *_ = np.frombuffer(bytes(matrix), np.int32).tolist()
    if abs(b) > abs(a):
        pixels, a, d = pixels.swapaxes(0, 1), c, b
    return pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]


class Video(Decoder):
    def __init__(self, path: Path, max_megapixels: float) -> None:
        av = need("av", path, "video")
        self.open = lambda: av.open(f"file:{path.resolve()}")
        self.cursors: list[_Cursor] = []
        try:
            container = self.open()
        except av.InvalidDataError:
            raise ValueError("it is cut short, damaged or no video: it has no index") from None
        with container:
            if not container.streams.video:
                raise ValueError("it has no video stream")
            stream = container.streams.video[0]
            self.shape = stream.height, stream.width
            check_size(path, *self.shape, max_megapixels)
            self.note_aspect(stream.sample_aspect_ratio, 1)
            self._survey(container, stream)
        if (size := path.stat().st_size) < (stated := _stated_length(path)):
            share, count = size / stated, len(self.pages)
            self.damage = f"is cut short: it holds {share:.0%} of its bytes, and {count} frame(s)"

    def _frame_stamps(self, packets: list[Any], expected: list[Any]) -> list[Any]:
        """The `expected` ones if the first frames bear them out, which saves decoding the rest."""
        with self.open() as container:
            first = list(islice(frames := _decoded(container), PROBE))
            shown, corners = list(filter(None, first)), np.arange(4).reshape(2, 2)
            self.is_turned = bool(shown) and (_as_shown(corners, shown[0]) != corners).any()
            stamps = [frame.pts for frame in shown]
            if any(frame.interlaced_frame for frame in shown):  # a packet may then hold one field
                self.doubts += (INTERLACED,)
            elif is_increasing(stamps) and set(stamps) <= set(expected):
                self.indices = _indices(expected)
                return expected
            stamps = [frame and frame.pts for frame in chain(first, frames)]
        self.indices = _indices(known := [stamp for stamp in stamps if stamp is not None])
        if self.indices and len(known) < len(stamps):
            self.damage = f"is damaged: {len(stamps) - len(known)} of its frames are left out"
        return known if self.indices else packets if len(packets) == len(stamps) else stamps

    def _times(self, stamps: list[int], stream: Any, is_avi: bool) -> list[float]:
        """In seconds from the first. The stamps may come from a coarser clock than the file's."""
        unit, steps = float(stream.time_base), np.diff(stamps)
        tick = unit * int(np.gcd.reduce(steps)) if len(set(steps)) > 1 else unit
        rate = float(stream.guessed_rate or 0)
        whole_periods = len(steps) > 0 and math.isclose(steps.min() * unit, tick)
        if whole_periods and not math.isclose(tick, MILLISECOND):
            tick = unit
        elif rate * tick > 0.999:  # FFmpeg's guess for rounded stamps. MP4's own rate is a mean.
            rate = float(stream.average_rate or 0) if is_avi or not stream.frames else 0
            self.doubts += (COARSE,) * (not rate and whole_periods and len(set(steps)) > 1)
        return steady([(stamp - stamps[0]) * unit for stamp in stamps], rate, tick)

    def _survey(self, container: Any, stream: Any) -> None:
        """Count and time the frames. Those before the first key frame cannot be decoded."""
        packets, hidden, start = [], 0, None
        for packet in container.demux(stream):
            stamp = packet.dts if packet.pts is None else packet.pts
            hidden += packet.is_discard
            start = stamp if start is None and packet.is_keyframe else start
            if packet.size and not packet.is_discard and not packet.is_corrupt:
                packets.append(stamp)
        is_avi = "avi" in container.format.name  # which counts ticks, with or without a frame
        self.keep_whole(len(packets), 0 if is_avi else stream.frames - hidden)
        expected = [] if None in (start, *packets) else sorted(s for s in packets if s >= start)
        if not (stamps := self._frame_stamps(packets, expected)):
            raise ValueError("none of its frames can be decoded")
        self.pages = [Page()] * len(stamps)
        if container.format.name not in BARE_STREAMS and None not in stamps:
            self.pages = list(map(Page, self._times(sorted(stamps), stream, is_avi)))

    def page(self, index: int) -> np.ndarray:
        behind = [cursor for cursor in self.cursors if cursor.position <= index]
        if behind:
            self.cursors.remove(cursor := max(behind, key=lambda cursor: cursor.position))
        else:
            if len(self.cursors) == CURSORS:
                self.cursors.pop(0).container.close()
            cursor = _Cursor(self.open(), self.indices)
        self.cursors.append(cursor)
        frame = cursor.advance(index)
        if frame is None or frame.is_corrupt:
            raise ValueError("the frame is damaged or missing")
        return _as_shown(_pixels(frame), frame)

    def close(self) -> None:
        while self.cursors:
            self.cursors.pop().container.close()
