"""Frames as grey arrays, whatever file they come from."""

import warnings
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from .decoders import Decoder, open_decoder
from .decoders.base import LUMA
from .files import MAX_MEGAPIXELS, FileError, PathLike, check_size, naming


class Frame(NamedTuple):
    """A file, a `page` of a file with several, or the top (0) or bottom (1) `half` of either.

    `time` is the file's stamp, in seconds. `number` is the counter or clock in its name.
    Frames of one `series` show one view, and `channel`, from 1, is a stain or a colour.
    """

    path: Path
    page: int | None = None
    half: int | None = None
    time: float | None = None
    number: float | None = None
    series: str = ""
    channel: int | None = None

    def __str__(self) -> str:
        page = "" if self.page is None else f" (frame {self.page + 1})"
        half = "" if self.half is None else (" (top)", " (bottom)")[self.half]
        return f"{self.path}{page}{half}"


def _grey(pixels: np.ndarray, channel: int | None) -> np.ndarray:
    if pixels.ndim not in (2, 3) or not pixels.size:
        raise ValueError(f"its pixels have the shape {pixels.shape}, which is not an image's")
    dtype = np.float32 if np.can_cast(pixels.dtype, np.float32) else np.float64
    if channel is not None:
        pixels = np.atleast_3d(pixels)
        if channel > pixels.shape[2]:
            raise ValueError(f"it has {pixels.shape[2]} channel(s), but --channel is {channel}")
        pixels = pixels[..., channel - 1]
    elif pixels.ndim == 3:
        coloured = pixels.shape[2] >= 3 and (pixels[..., 1:3] != pixels[..., :1]).any()
        pixels = pixels[..., :3] @ LUMA if coloured else pixels[..., 0]
    return np.ascontiguousarray(pixels, dtype)


class FrameReader:
    """Reads frames, and keeps the last file open so that stacks and videos are read once."""

    def __init__(self, max_megapixels: float = MAX_MEGAPIXELS) -> None:
        self.max_megapixels = max_megapixels
        self._open: tuple[Path, Decoder] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, object]:
        """Another process opens its own files."""
        return {**vars(self), "_open": None}

    def close(self) -> None:
        if self._open is not None:
            self._open[1].close()
        self._open = None

    def pages(self, path: Path) -> list[Frame]:
        """The file's frames, with what it says of their times, series and channels."""
        pages = self.decoder(path).pages
        return [
            Frame(path, index if len(pages) > 1 else None, **page._asdict())
            for index, page in enumerate(pages)
        ]

    def decoder(self, path: Path) -> Decoder:
        if self._open is None or self._open[0] != path:
            self.close()
            with naming(path):
                self._open = path, open_decoder(path, self.max_megapixels)
        return self._open[1]

    def read(self, frame: Frame) -> np.ndarray:
        decoder = self.decoder(frame.path)
        count = len(decoder.pages)
        if frame.page is None and count > 1:
            raise FileError(f"{frame.path}: holds {count} frames where one was expected")
        index = frame.page or 0
        if not 0 <= index < count:
            raise FileError(f"{frame.path}: has pages 0 to {count - 1}, but page={index}")
        with naming(str(frame)):
            check_size(str(frame), *decoder.size(index), self.max_megapixels)
            try:
                colour = None if decoder.pages[index].channel else frame.channel
                pixels = _grey(decoder.page(index), colour)
            finally:
                if count == 1:
                    self.close()
        if frame.half is None:
            return pixels
        if len(pixels) % 2:
            raise FileError(f"{frame.path}: its {len(pixels)} rows do not split into two exposures")
        return np.split(pixels, 2)[frame.half]


def read_image(
    path: PathLike, page: int | None = None, *, max_megapixels: float = MAX_MEGAPIXELS
) -> np.ndarray:
    """Read one frame, in the file's own grey levels and with no depth lost.

    Colour becomes luma, and alpha is ignored. :doc:`/files` lists the formats.

    Args:
        path: an image, a stack, a video or a camera's file.
        page: which frame of a stack or video, counted from 0.
        max_megapixels: the largest frame to accept. A larger one is refused before it is read.

    Returns:
        A float array, `(H, W)`.

    Raises:
        ~torchfbm.io.FileError: if the file is missing, damaged or too large.
    """
    with FrameReader(max_megapixels) as reader:
        decoder = reader.decoder(Path(path))
        for message in filter(None, [decoder.damage, *decoder.doubts]):
            warnings.warn(f"{path}: {message}", stacklevel=2)
        return reader.read(Frame(Path(path), page))


def describe_size(size: tuple[int, ...]) -> str:
    return f"{size[1]} x {size[0]}"


def check_same_size(frame: object, image: np.ndarray, size: tuple[int, ...]) -> None:
    if image.shape != size:
        raise FileError(
            f"{frame}: is {describe_size(image.shape)} pixels, but its partners are "
            f"{describe_size(size)}; crop them to a common region"
        )
