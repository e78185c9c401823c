"""TIFF, with the channels, planes and times that ImageJ and OME store in it."""

import html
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
from .base import ORIENTATION, TRUNCATED, Decoder, Page, demosaic, is_false_colour, upright

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
PULSED = 0.8  # frames come in pairs if every other interval is below this share of the rest
IMAGEJ_AXES = {"T": "frames", "Z": "slices", "C": "channels"}
TIFF_DATA = re.compile(r"(?s)<(?:\w+:)?TiffData([^>]*?)(?:/>|>(.*?)TiffData>)")  # OME's pages

Plane = dict[str, Any]  # a page's place along T, Z and C, its stack's "position", and its "time"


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


def _planes(axes: dict[str, int], period: float, first: int, count: int) -> Iterator[Plane]:
    """Up to `count` of a stack's, from the `first` on. `axes` are lengths, the slowest first."""
    for k in range(first, min(first + count, math.prod(axes.values())) if axes else 0):
        at = dict(zip(axes, map(int, np.unravel_index(k, [*axes.values()])), strict=True))
        yield at | {"time": period * at.get("T", 0) if period > 0 else None}


def _ome_stack(pixels: str, samples: int, own: set[str], pages: range) -> Iterator[Any]:
    """Each of its planes in this file, with its page. `own` are the ways to name this file."""
    stated = _attributes(pixels.partition(">")[0])
    sizes = {axis: int(stated[f"Size{axis}"]) for axis in stated["DimensionOrder"][:1:-1]}
    sizes["C"] = max(sizes["C"] // samples, 1)
    period = _seconds(stated.get("TimeIncrement", 0), stated.get("TimeIncrementUnit", "s"))
    stamps = {
        int(plane["TheT"]): _seconds(plane["DeltaT"], plane.get("DeltaTUnit", "s"))
        for plane in map(_attributes, re.findall(r"<(?:\w+:)?Plane\s[^>]*>", pixels))
        if "DeltaT" in plane and plane["TheC"] == plane["TheZ"] == "0"
    }
    # These stamps are often the computer's, which jitter, so they only show where frames were lost.
    times: list[Any] = [stamps.get(index) for index in range(len(stamps))]
    steps = np.diff(times) if is_increasing(times) else np.zeros(0)
    if not steps.size or (period and len(times) < sizes["T"]):
        times = []
    elif len(steps) < 4 or steps[::2].max() > PULSED * steps[1::2].min():
        ticks = places(times)
        times = [tick * (period or (times[-1] - times[0]) / ticks[-1]) for tick in ticks]
    blocks = TIFF_DATA.findall(pixels) or [("", "")]
    for block in (_attributes(tag) for tag, inner in blocks if inner in own or not inner):
        corner = [int(block.get(f"First{axis}", 0)) for axis in sizes]
        first = int(np.ravel_multi_index(corner, [*sizes.values()], mode="clip"))
        count = min(int(block.get("PlaneCount", 1 if "IFD" in block else pages.stop)), pages.stop)
        start = int(block.get("IFD", pages.start))
        for page, at in enumerate(_planes(sizes, period, first, count), start):
            yield page, at | ({"time": times[at["T"]]} if at["T"] < len(times) else {})


def _stated_planes(file: Any, count: int) -> dict[int, Plane]:
    """By page, in OME's way, ImageJ's or tifffile's. A stack that was stopped early states more."""
    first, found = file.pages[0], dict[int, Plane]()
    head, *elements = re.split(r"<(?:\w+:)?Pixels\s", first.description)
    files = {inner for _, inner in TIFF_DATA.findall(first.description)}
    marks = (_attributes(head).get("UUID", "\0"), f'"{html.escape(file.filename)}"')
    own = {f for f in files if len(files) == 1 or "urn:" not in f or any(m in f for m in marks)}
    for position, pixels in enumerate(elements):
        planes = _ome_stack(pixels, first.samplesperpixel, own, range(len(found), count))
        found |= {page: at | {"position": position} for page, at in planes if page < count}
    if stated := not elements and file.imagej_metadata:
        axes = {a: stated.get(n, 1) for a, n in IMAGEJ_AXES.items()}
        period = _seconds(stated.get("finterval", 0), stated.get("tunit", "s"))
        return dict(enumerate(_planes(axes, period, 0, count)))
    stated = json.loads(head) if re.match(r'{"(shape|axes)"', head) else {}
    lengths = zip(stated.get("axes", ""), stated.get("shape", ()), strict=False)
    return found or dict(enumerate(_planes({a: n for a, n in lengths if a in "TZC"}, 0, 0, count)))


def _pages(planes: dict[int, Plane], count: int) -> list[Page]:
    long = {axis for at in planes.values() for axis in at if at[axis] != planes[0][axis]}
    # A plain stack calls its frames slices, so Z is depth only beside T.
    views = [axis for axis in ("position", "Z") if axis in long and (axis != "Z" or "T" in long)]
    return [
        Page(
            at["time"] if "T" in long else None,
            "_".join(f"{axis.lower()}{at[axis] + 1}" for axis in views),
            at["C"] + 1 if "C" in long else None,
        )
        for at in map(planes.__getitem__, range(count))
    ]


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
        first, count = self.file.pages.first, len(self.indices)
        planes = _stated_planes(self.file, count) if count > 1 else {}
        self.pages = _pages(planes, count) if len(planes) == count else [Page()] * count
        if len(planes) < count > 1 and any(at.get("C") for at in planes.values()):
            self.doubts = ("its channels do not fit its pages, which are all taken for times",)
        if "XResolution" in first.tags and "YResolution" in first.tags:
            self.note_aspect(*first.resolution[::-1])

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
