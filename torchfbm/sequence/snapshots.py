"""The vectors of one instant: a whole file, or one time of a table."""

import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..io import FileError, read_vectors
from ..io.names import stem_of
from ..io.spacing import places
from ..io.vectors.headings import taken_as_time
from .vector_options import VectorOptions

FEWEST = 3  # vectors at a typical time of a table; fewer span no plane
ROUND_OFF = 1e-6  # of a table's longest step in time; times nearer than this are one
SPARSE = 0.5  # of the typical number of vectors; only a time with fewer can be a stray
DIGITS = 4  # of the number that tells a table's times apart in their results' names


@dataclass(frozen=True, kw_only=True)
class Kind:
    """What vectors must share to be in one run.

    Attributes:
        axes, components: how many each has.
        length, speed, y_axis: as their file states them.
    """

    axes: int
    components: int
    length: str
    speed: str
    y_axis: str | None

    def facts(self) -> list[str]:
        return [
            f"{self.axes} axes",
            f"{self.components} components",
            f"lengths in {self.length or 'no stated unit'}",
            f"velocities in {self.speed or 'no stated unit'}",
            f"y {self.y_axis or 'in no stated direction'}",
        ]


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """`name` is that of its result, and `source` says where it is from.

    `rows` has the arrays with a row for each vector: `points`, `values`, which are NaN if it is
    invalid or masked, and `masked`, `flags` and `std` as far as the file has them. `clock` is the
    unit of `time`, and `time_note` ends a refusal that concerns the times.
    """

    name: str
    source: str
    program: str
    kind: Kind
    rows: dict[str, np.ndarray]
    time: float | None = None
    clock: str = ""
    time_note: str = ""

    @property
    def valid(self) -> np.ndarray:
        return np.isfinite(self.rows["values"]).any(1)

    @property
    def checksum(self) -> int:
        checksum = 0
        for values in self.rows.values():
            checksum = zlib.crc32(values.tobytes(), checksum)
        return checksum


def _strays(times: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The sparse times between two that follow each other.

    A track that was lost for a frame has a step whose middle is no other step's.
    """
    full = counts >= SPARSE * np.median(np.repeat(counts, counts))
    # One tick of the clock, or more, from each full time to the next.
    ticks = np.r_[0, np.diff(places(times[full].tolist())), 0]
    return ~full & (ticks[full.cumsum()] == 1) & (full.sum() > 2)


def _by_time(whole: Snapshot, times: np.ndarray) -> list[Snapshot]:
    if not np.isfinite(times).all():
        raise FileError(
            f"{whole.source}: some vectors have no time; --ensemble ignores the times"
            + whole.time_note
        )
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order])
    groups = np.split(order, 1 + np.flatnonzero(gaps > ROUND_OFF * gaps.max(initial=0)))
    distinct, counts = times[[group[0] for group in groups]], np.array(list(map(len, groups)))
    if len(groups) == 1:
        return [replace(whole, time=float(distinct[0]))]
    if np.median(np.repeat(counts, counts)) < FEWEST:
        raise FileError(
            f"{whole.source}: most of its {len(groups)} times have fewer than {FEWEST} vectors; "
            f"for one flow from all of them, pass --ensemble{whole.time_note}"
        )
    if (strays := _strays(distinct, counts)).any():
        warnings.warn(
            f"{whole.source}: {counts[strays].sum()} vectors are left out, as they lie between the "
            f"others' times, such as at {distinct[strays][0]:g}",
            stacklevel=2,
        )
    kept = [(float(distinct[n]), groups[n]) for n in np.flatnonzero(~strays)]
    return [
        replace(
            whole,
            name=f"{whole.name}_{index:0{DIGITS}d}",
            source=f"{whole.source} at time {time:.10g}",
            rows={name: values[group] for name, values in whole.rows.items()},
            time=time,
        )
        for index, (time, group) in enumerate(kept)
    ]


def read_snapshots(path: Path, options: VectorOptions) -> list[Snapshot]:
    """Those of a file in order of time; or under `ensemble`, all its vectors as one."""
    table = read_vectors(
        path, columns=options.columns, decimal=options.decimal, max_megabytes=options.max_megabytes
    )
    points, values = table.points, table.values.copy()
    if not len(points):
        raise FileError(f"{path}: holds no vectors")
    if points.shape[1] == 3 and np.isnan(values[:, 2]).all() and np.isfinite(values).any():
        raise FileError(f"{path}: its points fill a volume, but its vectors have no w")
    if options.flip_v:
        values[:, 1] *= -1
    optional = {"masked": table.masked, "flags": table.flags, "std": table.std}
    whole = Snapshot(
        name=stem_of(path),
        source=str(path),
        program=table.program,
        kind=Kind(
            axes=points.shape[1],
            components=values.shape[1],
            length=table.length_unit,
            speed=table.velocity_unit,
            y_axis=table.y_axis,
        ),
        rows={"points": points, "values": values}
        | {name: rows for name, rows in optional.items() if rows is not None},
        clock=table.time_unit,
        time_note=taken_as_time(table.time_column),
    )
    return [whole] if table.time is None or options.ensemble else _by_time(whole, table.time)


def pooled(snapshots: Sequence[Snapshot]) -> Snapshot:
    """The vectors of all as one. Flags and error bars are kept only if all have them."""
    first, *rest = snapshots
    if not rest:
        return first
    parts = [{"masked": np.zeros(len(each.valid), bool)} | each.rows for each in snapshots]
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    rows = {name: np.concatenate([part[name] for part in parts]) for name in shared}
    return replace(first, source=f"{first.source} and {len(rest)} more", rows=rows)
