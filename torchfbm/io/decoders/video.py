"""Video, through PyAV, with its time stamps and its rotation."""

import re
from collections.abc import Iterator
from itertools import islice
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


class _Cursor:
    """Decodes forwards. `indices` numbers the frames by their stamps, if those tell them apart."""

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


def _times(stamps: list[int], stream: Any) -> list[float]:
    """In seconds from the first."""
    unit, ticks = float(stream.time_base), np.subtract(stamps, stamps[0])
    # A film keeps the milliseconds of a container that it has passed through.
    tick = max(unit, MILLISECOND * np.allclose((ms := ticks * unit / MILLISECOND), ms.round(), 0))
    rate = float(stream.guessed_rate or 0)
    if rate == 1 / MILLISECOND:  # FFmpeg's guess on any such clock; a count is no better
        rate = 0 if stream.frames else float(stream.average_rate or 0)
    return steady((ticks * unit).tolist(), rate, tick)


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

    def _frame_stamps(self, packets: list[Any]) -> list[Any]:
        """The `packets`' own if the first frames bear them out, which saves decoding the rest.

        A frame may be coded as two fields, and a stream may start between key frames.
        """
        with self.open() as container:
            frames = _decoded(container)
            first = list(islice(frames, PROBE))
            stamps, corners = [frame and frame.pts for frame in first], np.arange(4).reshape(2, 2)
            self.is_turned = bool(first) and (_as_shown(corners, first[0]) != corners).any()
            if any(frame and frame.interlaced_frame for frame in first):
                self.doubts += (INTERLACED,)
            elif None not in packets and stamps == sorted(packets)[:PROBE]:
                return sorted(packets)
            return stamps + [frame and frame.pts for frame in frames]

    def _survey(self, container: Any, stream: Any) -> None:
        """Count and time the frames."""
        packets, hidden = [], 0
        for packet in container.demux(stream):
            hidden += packet.is_discard
            if packet.size and not packet.is_discard and not packet.is_corrupt:
                packets.append(packet.dts if packet.pts is None else packet.pts)
        stated = 0 if "avi" in container.format.name else stream.frames - hidden  # AVI counts ticks
        self.keep_whole(len(packets), stated)
        stamps = self._frame_stamps(packets)
        known = [stamp for stamp in stamps if stamp is not None]
        self.indices = {s: index for index, s in enumerate(known)} if is_increasing(known) else {}
        stamps = known if self.indices else packets if len(packets) == len(stamps) else stamps
        self.pages = [Page()] * len(stamps)
        if not stamps:
            raise ValueError("none of its frames can be decoded")
        if container.format.name not in BARE_STREAMS and None not in stamps:
            self.pages = [Page(time) for time in _times(sorted(stamps), stream)]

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
