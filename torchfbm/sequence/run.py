"""One run over a recording. A pair's file appears whole, and is the only record that it is done."""

import warnings
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..flow.quality.notes import FALLBACK
from ..flow.result import FlowEstimate, FlowWarning
from ..io import FileError, FlowField, write_field
from ..io.files import WriteError
from ..io.netcdf import as_stored
from ..io.regions import Regions
from ..io.timeline import FramePair
from .faults import is_mismatch
from .folder import Entry, RunFolder
from .jobs import Share
from .moments import Moments
from .options import Options
from .view import View

CHAIN = 8  # pairs in a chain of warm starts; fixed, so that the processes' number changes nothing


class Written(NamedTuple):
    """`stored` is the pair as its new file has it, if it is to count in the statistics."""

    mismatch: bool
    notes: tuple[str, ...] = ()
    stored: FlowField | None = None


@dataclass
class Run:
    """A run that is planned, of which any process can do the `work`."""

    pairs: list[FramePair]
    view: View
    folder: RunFolder
    options: Options
    settings: dict[str, Any]

    passes = 1  # over the pairs, at most

    def __post_init__(self) -> None:
        self.moments = Moments()  # of the entries that this process has `summed` as it wrote them
        self.summed: set[Entry] = set()

    def is_done(self, index: int) -> bool:
        return self.folder.file(self.folder.entries[index].name).exists()

    def jobs(self) -> list[range]:
        """The pairs that are left. A half-done chain starts again, to end as it would have."""
        length, count = CHAIN if self.options.warm_start else 1, len(self.pairs)
        chains = (range(start, min(start + length, count)) for start in range(0, count, length))
        return [chain for chain in chains if not all(map(self.is_done, chain))]

    def write(self, field: FlowField, entry: Entry, step: int = 1) -> None:
        path = self.folder.file(entry.name)
        write_field(path, field, step=step, mask_column=self.options.mask_column)

    def write_pair(self, index: int, result: FlowEstimate | None, regions: Regions) -> Written:
        """Write a pair's file, on any thread, unless it has one. A repeat has no result."""
        pair, entry = self.pairs[index], self.folder.entries[index]
        settings = self.settings | {"frames": [str(pair.first), str(pair.second)]}
        found = result or np.full((2, *self.view.shape), np.nan)
        field = self.view.field(found, regions, self.folder.units, settings)
        field = self.folder.labelled(field, entry)
        mismatch = result is not None and pair.name not in self.options.keep and is_mismatch(field)
        if self.is_done(index):
            return Written(mismatch)
        if result and self.options.particles:
            self.view.write_particles(self.folder.file(pair.name), result, field.calibration)
        self.write(replace(field, flag="mismatch") if mismatch else field, entry, self.options.step)
        plain = not (mismatch or field.flag or entry.flag or pair.name in self.options.drop)
        summed = plain and self.folder.kind == "nc"
        stored = as_stored(field.thinned(self.options.step)) if summed else None
        return Written(mismatch, result.notes if result else (), stored)

    def record(self, index: int, written: Written) -> None:
        """Tell of a pair's notes, and count it now, which saves reading its file again."""
        entry = self.folder.entries[index]
        for note in written.notes:
            warnings.warn(f"{entry.name}: {note}", FlowWarning, stacklevel=2)
        if written.stored is not None:
            self.moments.add(entry.name, written.stored, entry.span)
            self.summed.add(entry)

    def store(self, index: int, result: FlowEstimate | None, regions: Regions) -> bool:
        """Write and record a pair. Is it a mismatch?"""
        written = self.write_pair(index, result, regions)
        self.record(index, written)
        return written.mismatch

    def skip(self, index: int, error: FileError) -> None:
        if isinstance(error, WriteError):
            raise error
        warnings.warn(f"skipped {self.pairs[index].name}: {error}", stacklevel=2)

    def _solve(self, index: int, start: Tensor | None, device: torch.device) -> Tensor | None:
        """Write a pair's file. `start` and the result are flows per time step, to start from."""
        pair = self.pairs[index]
        if self.folder.entries[index].flag == "repeat":
            self.store(index, None, self.view.regions)
            return start
        images, regions = self.view.load(pair)
        initial = None if start is None else start * pair.span
        result = self.view.solve(images, regions, device, initial=initial)
        mismatch = self.store(index, result, regions)
        sound = not mismatch and all(FALLBACK in note for note in result.notes)
        return result.flow / pair.span if sound else None

    def work(self, share: Share, device: torch.device) -> Generator[None, None, None]:
        """Yields after each pair, which is where a run can stop."""
        for chain in share(self.jobs()):
            start = None
            for index in chain:
                try:
                    start = self._solve(index, start, device)
                except FileError as error:
                    self.skip(index, error)
                    start = None
                yield
