"""LaVision's binary vector files, as DaVis 7 and 8 write them.

A header of 256 bytes is followed by planes of float32, perhaps deflated, and then by attributes.
Newer files end with a table of offsets, which leads to the mask.
"""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from .headings import plain_unit
from .limits import check_bytes
from .programs import DAVIS
from .table import VectorTable, grid_points, tidied

# Version, packing, layout, sparse; columns, rows, depth, frames; scalars, grid step, has offsets.
HEADER = struct.Struct("<4h4i3h226x")
OFFSETS = struct.Struct("<32Q")
MASK, PACKED_MASK = 2, 5  # places in the table of offsets
RAW, DEFLATED = 0, 2
# The components and the planes of each layout. Where there are more planes than components, the
# first holds the choice, and the next hold the vectors of four correlation peaks.
LAYOUTS = {1: (2, 9), 2: (2, 2), 3: (2, 10), 4: (3, 3), 5: (3, 14)}
PEAKS = 4
PROCESSED = 5  # the choice of a filled or smoothed vector, which takes the last peak's planes
SCALES = {1: "X", 2: "Y", 4: "I"}  # by the kind of their attribute; I is the velocity's
END, NAMED = 0, 6  # kinds of attribute
EXPORT = "export it from DaVis as text or for Tecplot"


class Scale(NamedTuple):
    slope: float
    offset: float
    unit: str


def _take(raw: bytes, start: int, count: int) -> bytes:
    if count < 0 or start + count > len(raw):
        raise ValueError(f"it is truncated or damaged: it ends at byte {len(raw)}; copy it again")
    return raw[start : start + count]


def _block(raw: bytes, start: int, packing: int, size: int) -> tuple[bytes, int]:
    """The `size` bytes that are stored from `start` on, and where they end."""
    if packing == RAW:
        return _take(raw, start, size), start + size
    if packing != DEFLATED:
        raise ValueError(f"its packing, number {packing}, is not supported; {EXPORT}")
    (length,) = struct.unpack("<i", _take(raw, start, 4))
    stream = zlib.decompressobj()
    try:
        unpacked = stream.decompress(_take(raw, start + 4, length), size + 1)
    except zlib.error:
        unpacked = b""
    if len(unpacked) != size or not stream.eof:
        raise ValueError(
            f"it is damaged: its data do not unpack to the {size} bytes that its header declares; "
            "copy it again"
        )
    return unpacked, start + 4 + length


def _scales(raw: bytes, start: int) -> tuple[list[Scale], int]:
    """The scales of x, y and the velocity, and where the attributes end."""
    common, own = {}, {}
    while True:
        kind, length = struct.unpack("<2i", _take(raw, start, 8))
        text, start = _take(raw, start + 8, length).decode("latin-1"), start + 8 + length
        if kind == END:
            break
        if kind in SCALES:
            common[SCALES[kind]] = text.replace(" ", "\0", 1).split("\0")
        elif kind == NAMED and text.startswith("FrameScale") and text[11:13] == "0=":
            own[text[10]] = text[13:].split("\n")
    # The frame's own scales keep six digits, and the common ones only six decimals.
    found = common | own
    try:
        scales = [
            Scale(float(slope), float(offset), plain_unit(unit))
            for slope, offset, unit, *_ in (found[name] for name in SCALES.values())
        ]
    except (KeyError, ValueError):
        scales = []
    if not scales or not all(s.slope and np.isfinite(s[:2]).all() for s in scales):
        raise ValueError(f"its scales are missing or damaged; {EXPORT}")
    return scales, start


def _masked(raw: bytes, start: int, count: int) -> np.ndarray | None:
    """Where the mask excludes a vector. The table of offsets must lie beyond `start`."""
    offsets = OFFSETS.unpack(_take(raw, max(start, len(raw) - OFFSETS.size), OFFSETS.size))
    if not HEADER.size < offsets[0] < start:  # The first offset is that of the attributes.
        raise ValueError("it is truncated: its last table is missing; copy it again")
    if at := offsets[PACKED_MASK]:
        (packing,) = struct.unpack("<i", _take(raw, at, 4))
        return np.frombuffer(_block(raw, at + 4, packing, count)[0], np.uint8) == 0
    if at := offsets[MASK]:
        return np.frombuffer(_take(raw, at, count), np.uint8) == 0
    return None


def _chosen(planes: np.ndarray, components: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vector that each node's choice picks, the choice, and where it is no measurement."""
    if not np.isin(planes[0], range(PROCESSED + 1)).all():
        raise ValueError(f"it has choice codes other than 0 to {PROCESSED}; {EXPORT}")
    choice = planes[0].astype(np.int64)
    peaks = planes[1 : 1 + PEAKS * components].reshape(PEAKS, components, -1)
    vectors = peaks[choice.clip(1, PEAKS) - 1, :, np.arange(len(choice))]
    measured = (choice > 0) & (choice < PROCESSED)
    # Smoothing gives every vector the code that otherwise marks the filled ones.
    return vectors, choice, ~measured if measured.any() else choice == 0


def read_vc7(raw: bytes, max_megabytes: float) -> VectorTable:
    header = HEADER.unpack(_take(raw, 0, HEADER.size))
    _, packing, layout, sparse, columns, rows, depth, frames, _, step, extras = header
    if layout not in LAYOUTS or sparse or min(columns, rows, depth, frames, step) < 1:
        raise ValueError(f"it is not a field of vectors in the format of DaVis 7 or 8; {EXPORT}")
    components, count = LAYOUTS[layout]
    check_bytes(size := 4 * count * columns * rows * depth * frames, max_megabytes)
    if depth * frames > 1:
        raise ValueError(f"it holds {depth} planes in {frames} frames, not one plane; {EXPORT}")
    data, end = _block(raw, HEADER.size, packing, size)
    planes = np.frombuffer(data, "<f4").reshape(count, -1)
    (x, y, speed), end = _scales(raw, end)
    if x.unit != y.unit:
        raise ValueError(f"x is in {x.unit}, but y is in {y.unit}; calibrate both in one unit")
    if count > components:
        vectors, choice, invalid = _chosen(planes, components)
    else:
        vectors, choice, invalid = planes.T, None, np.count_nonzero(planes, axis=0) == 0
    # The vectors are stored along the image's columns and rows, whichever way the axes run.
    signs = np.sign([x.slope, y.slope, 1])[:components]
    axes = ((np.arange(n) + 0.5) * step * s.slope + s.offset for n, s in ((columns, x), (rows, y)))
    table = VectorTable(
        points=grid_points(*axes),
        values=(vectors.astype(np.float64) * speed.slope + speed.offset) * signs,
        length_unit=x.unit,
        velocity_unit=speed.unit,
        y_axis="up" if y.slope < 0 else "down",
        flags=choice,
        masked=_masked(raw, end, columns * rows) if extras & 1 else None,
        program=DAVIS,
    )
    return tidied(table, invalid)
