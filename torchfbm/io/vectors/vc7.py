"""LaVision's binary vector files, whose data are planes of float32."""

from typing import NamedTuple

import numpy as np

from .. import davis
from ..files import check_bytes
from .headings import plain_unit
from .programs import DAVIS
from .table import VectorTable, grid_points, tidied

# The components and the planes of each layout. Where there are more planes than components, the
# first holds the choice, and the next hold the vectors of four correlation peaks.
LAYOUTS = {1: (2, 9), 2: (2, 2), 3: (2, 10), 4: (3, 3), 5: (3, 14)}
PEAKS = 4
PROCESSED = 5  # the choice of a filled or smoothed vector, which takes the last peak's planes
SCALES = {1: "X", 2: "Y", 4: "I"}  # by the kind of their attribute; I is the velocity's
EXPORT = "export it from DaVis as text or for Tecplot"


class Scale(NamedTuple):
    slope: float
    offset: float
    unit: str


def _scales(stated: dict[int | str, str]) -> list[Scale]:
    """Those of x, y and the velocity. The frame's own keep six digits, and are taken first."""
    found = [
        stated.get(f"FrameScale{name}0") or stated.get(kind, "").replace(" ", "\n", 1)
        for kind, name in SCALES.items()
    ]
    try:
        scales = [
            Scale(float(slope), float(offset), plain_unit(unit))
            for slope, offset, unit, *_ in (text.replace("\0", "\n").split("\n") for text in found)
        ]
    except ValueError:
        scales = []
    if not scales or not all(s.slope and np.isfinite(s[:2]).all() for s in scales):
        raise ValueError(f"its scales are missing or damaged; {EXPORT}")
    return scales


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
    header = davis.HEADER.unpack(davis.take(raw, 0, start := davis.HEADER.size))
    _, packing, layout, sparse, columns, rows, depth, frames, _, step, extras = header
    if layout not in LAYOUTS or sparse or min(columns, rows, depth, frames, step) < 1:
        raise ValueError(f"it is not a field of vectors in a known format of DaVis; {EXPORT}")
    components, count = LAYOUTS[layout]
    check_bytes(size := 4 * count * columns * rows * depth * frames, max_megabytes)
    if depth * frames > 1:
        raise ValueError(f"it holds {depth} planes in {frames} frames, not one plane; {EXPORT}")
    planes = np.frombuffer(davis.unpacked(raw, start, packing, size), "<f4").reshape(count, -1)
    stated, end = davis.attributes(raw, davis.extent(raw, start, packing, size)[1])
    x, y, speed = _scales(stated)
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
        masked=davis.masked(raw, davis.offsets(raw, end), columns * rows) if extras & 1 else None,
        program=DAVIS,
    )
    return tidied(table, invalid)
