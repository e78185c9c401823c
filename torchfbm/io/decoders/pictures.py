"""PNG, BMP, JPEG, GIF, PGM and .npy."""

import gzip
import re
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, JpegImagePlugin, PngImagePlugin

from .base import ORIENTATION, TRUNCATED, Decoder, Page, is_false_colour, upright

GZIP = b"\x1f\x8b"
LONGEST_HEADER = 1 << 16  # bytes of a PGM, with its comments


def _pixels(image: Any) -> np.ndarray:
    if image.mode == "P" and is_false_colour(np.reshape(image.getpalette(), (-1, 3))):
        return np.asarray(image)
    indirect = image.mode in ("P", "PA", "CMYK", "YCbCr")
    return np.asarray(image.convert("RGBA") if indirect else image)


class Picture(Decoder):
    # A plugin class, unlike Image.open, leaves the limit on size to us.
    PLUGINS: dict[bytes, Any] = {
        b"\x89P": PngImagePlugin.PngImageFile,
        b"BM": BmpImagePlugin.BmpImageFile,
        b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    }
    MAGIC = tuple(PLUGINS)

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self.path, self.image = path, self.PLUGINS[file.read(2)](path)
        self.shape, info = (self.image.height, self.image.width), self.image.info
        self.note_aspect(*info.get("dpi", info.get("aspect", (1, 1)))[::-1])

    def page(self, index: int) -> np.ndarray:
        image = self.image
        image.load()
        if image.format == "PNG" and image.mode in ("RGB", "RGBA", "LA"):
            import imagecodecs

            # Pillow keeps only 8 bits of a PNG with several channels.
            pixels = imagecodecs.png_decode(self.path.read_bytes())
        else:
            pixels = _pixels(image)
        return upright(pixels, image.getexif().get(ORIENTATION, 1))

    def close(self) -> None:
        self.image.close()


class Gif(Picture):
    """Its delays say how to play it, not when it was recorded, so its frames have no time."""

    MAGIC = (b"GIF8",)
    DELAY = re.compile(rb"!\xf9\x04.(..).\x00[,!]", re.DOTALL)  # in hundredths of a second

    def __init__(self, path: Path) -> None:
        self.image = GifImagePlugin.GifImageFile(path)
        self.pages = [Page()] * self.image.n_frames
        self.shape = self.image.height, self.image.width
        # The last picture is often held for longer.
        delays = [int.from_bytes(d, "little") for d in self.DELAY.findall(path.read_bytes())][:-1]
        if delays and max(delays) > 1.5 * min(delays) + 1:
            self.doubts = ("its delays differ, but its frames are taken for evenly spaced",)

    def page(self, index: int) -> np.ndarray:
        self.image.seek(index)
        # Pillow gives later frames as colours, so indices serve only where there is one frame.
        return _pixels(self.image if len(self.pages) == 1 else self.image.convert("RGB"))


class Netpbm(Decoder):
    """Binary PGM, gzipped or not. Pillow would stretch its values to 8 or 16 bits."""

    MAGIC = (b"P5", GZIP)
    HEADER = re.compile(rb"P5" + 3 * rb"(?:\s|#[^\r\n]*+)++(\d+)" + rb"\s")

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self.open: Any = gzip.open if file.read(2) == GZIP else open
        with self.open(path, "rb") as file:
            header = self.HEADER.match(file.read(LONGEST_HEADER))
        if header is None:
            raise ValueError("it does not start with the header of a binary PGM")
        width, height, white = map(int, header.groups())
        self.path, self.start, self.shape = path, header.end(), (height, width)
        self.dtype = np.dtype("u1" if white < 256 else ">u2")

    def page(self, index: int) -> np.ndarray:
        length = self.shape[0] * self.shape[1] * self.dtype.itemsize
        with self.open(self.path, "rb") as file:
            file.seek(self.start)
            raw = file.read(length + 1)  # reading past the end makes gzip test its checksum
        if len(raw) < length:
            raise ValueError(TRUNCATED)
        return np.frombuffer(raw[:length], self.dtype).reshape(self.shape)


class Npy(Decoder):
    """(H, W), (H, W, channels), or a stack of either."""

    MAGIC = (b"\x93NUMPY",)

    def __init__(self, path: Path) -> None:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        single = array.ndim == 2 or (array.ndim == 3 and array.shape[-1] <= 4)
        self.stack = array[None] if single else array
        colour = self.stack.ndim == 4 and array.shape[-1] <= 4
        if array.dtype.kind not in "biuf" or not array.size or not (self.stack.ndim == 3 or colour):
            raise ValueError(f"an array of {array.dtype} with shape {array.shape} is not an image")
        self.pages, self.shape = [Page()] * len(self.stack), self.stack.shape[1:3]

    def page(self, index: int) -> np.ndarray:
        return np.array(self.stack[index])

    def close(self) -> None:
        del self.stack
