"""Running sums of the flows, which are also the record of the pairs that are done.

Each process keeps one file. It is replaced whole after every pair and names the pairs in it, so
a run may be killed at any moment and no pair is ever counted twice or lost.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..io import Calibration, FileError, FlowField
from ..io.files import naming, whole_file
from ..io.regions import Regions
from ..io.results import write_netcdf

PATTERN = ".sums-{}.npz"


class Sums:
    """The count, u, v, uu, vv and uv of the measured vectors, and the pairs' names."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.moments: Any = 0.0
        self.pairs: list[str] = []
        if path.exists():
            with naming(path), np.load(path, allow_pickle=False) as stored:
                self.moments, self.pairs = stored["moments"], json.loads(stored["pairs"].tobytes())

    def add(self, name: str, field: FlowField) -> None:
        counted = field.measured & ~field.masked
        u, v = np.where(counted, field.flow, 0).astype(np.float64)
        self.moments += np.stack([counted, u, v, u * u, v * v, u * v])
        self.pairs.append(name)
        names = np.frombuffer(json.dumps(self.pairs).encode(), np.uint8)
        with whole_file(self.path) as partial:
            np.savez(partial, moments=self.moments, pairs=names)


def sum_files(folder: Path) -> list[Path]:
    return sorted(folder.glob(PATTERN.format("*")))


def merge(folder: Path) -> tuple[Any, set[str]]:
    """The moments and pairs of all processes."""
    moments: Any = 0.0
    pairs: set[str] = set()
    for part in map(Sums, sum_files(folder)):
        if pairs.intersection(part.pairs):
            raise FileError(f"{folder}: two runs wrote here at once; start again with --overwrite")
        moments, pairs = moments + part.moments, pairs.union(part.pairs)
    return moments, pairs


def write_statistics(
    path: Path, moments: np.ndarray, regions: Regions, units: Calibration, settings: dict[str, Any]
) -> None:
    """The mean flow and the Reynolds stresses, NaN where no pair was measured, and 0 on walls."""
    count, (mask, walls) = moments[0], regions
    masked = np.zeros(count.shape, bool) if mask is None else ~mask
    known = count > 0 if walls is None else (count > 0) | (walls & ~masked)
    u, v, uu, vv, uv = moments[1:] / np.where(known, count.clip(1), np.nan)
    variables = FlowField(flow=np.stack([u, v]), calibration=units).variables()
    variables["masked"] = (masked.astype(np.int8), *variables["masked"][1:])
    along, across = units.factors.flatten()
    for name, stress in (
        ("uu", (uu - u * u).clip(0) * along**2),
        ("vv", (vv - v * v).clip(0) * across**2),
        ("uv", (uv - u * v) * along * across),
    ):
        meaning = f"Reynolds stress, the mean of {name[0]}'{name[1]}'"
        variables[name] = (stress.astype(np.float32), f"({units.speed})^2", meaning)
    variables["count"] = (count.astype(np.int32), "1", "pairs in which the vector was measured")
    write_netcdf(path, variables, units, settings)
