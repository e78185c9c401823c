"""Velocities from trajectories that hold only positions."""

from dataclasses import replace

import numpy as np

from .headings import taken_as_time
from .numbers import Place
from .table import VectorTable


def out_of_order(time: np.ndarray, frames: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """The rows whose time is before that of their track in the frame before."""
    order, early = np.lexsort((time, frames, tracks)), np.zeros(len(time), bool)
    early[order[1:]] = (np.diff(tracks[order]) == 0) & (np.diff(time[order]) < 0)
    return early


def steps_of_tracks(
    table: VectorTable, tracks: np.ndarray, usable: np.ndarray, place: Place
) -> VectorTable:
    """Each step's displacement over its duration, at its midpoint in space and time.

    A step joins two successive `usable` rows of a track, so it spans any frames that are missing.
    """
    assert table.time is not None
    rows = np.flatnonzero(usable & np.isfinite(tracks))
    rows = rows[np.lexsort((table.time[rows], tracks[rows]))]
    joined = tracks[rows[1:]] == tracks[rows[:-1]]
    start, end = rows[:-1][joined], rows[1:][joined]
    if not joined.any():
        raise ValueError("no track has two positions, so there is no velocity; link them first")
    duration = table.time[end] - table.time[start]
    if not duration.all():
        step = int((duration == 0).argmax())
        raise ValueError(
            f"{place(start[step])} and {place(end[step])} put one track in two places at the time "
            f"{table.time[end[step]]:g}; give each track a number of its own"
            + taken_as_time(table.time_column)
        )
    return replace(
        table,
        points=(table.points[start] + table.points[end]) / 2,
        values=(table.points[end] - table.points[start]) / duration[:, None],
        time=table.time[start] + duration / 2,
    )
