"""One run over a recording. A pair's file appears whole, and is the only record that it is done."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..flow.quality import FALLBACK
from ..flow.result import FlowWarning
from ..io import FileError, FlowField, write_field
from ..io.timeline import FramePair
from .faults import is_mismatch
from .folder import Entry, RunFolder
from .options import Options
from .view import View

CHAIN = 8  # pairs in a chain of warm starts; fixed, so that the processes' number changes nothing


@dataclass
class Run:
    """A run that is planned, of which any process can do the `work`."""

    pairs: list[FramePair]
    view: View
    folder: RunFolder
    options: Options
    settings: dict[str, Any]

    def jobs(self) -> list[range]:
        """The pairs that are left. A half-done chain starts again, to end as it would have."""
        length, count = CHAIN if self.options.warm_start else 1, len(self.pairs)
        chains = (range(start, min(start + length, count)) for start in range(0, count, length))
        done = [self.folder.file(pair.name).exists() for pair in self.pairs]
        return [chain for chain in chains if not all(done[index] for index in chain)]

    def write(self, field: FlowField, entry: Entry, step: int = 1) -> None:
        path = self.folder.file(entry.name)
        write_field(path, field, step=step, mask_column=self.options.mask_column)

    def _solve(self, index: int, start: Tensor | None, device: torch.device) -> Tensor | None:
        """Write a pair's file. `start` and the result are flows per time step, to start from."""
        pair, entry = self.pairs[index], self.folder.entries[index]
        settings = self.settings | {"frames": [str(pair.first), str(pair.second)]}
        result: Any = np.full((2, *self.view.shape), np.nan)
        regions = self.view.regions
        notes: tuple[str, ...] = ()
        if entry.flag != "repeat":
            images, regions = self.view.load(pair)
            initial = None if start is None else start * pair.span
            result = self.view.solve(images, regions, device, initial=initial)
            notes = result.notes
            start = result.flow / pair.span if all(FALLBACK in note for note in notes) else None
        field = self.view.field(result, regions, self.folder.units, settings)
        field = self.folder.labelled(field, entry)
        if entry.flag != "repeat" and pair.name not in self.options.keep and is_mismatch(field):
            field, start = replace(field, flag="mismatch"), None
        if not self.folder.file(pair.name).exists():
            if self.options.particles and entry.flag != "repeat":
                self.view.write_particles(self.folder.file(pair.name), result, field.calibration)
            self.write(field, entry, self.options.step)
            for note in notes:
                warnings.warn(f"{pair.name}: {note}", FlowWarning, stacklevel=2)
        return start

    def work(self, job: range, device: torch.device) -> Iterator[None]:
        """Yields after each pair, which is where a run can stop."""
        start = None
        for index in job:
            try:
                start = self._solve(index, start, device)
            except FileError as error:
                warnings.warn(f"skipped {self.pairs[index].name}: {error}", stacklevel=2)
                start = None
            yield
