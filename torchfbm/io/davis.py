"""The container of LaVision's .im7 and .vc7 files.

A header of 256 bytes is followed by the data, perhaps packed, and then by attributes. Newer files
end with a table of offsets, which leads to the attributes and the mask.
"""

import struct
import zlib
from contextlib import suppress
from typing import Any

import numpy as np

# Version, packing, layout, sparse; columns, rows, depth, frames; scalars, grid step, has offsets.
HEADER = struct.Struct("<4h4i3h226x")
OFFSETS = struct.Struct("<32Q")
MASK, PACKED_MASK = 2, 5  # places in the table of offsets, whose first is that of the attributes
RAW, DEFLATED, LZ4 = 0, 2, 20  # kinds of packing
LENGTHS = {DEFLATED: struct.Struct("<i"), LZ4: struct.Struct("<q")}  # which precede the data
END, NAMED, DOUBLES = 0, 6, 13  # kinds of attribute


def take(raw: Any, start: int, count: int) -> bytes:
    if count < 0 or start + count > len(raw):
        raise ValueError(f"it is truncated or damaged: it ends at byte {len(raw)}; copy it again")
    return bytes(raw[start : start + count])


def extent(raw: Any, start: int, packing: int, size: int) -> tuple[int, int]:
    """Where `size` bytes that are stored from `start` on begin and end."""
    if packing == RAW:
        return start, start + size
    if not (form := LENGTHS.get(packing)):
        raise ValueError(f"its packing, number {packing}, is not supported; export it from DaVis")
    return start + form.size, start + form.size + form.unpack(take(raw, start, form.size))[0]


def unpacked(raw: Any, start: int, packing: int, size: int) -> bytes:
    from imagecodecs import lz4_decode

    start, end = extent(raw, start, packing, size)
    data: Any = take(raw, start, end - start)
    stream = zlib.decompressobj()
    with suppress(zlib.error, RuntimeError):
        data = lz4_decode(data, out=size) if packing == LZ4 else data
        data = stream.decompress(data, size + 1) if packing == DEFLATED else data
        if len(data) == size and (packing != DEFLATED or stream.eof):
            return data
    raise ValueError(f"it is damaged: its data do not unpack to the {size} bytes; copy it again")


def attributes(raw: Any, start: int) -> tuple[dict[int | str, str], int]:
    """Those from `start` on, as text under their names or else their kinds, and where they end."""
    found: dict[int | str, str] = {}
    while True:
        kind, length = struct.unpack("<2i", take(raw, start, 8))
        data, start = take(raw, start + 8, length), start + 8 + length
        if kind == END:
            return found, start
        name, _, value = data.decode("latin-1").partition("=" if kind == NAMED else "\0")
        if kind == DOUBLES:
            value = repr(struct.unpack("<d", data[-8:])[0])
        found |= {name: value} if kind in (NAMED, DOUBLES) else {kind: data.decode("latin-1")}


def offsets(raw: Any, end: int | None = None) -> tuple[int, ...]:
    """The table of offsets. It follows the attributes, whose `end` may not be known yet."""
    last = len(raw) - OFFSETS.size
    table = OFFSETS.unpack(take(raw, max(end or HEADER.size, last), OFFSETS.size))
    if not HEADER.size < table[0] < (end or last):
        raise ValueError("it is truncated: its last table is missing; copy it again")
    return table


def masked(raw: Any, table: tuple[int, ...], count: int) -> np.ndarray | None:
    """Which of the `count` values the mask excludes, if there is one."""
    if at := table[PACKED_MASK]:
        (packing,) = struct.unpack("<i", take(raw, at, 4))
        return np.frombuffer(unpacked(raw, at + 4, packing, count), np.uint8) == 0
    return np.frombuffer(take(raw, table[MASK], count), np.uint8) == 0 if table[MASK] else None
