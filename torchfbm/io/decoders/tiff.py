"""TIFF, with the channels, planes and times that ImageJ and OME store in it."""

import json
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..spacing import is_increasing, places
from .base import ORIENTATION, TRUNCATED, Decoder, Page, is_false_colour, upright

SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60.0}

# The length of each of T, Z and C, the slowest first, and the times along T if they are known.
Stack = tuple[dict[str, int], list[float]]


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


def _attributes(element: str) -> dict[str, str]:
    return dict(re.findall(r'(\w+)="([^"]*)"', element))


def _even(count: int, period: float) -> list[float]:
    return [index * period for index in range(count)] if period > 0 else []


def _ome_stack(pixels: str, samples: int) -> Stack:
    stated = _attributes(pixels.partition(">")[0])
    sizes = {axis: int(stated[f"Size{axis}"]) for axis in stated["DimensionOrder"][:1:-1]}
    sizes["C"] = max(sizes["C"] // samples, 1)
    period = float(stated.get("TimeIncrement", 0)) * SECONDS.get(
        stated.get("TimeIncrementUnit", "s"), 0
    )
    planes = map(_attributes, re.findall(r"<(?:\w+:)?Plane\s[^>]*>", pixels))
    stamps = {
        int(plane["TheT"]): float(plane["DeltaT"]) * SECONDS.get(plane.get("DeltaTUnit", "s"), 0)
        for plane in planes
        if "DeltaT" in plane and plane["TheC"] == plane["TheZ"] == "0"
    }
    times: list[Any] = [stamps.get(index) for index in range(sizes["T"])]
    if not is_increasing(times):
        return sizes, _even(len(times), period)
    # These stamps are often the computer's, which jitter, so they only show where frames were lost.
    at = places(times)
    return sizes, [place * (period or (times[-1] - times[0]) / at[-1]) for place in at]


def _stacks(file: Any) -> list[Stack]:
    """Each stack that the file describes: in OME's way, ImageJ's or tifffile's."""
    first = file.pages[0]
    if elements := re.split(r"<(?:\w+:)?Pixels\s", first.description)[1:]:
        return [_ome_stack(pixels, first.samplesperpixel) for pixels in elements]
    if stated := file.imagej_metadata:
        names = {"T": "frames", "Z": "slices", "C": "channels"}
        axes = {axis: stated.get(name, 1) for axis, name in names.items()}
        period = stated.get("finterval", 0) * SECONDS.get(stated.get("tunit", "sec"), 0)
        return [(axes, _even(min(axes["T"], len(file.pages)), period))]
    stated = json.loads(first.description) if first.description.startswith('{"shape"') else {}
    lengths = zip(stated.get("axes", ""), stated.get("shape", ()), strict=False)
    return [({axis: n for axis, n in lengths if axis in "TZC"}, [])]


def _pages(stacks: list[Stack], count: int) -> list[Page]:
    if sum(math.prod(axes.values()) for axes, _ in stacks) != count:
        return [Page()] * count
    pages = []
    for number, (axes, times) in enumerate(stacks, 1):
        long = {axis: n for axis, n in axes.items() if n > 1}
        for place in np.ndindex(*long.values()):
            at = dict(zip(long, place, strict=True))
            # A plain stack calls its frames slices, so Z is depth only beside T.
            series = [f"position{number}"] * (len(stacks) > 1)
            series += [f"z{at['Z'] + 1}"] if {"Z", "T"} <= at.keys() else []
            time = times[at["T"]] if times and "T" in at else None
            pages.append(Page(time, "_".join(series), at["C"] + 1 if "C" in at else None))
    return pages


class Tiff(Decoder):
    MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

    def __init__(self, path: Path) -> None:
        import tifffile

        with _logged_errors_raise():
            self.file: Any = tifffile.TiffFile(path, is_ome=False, is_scanimage=False)
            pages: Any = enumerate(self.file.pages)
            self.indices = [i for i, page in pages if not page.keyframe.is_reduced]
            stated = (self.file.imagej_metadata or {}).get("images", 0)
        if not self.indices or stated > len(self.indices):
            raise ValueError(f"truncated: it lists {len(self.indices)} of {stated or 1} pages")
        if len(self.indices) > 1:
            self.pages = _pages(_stacks(self.file), len(self.indices))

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
                raise ValueError(TRUNCATED)
            pixels = page.asarray()
            kind = getattr(page.photometric, "name", page.photometric)
            if page.axes.startswith("S"):
                pixels = np.moveaxis(pixels, 0, -1)
            if kind == "PALETTE":
                # ImageJ's colour table is for display only: the index is the intensity.
                if not self.file.is_imagej and not is_false_colour(page.colormap.T):
                    pixels = page.colormap.T[pixels.astype(np.intp)]
            elif kind == "MINISWHITE":
                white = 2.0**page.bitspersample - 1 if pixels.dtype.kind in "bu" else 0.0
                pixels = white - pixels.astype(np.promote_types(pixels.dtype, np.float32))
            elif kind not in ("MINISBLACK", "RGB", "YCBCR"):
                raise ValueError(f"its colour space is {kind}; save it as grey or RGB")
            return upright(pixels, page.tags.valueof(ORIENTATION, 1))

    def close(self) -> None:
        self.file.close()
