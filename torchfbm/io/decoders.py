"""One decoder for each kind of file. Opening reads headers only; `page` decodes."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .files import FileError

VIDEO_SUFFIXES = (".avi", ".mp4", ".mov", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".m4v")
IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".pgm", ".npy")
ORIENTATION = 274  # the TIFF and Exif tag


class Decoder(Protocol):
    def __len__(self) -> int: ...

    def size(self, index: int) -> tuple[int, int]:
        """The stored height and width, from the header."""

    def page(self, index: int) -> np.ndarray:
        """(H, W) or (H, W, channels), with every bit of depth."""

    def close(self) -> None: ...


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """The image as a viewer shows it."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


@contextmanager
def _logged_errors_raise() -> Iterator[None]:
    """tifffile logs a broken chain of pages and carries on, which would silently drop frames."""
    messages = []

    def catch(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            messages.append(record.getMessage().rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(catch)
    try:
        yield
    finally:
        logger.removeFilter(catch)
    if messages:
        raise ValueError(f"truncated or damaged ({messages[0]})")


class Tiff:
    def __init__(self, path: Path) -> None:
        import tifffile

        with _logged_errors_raise():
            self.file: Any = tifffile.TiffFile(path, is_ome=False, is_scanimage=False)
            pages: Any = enumerate(self.file.pages)
            self.indices = [i for i, page in pages if not page.keyframe.is_reduced]
            stated = (self.file.imagej_metadata or {}).get("images", 0)
        if not self.indices or stated > len(self.indices):
            raise ValueError(f"truncated: it lists {len(self.indices)} of {stated or 1} pages")

    def __len__(self) -> int:
        return len(self.indices)

    def size(self, index: int) -> tuple[int, int]:
        page = self.file.pages[self.indices[index]].keyframe
        if page.samplesperpixel > 4 or page.imagedepth > 1:
            raise ValueError(f"a page of shape {page.shape} is neither a grey nor a colour image")
        return page.imagelength, page.imagewidth

    def page(self, index: int) -> np.ndarray:
        with _logged_errors_raise():
            page: Any = self.file.pages[self.indices[index]]
            ends = np.add(page.dataoffsets, page.databytecounts)
            if not all(page.databytecounts) or ends.max() > self.file.filehandle.size:
                raise ValueError("truncated: some of its pixels are missing")
            pixels = page.asarray()
            kind = getattr(page.photometric, "name", page.photometric)
            if page.axes.startswith("S"):
                pixels = np.moveaxis(pixels, 0, -1)
            if kind == "PALETTE":
                pixels = page.colormap.T[pixels.astype(np.intp)]
            elif kind == "MINISWHITE":
                white = 2.0**page.bitspersample - 1 if pixels.dtype.kind in "bu" else 0.0
                pixels = white - pixels.astype(np.promote_types(pixels.dtype, np.float32))
            elif kind not in ("MINISBLACK", "RGB", "YCBCR"):
                raise ValueError(f"its colour space is {kind}; save it as grey or RGB")
            return _upright(pixels, page.tags.valueof(ORIENTATION, 1))

    def close(self) -> None:
        self.file.close()


class Picture:
    """PNG, BMP, JPEG and PGM."""

    def __init__(self, path: Path, opener: Any) -> None:
        # A plugin class, unlike Image.open, leaves the limit on size to us.
        self.path, self.image = path, opener(path)

    def __len__(self) -> int:
        return 1

    def size(self, index: int) -> tuple[int, int]:
        return self.image.height, self.image.width

    def page(self, index: int) -> np.ndarray:
        image = self.image
        deep_colour = image.format == "PNG" and image.mode in ("RGB", "RGBA", "LA")
        image.load()
        if deep_colour:
            import imagecodecs

            # Pillow keeps only 8 bits of a PNG with several channels.
            pixels = imagecodecs.png_decode(self.path.read_bytes())
        elif image.mode in ("P", "PA", "CMYK", "YCbCr"):
            pixels = np.asarray(image.convert("RGBA"))
        else:
            pixels = np.asarray(image)
        return _upright(pixels, image.getexif().get(ORIENTATION, 1))

    def close(self) -> None:
        self.image.close()


class Npy:
    """(H, W), (H, W, channels), or a stack of either."""

    def __init__(self, path: Path) -> None:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        single = array.ndim == 2 or (array.ndim == 3 and array.shape[-1] <= 4)
        self.stack = array[None] if single else array
        colour = self.stack.ndim == 4 and array.shape[-1] <= 4
        if array.dtype.kind not in "biuf" or not array.size or not (self.stack.ndim == 3 or colour):
            raise ValueError(f"an array of {array.dtype} with shape {array.shape} is not an image")

    def __len__(self) -> int:
        return len(self.stack)

    def size(self, index: int) -> tuple[int, int]:
        return self.stack.shape[1], self.stack.shape[2]

    def page(self, index: int) -> np.ndarray:
        return np.array(self.stack[index])

    def close(self) -> None:
        del self.stack


class Video:
    """Decodes forwards, and starts again only when asked for an earlier frame."""

    def __init__(self, path: Path) -> None:
        try:
            import av
        except ImportError:
            raise FileError(f"{path}: reading video needs PyAV; run pip install av") from None
        self.open = lambda: av.open(f"file:{path.resolve()}")
        with self.open() as container:
            if not container.streams.video:
                raise ValueError("it has no video stream")
            stream = container.streams.video[0]
            self.shape, stated = (stream.height, stream.width), stream.frames
            packets = [packet.is_discard for packet in container.demux(stream) if packet.size]
        # Frames that a cut-off file promises but lacks are reported one by one, as corrupt.
        self.count = max(stated, len(packets)) - sum(packets)
        self.container: Any = None
        self.position = 0

    def __len__(self) -> int:
        return self.count

    def size(self, index: int) -> tuple[int, int]:
        return self.shape

    def page(self, index: int) -> np.ndarray:
        if self.container is None or index < self.position - 1:
            self.close()
            self.container = self.open()
            self.frames, self.position = self._decode(), 0
        while self.position <= index:
            self.frame = next(self.frames, None)
            self.position += 1
        if self.frame is None or self.frame.is_corrupt:
            raise ValueError("the frame is damaged or missing")
        layout = self.frame.format
        deep = layout.components[0].bits > 8
        if layout.is_rgb or layout.has_palette:
            return self.frame.to_ndarray(format="rgb48le" if deep else "rgb24")
        return self.frame.to_ndarray(format="gray16le" if deep else "gray")

    def _decode(self) -> Iterator[Any]:
        """The frames, with None for one that fails, so that the others keep their numbers."""
        import av

        for packet in self.container.demux(video=0):
            try:
                yield from packet.decode()
            except av.FFmpegError:
                yield None

    def close(self) -> None:
        if self.container is not None:
            self.container.close()


def open_decoder(path: Path) -> Decoder:
    """The decoder for a file, chosen by its first bytes; video goes by its extension."""
    from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin, PpmImagePlugin

    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise ValueError("the file is empty")
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return Tiff(path)
    if start.startswith(b"\x93NUMPY"):
        return Npy(path)
    for magic, opener in (
        (b"\x89PNG", PngImagePlugin.PngImageFile),
        (b"BM", BmpImagePlugin.BmpImageFile),
        (b"\xff\xd8", JpegImagePlugin.JpegImageFile),
        (b"P5", PpmImagePlugin.PpmImageFile),
    ):
        if start.startswith(magic):
            return Picture(path, opener)
    if path.suffix.lower() in VIDEO_SUFFIXES:
        return Video(path)
    raise ValueError("not a TIFF, PNG, BMP, JPEG, PGM, .npy or video file")
