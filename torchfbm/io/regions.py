"""The parts of a camera's view that are not fluid to be measured."""

import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .files import FileError
from .flo import as_array
from .images import describe_size, read_image

MOSTLY_SOLID = 0.5  # of the frame; more suggests a mask, whose colours are the other way round
LABELS = 8  # a mask with more grey levels than this has soft edges, not labels


class Regions(NamedTuple):
    """`estimate`'s arguments: `mask` is True on the pixels to use, and `walls` on solid bodies."""

    mask: np.ndarray | None = None
    walls: np.ndarray | None = None

    @property
    def fluid(self) -> np.ndarray | None:
        """The pixels whose grey levels are read, or None for all."""
        if self.walls is None:
            return self.mask
        return ~self.walls if self.mask is None else self.mask & ~self.walls

    def cropped(self, window: tuple[slice, slice]) -> "Regions":
        return Regions(*(None if image is None else image[window] for image in self))

    def within(self, usable: np.ndarray) -> "Regions":
        """With a further mask. Walls stay walls, whatever the frames hold there."""
        usable = usable if self.walls is None else usable | self.walls
        if usable.all():
            return self
        return self._replace(mask=usable if self.mask is None else usable & self.mask)

    def checksums(self) -> dict[str, int | None]:
        return {
            f"{name}_checksum": None if image is None else zlib.crc32(np.packbits(image).tobytes())
            for name, image in self._asdict().items()
        }


def white(image: np.ndarray, name: object, what: str, size: tuple[int, ...]) -> np.ndarray:
    """True on the white pixels of a painted image."""
    if image.shape != size:
        found = f"is {describe_size(image.shape)} pixels" if image.ndim == 2 else "is not (H, W)"
        raise FileError(f"{name}: the {what} {found}, but the frames are {describe_size(size)}")
    if not np.isfinite(image).all():
        raise FileError(f"{name}: the {what} has NaN or infinite values; use 0 and 1")
    return image > (image.max() / 2 if len(np.unique(image)) > LABELS else 0)


def painted(
    source: Any, what: str, size: tuple[int, ...], megapixels: float
) -> tuple[np.ndarray, object]:
    """From a file or an array, with the name to give it in a message."""
    if isinstance(source, Path):
        return white(read_image(source, max_megapixels=megapixels), source, what, size), source
    return white(as_array(source), "array", what, size), what


def read_regions(
    mask: Any, invert: bool, walls: Any, size: tuple[int, ...], megapixels: float
) -> Regions:
    usable = None
    if mask is not None:
        usable, name = painted(mask, "mask", size, megapixels)
        usable = usable != invert
        if not usable.any():
            raise FileError(f"{name}: the mask excludes every pixel; see --invert-mask")
        if usable.all():
            warnings.warn(f"{name}: the mask excludes nothing; paint with black (0)", stacklevel=2)
    if walls is None:
        return Regions(usable)
    solid, name = painted(walls, "image of the walls", size, megapixels)
    remedy = "paint solid bodies white, and the fluid black (0)"
    if (solid if usable is None else solid | ~usable).all():
        raise FileError(f"{name}: the walls leave no fluid to measure; {remedy}")
    if not solid.any() or solid.mean() > MOSTLY_SOLID:
        warnings.warn(f"{name}: {solid.mean():.0%} of the frame is solid; {remedy}", stacklevel=2)
    return Regions(usable, solid)
