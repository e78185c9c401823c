"""MATLAB files: our own, and any with variables for the positions and the velocity."""

import math
import struct
import zlib
from pathlib import Path

import numpy as np

from ..files import check_bytes
from .headings import DISPLACEMENTS, POSITIONS, VELOCITIES, family, heading
from .own import read_result
from .sheet import Sheet, matrix_sheet
from .table import VectorTable

HEADER_BYTES = 128
COMPRESSED = 15  # the type of an element that is deflated
PIECE = 2**14  # bytes that are unpacked at once; they give at most 17 MB
NESTED = ("cell", "struct", "object", "sparse", "function", "opaque", "unknown")


def _check_elements(raw: bytes, max_megabytes: float) -> None:
    """Measure what the elements unpack to, without keeping it."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(raw[HEADER_BYTES - 4 : HEADER_BYTES])
    if order is None:
        raise ValueError("it is not in MATLAB's format 5 to 7; save it with the option -v7")
    start, total = HEADER_BYTES, 0
    while start < len(raw):
        kind, length = struct.unpack(f"{order}2I", raw[start : start + 8].ljust(8, b"\0"))
        first, start = start + 8, start + 8 + length
        if start > len(raw) or not length:
            raise ValueError(f"it is truncated or damaged at byte {first - 8}; copy it again")
        stream = zlib.decompressobj()
        for at in range(first, start, PIECE):
            piece = raw[at : min(at + PIECE, start)]
            try:
                total += len(stream.decompress(piece) if kind == COMPRESSED else piece)
            except zlib.error:
                raise ValueError(f"it is damaged near byte {at}; copy it again") from None
            check_bytes(total, max_megabytes, "the part that is unpacked so far")


def read_matlab(path: Path, max_megabytes: float) -> VectorTable | Sheet:
    from scipy.io import loadmat, whosmat

    _check_elements(path.read_bytes(), max_megabytes)
    listed = whosmat(str(path))
    check_bytes(sum(math.prod(shape) for _, shape, _ in listed), max_megabytes)
    names = [name for name, _, kind in listed if kind not in NESTED]
    if "format_version" in names and len(names) == len(listed):
        return read_result(path, max_megabytes)
    stored = loadmat(str(path), variable_names=names)
    arrays = {name: stored[name] for name in names if stored[name].dtype.kind in "biuf"}
    keys = [heading(name).key for name in arrays]
    position = family(keys, POSITIONS)
    if not position:
        return matrix_sheet(arrays)
    shapes = {key: np.squeeze(each).shape for key, each in zip(keys, arrays.values(), strict=True)}
    motion = family(keys, VELOCITIES) or family(keys, DISPLACEMENTS)
    shape = shapes[position[0]]
    for key in (*position[:2], *motion, *(key for key in position[2:] if shapes[key])):
        if shapes[key] != shape:
            raise ValueError(
                f"{key} has the shape {shapes[key]}, but {position[0]} has {shape}; "
                "save them all in one shape, as meshgrid gives it"
            )
    kept = {name: each for name, each in arrays.items() if np.squeeze(each).shape == shape}
    return Sheet(
        columns=[each.ravel() for each in kept.values()], headings=list(map(heading, kept))
    )
