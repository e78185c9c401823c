"""Video, through PyAV, with its time stamps and its rotation."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .base import Decoder, Page, need, steady

CURSORS = 2  # one for each frame of a pair, so that neither has to go back
BARE_STREAMS = ("h264", "hevc", "mjpeg", "jpeg_pipe")  # whose stamps are the reader's invention
MATROSKA = (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67")  # how its header and its body start


class _Cursor:
    """Decodes forwards. `frame` is the one at `position`, or None if it could not be decoded."""

    def __init__(self, container: Any) -> None:
        self.container, self.position = container, -1
        self.frames = self._decode()
        self.frame: Any = None

    def _decode(self) -> Iterator[Any]:
        import av

        for packet in self.container.demux(video=0):
            try:
                yield from packet.decode()
            except av.FFmpegError:
                yield None  # so that the others keep their numbers

    def advance(self, index: int) -> Any:
        while self.position < index:
            self.frame, self.position = next(self.frames, None), self.position + 1
        return self.frame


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
    def __init__(self, path: Path) -> None:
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
            self._survey(container, container.streams.video[0])
        if (size := path.stat().st_size) < (stated := _stated_length(path)):
            share, count = size / stated, len(self.pages)
            self.damage = f"is cut short: it holds {share:.0%} of its bytes, and {count} frame(s)"

    def _survey(self, container: Any, stream: Any) -> None:
        """Count and time the frames from their packets, which needs no decoding."""
        self.shape = stream.height, stream.width
        rate, tick = float(stream.guessed_rate or 0), float(stream.time_base)
        stamps, hidden = [], 0
        for packet in container.demux(stream):
            hidden += packet.is_discard
            if packet.size and not packet.is_discard and not packet.is_corrupt:
                stamps.append(packet.dts if packet.pts is None else packet.pts)
        held, stated = len(stamps), stream.frames - hidden
        self.pages = [Page()] * held
        stamped = container.format.name not in BARE_STREAMS and None not in stamps
        if held and stamped and len(set(stamps)) == held:
            times = steady([tick * stamp for stamp in sorted(stamps)], rate, tick)
            self.pages = [Page(time - times[0]) for time in times]
        # AVI states ticks, with or without a frame.
        self.keep_whole(held, 0 if "avi" in container.format.name else stated)

    def page(self, index: int) -> np.ndarray:
        behind = [cursor for cursor in self.cursors if cursor.position <= index]
        if behind:
            self.cursors.remove(cursor := max(behind, key=lambda cursor: cursor.position))
        else:
            if len(self.cursors) == CURSORS:
                self.cursors.pop(0).container.close()
            cursor = _Cursor(self.open())
        self.cursors.append(cursor)
        frame = cursor.advance(index)
        if frame is None or frame.is_corrupt:
            raise ValueError("the frame is damaged or missing")
        return _as_shown(_pixels(frame), frame)

    def is_turned(self) -> bool:
        shown = self.page(0)
        return not np.array_equal(shown, _pixels(self.cursors[-1].frame))

    def close(self) -> None:
        while self.cursors:
            self.cursors.pop().container.close()
