"""A run over many snapshots of vectors. A result's file is the only record that it is done."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ..flow.result import FlowWarning
from ..io import FileError, FlowField, write_field
from ..io.files import WriteError, naming
from ..io.mesh import Mesh
from ..io.outputs import check_not_input
from ..io.results import check_holds
from ..io.runs import MANIFEST, REMEDY, check_settings, claim, read_manifest, write_json
from .folder import FRAMES, STATISTICS, Entry, RunFolder, read_checksums
from .moments import Moments
from .snapshots import Kind
from .vector_files import Survey
from .vector_solve import solve_snapshot


def _check_apart(path: Path, files: Iterable[Path]) -> None:
    """Results beside their inputs could replace them, and would be read as inputs the next time."""
    for file in files if path.is_dir() else ():
        if any(map(path.samefile, (file.parent, file.resolve().parent))):
            raise FileError(f"{path}: holds the input {file.name}; use another folder for results")


def _check_names(survey: Survey, folder: RunFolder) -> None:
    sources = defaultdict(list, {STATISTICS: ["the statistics"]})
    for item in survey.items:
        sources[folder.file(item.name).name.casefold()].append(item.source)
    for name, (first, *others) in sources.items():
        if others:
            raise FileError(
                f"{first} and {others[0]} would both be written to {name}; "
                "choose the files with a pattern, or rename one"
            )


def _started(path: Path) -> tuple[RunFolder, dict[str, Any]] | None:
    """The run that a folder holds, with its settings, if it has any result."""
    if (manifest := read_manifest(path)) is None:
        return None
    if "mesh" not in manifest.get("recording", {}):
        raise FileError(f"{path}: holds another kind of run; {REMEDY}")
    folder = RunFolder.load(path)
    names = [*read_checksums(path), *(entry.name for entry in folder.entries)]
    done = any(folder.file(name).exists() for name in names)
    return (folder, manifest["settings"]) if done else None


@dataclass
class VectorRun:
    """A folder that is claimed for the items of a `survey`, on one `mesh` of this `size`."""

    survey: Survey
    folder: RunFolder
    mesh: Mesh
    size: tuple[int, ...]

    @classmethod
    def plan(cls, survey: Survey, path: Path, config: Path | None) -> "VectorRun":
        """Read the files, and start or resume. A run keeps the nodes with which it started."""
        options = survey.options
        _check_apart(path, survey.files)
        for name in (MANIFEST, FRAMES):
            check_not_input(path / name, [config])
        if started := None if options.overwrite else _started(path):
            earlier, settings = started
            check_settings(path, settings, settings | options.settings)
            with naming(path / MANIFEST):
                usual = Kind(**settings["vectors"]), settings["steps"]
                mesh, size = earlier.units, tuple(settings["size"])
            assert isinstance(mesh, Mesh)
            survey.read(usual)
        else:
            survey.read()
            mesh, size = survey.mesh()
            found = {"vectors": asdict(survey.kind), "steps": survey.steps, "size": size}
            settings = options.settings | found
        times, clock = survey.times()
        entries = [Entry(item.name, float(t)) for item, t in zip(survey.items, times, strict=True)]
        folder = RunFolder(path, options.format, mesh, clock, entries=entries)
        _check_names(survey, folder)
        check_holds(folder.file(entries[0].name), mesh, survey.kind.components)
        checksums = {item.name: item.checksum for item in survey.items}
        outputs = [*(folder.file(name).name for name in checksums), STATISTICS, FRAMES]
        if started:
            checksums = folder.check_sources(checksums, (), "vectors")
        elif not options.overwrite and (path / MANIFEST).exists():
            for name in (FRAMES, STATISTICS):  # with no results, other settings may start there
                (path / name).unlink(missing_ok=True)
        claim(path, settings, outputs, options.overwrite, record=folder.record())
        write_json(path / FRAMES, checksums)
        return cls(survey, folder, mesh, size)

    def solve(self, tell: Callable[[str], None]) -> None:
        """Write the results that are not there yet."""
        survey, folder = self.survey, self.folder
        entries = {entry.name: entry for entry in folder.entries}
        left = [item for item in survey.items if not folder.file(item.name).exists()]
        if done := len(entries) - len(left):
            tell(f"resuming: {done} are done already")
        hidden = None if left else True  # None shows the bar on a terminal alone
        bar = tqdm(survey.load(left), total=len(entries), initial=done, unit="flow", disable=hidden)
        for snapshot in bar:
            try:
                field = solve_snapshot(snapshot, self.mesh, self.size, survey.options)
            except FileError as error:
                survey.skip(error)
                continue
            write_field(folder.file(snapshot.name), folder.labelled(field, entries[snapshot.name]))
            for note in field.settings["notes"]:
                warnings.warn(f"{snapshot.name}: {note}", FlowWarning, stacklevel=2)

    def _up_to_date(self, entry: Entry) -> FlowField:
        """A result, whose file is written again if its time has changed."""
        stored, path = self.folder.stored(entry), self.folder.file(entry.name)
        if (stored.calibration, stored.flow.shape[1:]) != (self.mesh, self.size):
            raise FileError(f"{path}: has another grid or other units than the run")
        field = self.folder.labelled(stored, entry)
        if (stored.time, stored.clock) != (field.time, field.clock):
            write_field(path, field)
        return field

    def finish(self) -> int:
        """Sum the statistics afresh from the files. Returns how many they cover."""
        folder, moments, masked = self.folder, Moments(), np.ones(self.size, bool)
        written = [entry for entry in folder.entries if folder.file(entry.name).exists()]
        for entry in tqdm(written, "statistics", leave=False, disable=None):
            try:
                field = self._up_to_date(entry)
            except WriteError:
                raise
            except FileError as error:
                self.survey.skip(f"{error}; remove it to solve it again")
                folder.entries.remove(entry)
                continue
            moments.add(entry.name, field, 1)
            masked &= field.masked
        folder.save()
        if count := len(set(written) & set(folder.entries)):
            settings = self.survey.options.settings | {"times": count}
            mean = moments.mean(masked, None, 1)
            statistics = FlowField(**mean, calibration=self.mesh, settings=settings)
            write_field(folder.path / STATISTICS, statistics)
        else:
            (folder.path / STATISTICS).unlink(missing_ok=True)
        return count
