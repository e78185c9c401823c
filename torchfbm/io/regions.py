"""The parts of a camera's view that are not fluid to be measured."""

import zlib
from typing import NamedTuple

import numpy as np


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

    def checksums(self) -> dict[str, int | None]:
        return {
            f"{name}_checksum": None if image is None else zlib.crc32(np.packbits(image).tobytes())
            for name, image in self._asdict().items()
        }
