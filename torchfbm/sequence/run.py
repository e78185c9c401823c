"""One run over a recording. A pair's file appears whole, and is the only record that it is done."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..flow.result import FlowWarning
from ..io import FileError, FlowField, write_field
from ..io.attributes import unit_attributes
from ..io.catalogue import some
from ..io.field import FLAGS, VOID
from ..io.timeline import FramePair
from .faults import is_mismatch
from .folder import DROPPED, STATISTICS, UNITS, Entry, RunFolder
from .moments import Moments
from .options import Options
from .view import View

CHAIN = 8  # pairs in a chain of warm starts; fixed, so that the processes' number changes nothing


@dataclass
class Run:
    """`work` goes on any process, then `finish` on the first. `drop` names pairs to leave out."""

    pairs: list[FramePair]
    view: View
    folder: RunFolder
    options: Options
    settings: dict[str, Any]
    drop: set[str]

    def jobs(self) -> list[range]:
        """The pairs that are left. A half-done chain starts again, to end as it would have."""
        length, count = CHAIN if self.options.warm_start else 1, len(self.pairs)
        chains = (range(start, min(start + length, count)) for start in range(0, count, length))
        done = [self.folder.file(pair.name).exists() for pair in self.pairs]
        return [chain for chain in chains if not all(done[index] for index in chain)]

    def _write(self, field: FlowField, entry: Entry, step: int) -> None:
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
            notes, start = result.notes, None if result.notes else result.flow / pair.span
        field = self.folder.labelled(
            self.view.field(result, regions, self.folder.units, settings), entry
        )
        if entry.flag != "repeat" and is_mismatch(field):
            field, start = replace(field, flag="mismatch"), None
        if not self.folder.file(pair.name).exists():
            self._write(field, entry, self.options.step)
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

    def _up_to_date(self, entry: Entry) -> FlowField:
        """A pair's result, whose file is written again if its units, time or flag have changed."""
        stored = self.folder.stored(entry)
        if stored.walls is None and (walls := self._thinned(self.view.regions.walls)) is not None:
            stored = replace(stored, walls=walls, measured=stored.evidence & ~walls)
        field = self.folder.labelled(stored, entry)
        if stored.flag in VOID or (stored.flag == "gap" and not entry.flag):
            field = replace(field, flag=stored.flag if stored.flag in VOID else "")
        elif stored.time is None and field.flag != "repeat" and is_mismatch(field):
            field = replace(field, flag="mismatch")  # neither .flo nor format 1 holds a flag
        same = unit_attributes(stored.calibration) == unit_attributes(field.calibration)
        same &= stored.time is None or (stored.time, stored.clock) == (field.time, field.clock)
        if self.folder.kind != "flo" and not (same and stored.flag == field.flag):
            settings = field.settings | {name: self.settings[name] for name in UNITS}
            self._write(replace(field, settings=settings), entry, 1)
        return field

    def _thinned(self, image: np.ndarray | None) -> np.ndarray | None:
        keep = slice(self.options.step // 2, None, self.options.step)
        return None if image is None else image[keep, keep]

    def _write_statistics(self, moments: Moments, entries: list[Entry]) -> None:
        mask, walls = map(self._thinned, self.view.regions)
        masked = np.zeros(moments.velocity.shape[1:], bool) if mask is None else ~mask
        left_out = {entry.name: entry.flag for entry in entries if entry.flag}
        field = FlowField(
            **moments.mean(masked, walls, self.options.step),
            calibration=self.folder.units,
            grid=self.folder.grid,
            settings=self.settings | {"pairs": len(entries) - len(left_out), "left_out": left_out},
        )
        write_field(self.folder.path / STATISTICS, field)

    def finish(self) -> list[Entry]:
        """Bring the files up to date, and write the statistics. Returns the pairs that are done."""
        folder, moments, done = self.folder, Moments(), []
        plain = {e.name for e in folder.entries if not e.flag and e.span == 1} - self.drop
        if folder.kind == "flo" and not moments.inherit(folder.path, plain):
            warnings.warn(
                f"{folder.path}: its older .flo files do not mark their guesses, which now count "
                "in the statistics; pass --overwrite to solve them again",
                stacklevel=2,
            )
        for index, entry in enumerate(
            tqdm(folder.entries, "statistics", leave=False, disable=None)
        ):
            if not folder.file(entry.name).exists():
                continue
            try:
                field = self._up_to_date(entry)
            except FileError as error:
                warnings.warn(f"{error}; remove it to solve that pair again", stacklevel=2)
                continue
            flag = field.flag or DROPPED * (entry.name in self.drop)
            folder.entries[index] = entry = entry._replace(flag=flag)
            done.append(entry)
            if not flag:
                moments.add(entry.name, field, entry.span)
        folder.save()
        for flag, cause in FLAGS.items():
            if names := [entry.name for entry in done if entry.flag == flag]:
                message = f"{some(names)}: left out of the statistics, as {cause} ({flag})"
                warnings.warn(message, FlowWarning, stacklevel=2)
        if any(not entry.flag for entry in done):
            self._write_statistics(moments, done)
        else:
            (folder.path / STATISTICS).unlink(missing_ok=True)
        return done
