"""A recording's frames, and what is learnt from all of them before any pair is solved."""

import math
import statistics
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm import tqdm

from ..flow.estimate import estimate
from ..flow.result import FlowEstimate, FlowWarning
from ..io import FileError
from ..io.images import Frame, FrameReader, check_pixels
from ..io.pairing import FramePair
from ..io.regions import Regions

PRIOR = ("hurst", "weight", "divergent_share")
PRIOR_PAIRS = 5
SAMPLE = 1 << 14  # bytes
FEWEST_FOR_BACKGROUND = 3


def signature(pair: FramePair) -> int:
    """A checksum of parts of the pair's files: enough to tell recordings apart, and quick."""
    checksum = 0
    for frame in (pair.first, pair.second):
        with suppress(OSError), frame.path.open("rb") as file:
            size = file.seek(0, 2)
            checksum = zlib.crc32(f"{size} {frame.page} {frame.half}".encode(), checksum)
            for start in (0, size // 2, max(size - SAMPLE, 0)):
                file.seek(start)
                checksum = zlib.crc32(file.read(SAMPLE), checksum)
    return checksum


def common_size(pairs: list[FramePair], reader: FrameReader) -> tuple[int, ...]:
    """The size of most of the first three frames that can be read."""
    sizes, errors = [], []
    for frame in dict.fromkeys(frame for pair in pairs for frame in (pair.first, pair.second)):
        try:
            sizes.append(reader.read(frame).shape)
        except FileError as error:
            errors.append(error)
        if len(sizes) == 3:
            break
    if not sizes:
        raise errors[0]
    return statistics.mode(sizes)


def check_enough_for_background(count: int) -> None:
    if count < FEWEST_FOR_BACKGROUND:
        raise ValueError(
            f"--background needs {FEWEST_FOR_BACKGROUND} or more frames of each exposure, "
            f"got {count}; with fewer it would remove the particles"
        )


@dataclass
class Recording:
    """`options` go to `estimate`, and `background` is (2, H, W): one for each exposure."""

    pairs: list[FramePair]
    reader: FrameReader
    size: tuple[int, ...]
    regions: Regions
    options: dict[str, Any] = field(default_factory=dict)
    background: np.ndarray | None = None

    def _read(self, frame: Frame) -> np.ndarray:
        image = self.reader.read(frame)
        check_pixels(frame, image, self.size, self.regions.fluid)
        return image

    def solve(self, pair: FramePair, **changes: Any) -> FlowEstimate:
        images = np.stack([self._read(pair.first), self._read(pair.second)])
        if self.background is not None:
            images = images - self.background
        with warnings.catch_warnings(action="ignore", category=FlowWarning):
            return estimate(*images, **{**self.regions._asdict(), **self.options, **changes})

    def _readable(self, frames: list[Frame]) -> Iterator[np.ndarray]:
        for frame in tqdm(frames, "background", unit="frame", leave=False, delay=1):
            try:
                yield self._read(frame)
            except FileError:
                continue  # it is reported when its pair comes up

    def _reduce(self, frames: list[Frame], kind: str) -> np.ndarray:
        total: Any = math.inf if kind == "min" else 0.0
        count = 0
        for image in self._readable(frames):
            total = (np.minimum if kind == "min" else np.add)(total, image, dtype=np.float64)
            count += 1
        check_enough_for_background(count)
        return total if kind == "min" else total / count

    def find_background(self, kind: str) -> np.ndarray:
        """The "min" or "mean" image. Two exposures get one each, as their lasers differ."""
        firsts, seconds = [p.first for p in self.pairs], [p.second for p in self.pairs]
        if len(firsts) > 1 and firsts[1:] == seconds[:-1]:
            return np.stack([self._reduce([*firsts, seconds[-1]], kind)] * 2)
        return np.stack([self._reduce(frames, kind) for frames in (firsts, seconds)])

    def find_prior(self) -> dict[str, float]:
        """The prior of median stiffness among a few pairs spread over the recording."""
        priors = []
        for pair in self.pairs[:: -(-len(self.pairs) // PRIOR_PAIRS)]:
            try:
                result = self.solve(pair, uncertainty=False)
            except FileError:
                continue
            if result.measured.any():
                priors.append({name: float(getattr(result, name)) for name in PRIOR})
        if not priors:
            raise ValueError("--share-prior found no pair with measurable motion to fit")
        # Priors are compared at a wavelength of 20 pixels, about where the data give out.
        priors.sort(key=lambda prior: prior["weight"] * 0.3 ** (2 * prior["hurst"]))
        return priors[len(priors) // 2]
