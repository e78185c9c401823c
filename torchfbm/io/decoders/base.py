"""What every decoder provides, and the tools that they share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..files import FileError

LUMA = (0.299, 0.587, 0.114)
ORIENTATION = 274  # the TIFF and Exif tag
TRUNCATED = "truncated: some of its pixels are missing"
SQUARE = 0.01  # how far a pixel's sides may differ
RAMP_LENGTH = 64  # colours; a shorter palette is taken for a picture's own
RAMP_STEP = 0.125  # of the range, between neighbours in a false-colour table


class Page(NamedTuple):
    """What a file says of one of its images. `time` is in seconds, and `channel` counts from 1."""

    time: float | None = None
    series: str = ""
    channel: int | None = None


class Decoder(ABC):
    """`pages` has one entry for each image. `damage` says so if the file lost some of them.

    `doubts` name what the file states that would bias a flow, each with its remedy.
    """

    MAGIC: ClassVar[tuple[bytes, ...]] = ()
    pages: Sequence[Page] = (Page(),)
    damage: str = ""
    doubts: tuple[str, ...] = ()
    is_turned: Any = False  # whether this is a video that its tag turns or mirrors
    shape: tuple[int, int]

    def size(self, index: int) -> tuple[int, int]:
        """The stored height and width, from the header."""
        return self.shape

    @abstractmethod
    def page(self, index: int) -> np.ndarray:
        """(H, W) or (H, W, channels), with every bit of depth."""

    def close(self) -> None:  # noqa: B027
        """Release what is held open."""

    def note_aspect(self, width: Any, height: Any) -> None:
        """Note if a pixel of this size, as far as the file states it, is not square."""
        if width and height and abs((ratio := float(width / height)) - 1) > SQUARE:
            self.doubts += (
                f"its pixels are {ratio:.4g} times as wide as high, but are taken for square; "
                f"resample it to that times its width: ffmpeg -vf scale=iw*{ratio:.4g}:ih,setsar=1",
            )

    def keep_whole(self, held: int, stated: int) -> None:
        """Note that the file ends after `held` of its `stated` frames."""
        if held < stated:
            self.damage = f"is cut short: it holds {held} of its {stated} frames"
            self.pages = self.pages[:held]
        if not held:
            raise ValueError("it is cut short, and holds no whole frame")


def need(module: str, path: Path, extra: str) -> Any:
    """A reader that comes with one of our extras."""
    try:
        return import_module(module)
    except ImportError:
        raise FileError(
            f"{path}: reading it needs the '{extra}' extra; run pip install {module}, "
            f'or pip install ".[{extra}]" in a clone of torchfbm'
        ) from None


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """The image as a viewer shows it."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def is_false_colour(palette: np.ndarray) -> bool:
    """Whether an (n, 3) palette is a smooth ramp whose brightness does not follow its index."""
    palette = palette.astype(float)
    if len(palette) < RAMP_LENGTH or not np.ptp(palette, axis=1).any():
        return False
    smooth = np.abs(np.diff(palette, axis=0)).max() <= RAMP_STEP * palette.max()
    return bool(smooth and (np.diff(palette @ LUMA) < 0).any())


def demosaic(mosaic: np.ndarray) -> np.ndarray:
    """(R + 2 G + B) / 4 at each pixel of a Bayer sensor, whose pattern would pass for texture."""
    padded = np.pad(mosaic.astype(np.float32), 1, mode="reflect")
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) / 16
