"""TIFF, with the channels, planes and times that ImageJ and OME store in it."""

import html
import json
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..spacing import is_increasing, places
from .base import ORIENTATION, TRUNCATED, Decoder, Page, demosaic, is_false_colour, upright

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
MOST_TIMES = 10**6  # of a stack, whatever its header says


class Stack(NamedTuple):
    """The length of each of T, Z and C, the slowest first, and the times along T if they are known.

    `planes` gives the place in the stack of each page that it has in this file, if that is stated.
    """

    axes: dict[str, int]
    times: list[float]
    planes: dict[int, int] = {}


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


def _seconds(value: Any, unit: str) -> float:
    """0 for an unknown unit. ImageJ writes µs with an escape, and OME may as an entity."""
    unit = re.sub(r"(?i)\\u00b5|\\u03bc|[µμ]", "u", html.unescape(unit))
    short = re.sub(r"(?<=s)ec(onds?)?$|(?<=min)utes?$|(?<=h)(ou)?rs?$|(?<=d)ays?$", "", unit)
    return float(value) * SECONDS.get(short, 0)


def _even(count: int, period: float) -> list[float]:
    return [index * period for index in range(count)] if period > 0 else []


def _ome_planes(pixels: str, sizes: dict[str, int], own: str, count: int) -> dict[int, int]:
    """For a file of `count` pages with the UUID `own`. A stack may have planes in other files."""
    planes: dict[int, int] = {}
    for tag, inner in re.findall(r"(?s)<(?:\w+:)?TiffData([^>]*?)(?:/>|>(.*?)TiffData>)", pixels):
        if "urn:" not in inner or own in inner:
            stated, start = _attributes(tag), 0
            for axis, size in sizes.items():
                start = start * size + int(stated.get(f"First{axis}", 0))
            length = min(int(stated.get("PlaneCount", 1 if "IFD" in stated else count)), count)
            planes |= {int(stated.get("IFD", 0)) + k: start + k for k in range(length)}
    return planes


def _ome_stack(pixels: str, samples: int, own: str, count: int) -> Stack:
    stated = _attributes(pixels.partition(">")[0])
    sizes = {axis: int(stated[f"Size{axis}"]) for axis in stated["DimensionOrder"][:1:-1]}
    sizes["C"] = max(sizes["C"] // samples, 1)
    period = _seconds(stated.get("TimeIncrement", 0), stated.get("TimeIncrementUnit", "s"))
    held = _ome_planes(pixels, sizes, own, count)
    planes = map(_attributes, re.findall(r"<(?:\w+:)?Plane\s[^>]*>", pixels))
    stamps = {
        int(plane["TheT"]): _seconds(plane["DeltaT"], plane.get("DeltaTUnit", "s"))
        for plane in planes
        if "DeltaT" in plane and plane["TheC"] == plane["TheZ"] == "0"
    }
    times: list[Any] = [stamps.get(index) for index in range(len(stamps))]
    if not is_increasing(times):
        return Stack(sizes, _even(min(sizes["T"], MOST_TIMES), period), held)
    # These stamps are often the computer's, which jitter, so they only show where frames were lost.
    at = places(times)
    return Stack(sizes, [n * (period or (times[-1] - times[0]) / at[-1]) for n in at], held)


def _stacks(file: Any, count: int) -> list[Stack]:
    """Each stack that the file describes: in OME's way, ImageJ's or tifffile's."""
    first = file.pages[0]
    head, *elements = re.split(r"<(?:\w+:)?Pixels\s", first.description)
    if elements:
        own = _attributes(head).get("UUID", f'"{file.filename}"')
        return [_ome_stack(pixels, first.samplesperpixel, own, count) for pixels in elements]
    if stated := file.imagej_metadata:
        names = {"T": "frames", "Z": "slices", "C": "channels"}
        axes = {axis: stated.get(name, 1) for axis, name in names.items()}
        period = _seconds(stated.get("finterval", 0), stated.get("tunit", "s"))
        return [Stack(axes, _even(min(axes["T"], count), period))]
    stated = json.loads(first.description) if first.description.startswith('{"shape"') else {}
    lengths = zip(stated.get("axes", ""), stated.get("shape", ()), strict=False)
    return [Stack({axis: n for axis, n in lengths if axis in "TZC"}, [])]


def _pages(stacks: list[Stack], count: int) -> list[Page]:
    """A stack may state more planes than the file holds, as when a recording was stopped."""
    found, start = dict[int, dict[str, Any]](), 0
    for number, (axes, _, planes) in enumerate(stacks):
        length = math.prod(axes.values())
        if not any(stack.planes for stack in stacks):
            planes, start = {start + k: k for k in range(min(length, count))}, start + length
        for page, k in planes.items():
            if page < count and k < length and axes:
                found[page] = dict(zip(axes, np.unravel_index(k, [*axes.values()]), strict=True))
                found[page]["position"] = number
    if len(found) < count:
        return [Page()] * count
    long = {axis for at in found.values() for axis in at if at[axis] != found[0].get(axis)}
    # A plain stack calls its frames slices, so Z is depth only beside T.
    views = [axis for axis in ("position", "Z") if axis in long and (axis != "Z" or "T" in long)]
    pages = []
    for at in map(found.__getitem__, range(count)):
        times = stacks[at["position"]].times
        time = times[at["T"]] if "T" in long and at["T"] < len(times) else None
        series = "_".join(f"{axis.lower()}{at[axis] + 1}" for axis in views)
        pages.append(Page(time, series, int(at["C"]) + 1 if "C" in long else None))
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
        if (count := len(self.indices)) > 1:
            self.pages = _pages(_stacks(self.file, count), count)
        self.note_aspect(*self.file.pages[0].resolution[::-1])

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
            elif kind == "CFA":
                pixels = demosaic(pixels)
            elif kind == "MINISWHITE" and not self.file.is_imagej:  # whose inversion is for display
                white = 2.0**page.bitspersample - 1 if pixels.dtype.kind in "bu" else 0.0
                pixels = white - pixels.astype(np.promote_types(pixels.dtype, np.float32))
            elif kind not in ("MINISBLACK", "MINISWHITE", "RGB", "YCBCR"):
                raise ValueError(f"its colour space is {kind}; save it as grey or RGB")
            return upright(pixels, page.tags.valueof(ORIENTATION, 1))

    def close(self) -> None:
        self.file.close()
