"""A run's folder: its pairs in order, with the time, the interval and the flag of each."""

import json
import warnings
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from ..io import Calibration, FileError, FlowField, read_field
from ..io.attributes import to_field
from ..io.catalogue import some
from ..io.field import Grid, Units
from ..io.files import naming
from ..io.mesh import Mesh
from ..io.runs import MANIFEST, REMEDY, amend_manifest, read_manifest
from ..io.text import load_text

BACKGROUND, PRIOR, STATISTICS = "background.npy", "prior.json", "statistics.nc"
FRAMES = "frames.json"
ENSEMBLE, SHARDS = "ensemble", ".ensemble-*.npz"  # its result, and its sums until that is there
UNITS = tuple(asdict(Calibration()))
DROPPED = "dropped"  # the user's own flag, which is the folder's and not the file's
UNREAD = "unreadable"  # why an ensemble lacks a pair that it should have


class Entry(NamedTuple):
    """One pair. `span` is its interval in time steps, and `flag` is empty if it is counted."""

    name: str
    time: float
    span: float = 1.0
    flag: str = ""


def read_checksums(folder: Path) -> dict[str, int]:
    with naming(path := folder / FRAMES):
        stored = json.loads(path.read_text(encoding="utf-8-sig")) if path.exists() else {}
        if not isinstance(stored, dict):
            raise ValueError("it does not list the results' checksums by name")
        return stored


@dataclass
class RunFolder:
    """What run.json records of a recording.

    Attributes:
        units: those of a pair of the usual interval; or the mesh of a run from vectors, whose
            entries are its files or times.
        clock: the unit of the entries' times.
        grid: where the vectors of each file sit.
        changes: how much each frame differs from the next, kept to find repeats again.
        background: the names of the pairs from which background.npy was made.
        left_out: the pairs that an ensemble lacks, each with the reason.
        text_units: those of .txt files of format 1, which do not state theirs in full.
    """

    path: Path
    kind: str
    units: Units
    clock: str = "frame"
    grid: Grid = Grid()
    entries: list[Entry] = field(default_factory=list)
    changes: dict[str, float] = field(default_factory=dict)
    background: list[str] = field(default_factory=list)
    text_units: Calibration = Calibration()
    left_out: dict[str, str] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path) -> Self:
        if (manifest := read_manifest(path)) is None or "format" not in manifest["settings"]:
            commands = "'torchfbm sequence' or 'torchfbm reconstruct'"
            raise FileError(f"{path}: is not a folder of {commands}; it has no such {MANIFEST}")
        with naming(path / MANIFEST):
            if manifest["format_version"] == 1:
                return cls._migrated(path, manifest["settings"])
            stored = dict(manifest["recording"])
            if "mesh" in stored:
                stored["units"] = Mesh(**stored.pop("mesh"))
            else:
                stored |= {name: Calibration(**stored[name]) for name in ("units", "text_units")}
                stored["grid"] = Grid(**stored["grid"])
            stored["entries"] = [Entry(**entry) for entry in stored["entries"]]
            return cls(path, manifest["settings"]["format"], **stored)

    @classmethod
    def _migrated(cls, path: Path, settings: dict[str, Any]) -> Self:
        """Format 1 lists its pairs, in order, in frames.json, and takes them for evenly spaced."""
        units, step = Calibration(**{name: settings[name] for name in UNITS}), settings["step"]
        chain, names = settings["pairing"] == "consecutive", list(read_checksums(path))
        period = (units.time_step or 1.0) if chain else 1.0
        return cls(
            path,
            settings["format"],
            units,
            clock=units.time if chain else "pair",
            grid=Grid(step // 2, step // 2, step),
            entries=[Entry(name, index * period) for index, name in enumerate(names)],
            background=names if settings["background"] else [],
            text_units=units,
        )

    def record(self) -> dict[str, Any]:
        entries = [entry._asdict() for entry in self.entries]
        if isinstance(self.units, Mesh):
            return {"mesh": asdict(self.units), "clock": self.clock, "entries": entries}
        stored = {name: v for name, v in asdict(self).items() if name not in ("path", "kind")}
        return stored | {"grid": self.grid._asdict(), "entries": entries}

    def save(self) -> None:
        amend_manifest(self.path, {"recording": self.record()})

    def file(self, name: str) -> Path:
        return self.path / Path(f"{name}.{self.kind}").name

    def done(self) -> list[Entry]:
        """The entries that have a result. There must be one."""
        if not (entries := [entry for entry in self.entries if self.file(entry.name).exists()]):
            raise FileError(f"{self.path}: holds no results yet")
        return entries

    def check_sources(
        self, current: dict[str, int], names: Collection[str], sources: str
    ) -> dict[str, int]:
        """Refuse results that came from other `sources`. Returns the checksums to keep.

        `current` has a checksum for each result that is wanted now. `names` are all the results
        that the sources could give.
        """
        earlier = {n: c for n, c in read_checksums(self.path).items() if self.file(n).exists()}
        for name in current:
            if name not in earlier and self.file(name).exists():
                raise FileError(
                    f"{self.path / FRAMES}: no longer says which {sources} gave the result {name}; "
                    f"restore it, {REMEDY}"
                )
        changed = [name for name, value in earlier.items() if current.get(name, value) != value]
        unrelated = list(earlier) if earlier.keys().isdisjoint({*names, *current}) else []
        if foreign := changed or unrelated:
            name = foreign[0]
            raise FileError(
                f"{self.path}: its result {name} is from other {sources}; remove its file to solve "
                f"it again, {REMEDY}"
            )
        if others := [name for name in earlier if name not in current]:
            warnings.warn(
                f"{self.path}: the results {some(others)} are not of the {sources} now chosen; "
                "they are kept as they are, and left out of the run and its statistics",
                stacklevel=2,
            )
        return earlier | current

    def stored(self, entry: Entry) -> FlowField:
        """A pair as its file has it."""
        path = self.file(entry.name)
        if self.kind == "txt":
            with naming(path):
                found = to_field(path, load_text(path, self.text_units, self.grid.step))
            return replace(found, grid=self.grid) if self.grid.height else found
        found = read_field(path, max_megapixels=float("inf"))
        return replace(found, grid=self.grid) if self.kind == "flo" else found

    def labelled(self, found: FlowField, entry: Entry) -> FlowField:
        """A pair with the folder's units, time and flag."""
        flag = found.flag if entry.flag in ("", DROPPED) else entry.flag
        units = self.units if isinstance(self.units, Mesh) else self.units.over(entry.span)
        return replace(found, calibration=units, time=entry.time, clock=self.clock, flag=flag)

    def read(self, entry: Entry) -> FlowField:
        return self.labelled(self.stored(entry), entry)
