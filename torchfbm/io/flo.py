"""Middlebury's .flo: displacements in pixels, with y pointing down."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from .files import MAX_MEGAPIXELS, FileError, PathLike, check_size, naming, whole_file

HEADER = struct.Struct("<4sii")
TAG = b"PIEH"
UNKNOWN = 1e10  # the format counts anything above 1e9 as unknown


def as_array(values: Any) -> np.ndarray:
    """An array, or a tensor on any device, as an array."""
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)


def read_flo(path: PathLike, *, max_megapixels: float = MAX_MEGAPIXELS) -> np.ndarray:
    """Read a flow in Middlebury's `.flo` format.

    Args:
        path: the file.
        max_megapixels: the largest frame to accept. A larger one is refused before it is read.

    Returns:
        A float32 array, `(2, H, W)`, in pixels, with NaN where the file marks a vector as unknown.
    """
    with naming(path), Path(path).open("rb") as file:
        header = file.read(HEADER.size)
        if len(header) < HEADER.size or not header.startswith(TAG):
            raise FileError(f"{path}: not a .flo file: it lacks the 12-byte header with 'PIEH'")
        _, width, height = HEADER.unpack(header)
        if min(width, height) < 1:
            raise FileError(f"{path}: the .flo header gives the size {width} x {height}")
        check_size(path, height, width, max_megapixels)
        expected, found = 8 * width * height, Path(path).stat().st_size - HEADER.size
        if found != expected:
            cause = "truncated" if found < expected else "longer than its header says"
            sizes = f"{width} x {height} vectors take {expected} bytes, not {found}"
            raise FileError(f"{path}: {cause}: {sizes}")
        flow = np.fromfile(file, "<f4").reshape(height, width, 2).transpose(2, 0, 1)
    return np.ascontiguousarray(np.where((np.abs(flow) <= 1e9).all(0), flow, np.float32("nan")))


def write_flo(path: PathLike, flow: Any) -> None:
    """Write a flow in Middlebury's `.flo` format.

    Args:
        path: the file.
        flow: a tensor or array, `(2, H, W)`, in pixels. A vector with a NaN is marked as unknown.
    """
    flow = as_array(flow)
    if flow.ndim != 3 or len(flow) != 2:
        raise ValueError(
            f"flow must have shape (2, H, W), got {flow.shape}; "
            "pass one sample, with its components first"
        )
    vectors = np.where(np.isfinite(flow).all(0), flow, UNKNOWN).transpose(1, 2, 0)
    with whole_file(path) as partial:
        header = HEADER.pack(TAG, flow.shape[2], flow.shape[1])
        partial.write_bytes(header + vectors.astype("<f4").tobytes())
