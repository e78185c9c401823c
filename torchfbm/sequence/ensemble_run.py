"""A run that gives one flow for all pairs. Each pass over them is summed in shards, through files.

Every process runs the same solve. It sums the shards that it can claim, and then any that are
missing, so none waits for another, and a killed run goes on from the shards that it had.
"""

import json
import statistics
import warnings
import zlib
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .. import __version__
from ..flow.ensemble.passes import MOST_PASSES, PASSES_VERSION, Summand, passes, shards_of
from ..flow.result import FlowEstimate, FlowWarning
from ..flow.task import solving
from ..io import FileError
from ..io.catalogue import some
from ..io.field import FLAGS
from ..io.files import naming, whole_file
from ..terms.summed import Sums, add
from .faults import is_mismatch
from .folder import DROPPED, ENSEMBLE, SHARDS, UNITS, UNREAD, Entry, read_checksums
from .jobs import Share
from .run import Run

SAME_INTERVAL = 0.01  # a pair's may differ from the usual one by this share
CAUSES = FLAGS | {DROPPED: "they were dropped", "interval": "their interval is not the usual one"}


@dataclass
class EnsembleRun(Run):
    """`pairs` are those that are summed, and the folder has the one entry for their flow."""

    passes = MOST_PASSES

    @classmethod
    def of(cls, run: Run) -> "EnsembleRun":
        """From a `run` whose folder lists every pair."""
        span = statistics.median_low(pair.span for pair in run.pairs)

        def cause(entry: Entry) -> str:
            uneven = "interval" if abs(entry.span / span - 1) > SAME_INTERVAL else ""
            return DROPPED if entry.name in run.options.drop else entry.flag or uneven

        left_out = {entry.name: cause(entry) for entry in run.folder.entries if cause(entry)}
        for flag, why in CAUSES.items():
            if flag != DROPPED and (names := [n for n in left_out if left_out[n] == flag]):
                message = f"{some(names)}: left out of the ensemble, as {why} ({flag})"
                warnings.warn(message, FlowWarning, stacklevel=2)
        if not (pairs := [pair for pair in run.pairs if pair.name not in left_out]):
            raise ValueError("every pair is left out, so there is no ensemble")
        run.folder.entries = [Entry(ENSEMBLE, run.folder.entries[0].time, span)]
        return cls(pairs, run.view, run.folder, run.options, run.settings | {"left_out": left_out})

    def jobs(self) -> list[range]:
        return [] if self.is_done(0) else shards_of(len(self.pairs))

    def _path(self, *place: int) -> Path:
        """Of a pass's sum or of a shard's. Its name holds a checksum of all that it depends on."""
        settings = {name: value for name, value in self.settings.items() if name not in UNITS}
        known = [__version__, PASSES_VERSION, settings, read_checksums(self.folder.path)]
        key = zlib.crc32(json.dumps(known).encode())
        return self.folder.path / SHARDS.replace("*", "-".join(map(str, (key, *place))))

    def _first_term(self, summand: Summand, device: torch.device, index: int) -> Sums:
        """The first pass also settles which pairs can be `read`."""
        read = torch.arange(len(self.pairs), device=device) == index
        try:
            return self._term(summand, device, read, index) | {"read": read}
        except FileError as error:
            self.skip(index, error)
            return {}

    def _term(self, summand: Summand, device: torch.device, read: Tensor, index: int) -> Sums:
        if not read[index]:
            return {}
        task = self.view.task(*self.view.load(self.pairs[index]), device)
        with solving(device):
            return summand(task, index)

    def _sum(
        self, term: Callable[[int], Sums], number: int, share: Share, device: torch.device
    ) -> Generator[None, None, Sums]:
        """That of the pass with this `number`. What another process has written is not repeated."""
        whole = self._path(number)
        shards = {self._path(number, shard.start): shard for shard in shards_of(len(self.pairs))}
        claimed = (self.folder.path / name for name in share(path.name for path in shards))
        while not whole.exists():
            for path in chain(claimed, shards):
                total: Sums = {}
                for index in shards[path]:
                    if path.exists() or whole.exists():
                        break
                    total = add(total, term(index))
                    yield
                else:
                    _save(path, total)
            with suppress(FileNotFoundError):  # another process has summed and removed them
                _save(whole, reduce(add, (_load(path, device) for path in shards)))
        for path in shards:
            path.unlink(missing_ok=True)
        if not (total := _load(whole, device)):
            whole.unlink(missing_ok=True)
            raise FileError(f"{self.pairs[0].first}: no pair of the ensemble can be read")
        return total

    def _store(self, result: FlowEstimate, overview: Sums) -> None:
        regions = self.view.regions.within((overview["usable"][0, 0] > 0).cpu().numpy())
        settings = self.settings | {"pairs": int(overview["pairs"])}
        field = self.view.field(result, regions, self.folder.units, settings)
        field = self.folder.labelled(field, entry := self.folder.entries[0])
        if not self.is_done(0):
            flag = "mismatch" if is_mismatch(field) else ""
            self.write(replace(field, flag=flag), entry, self.options.step)
            for note in result.notes:
                warnings.warn(f"{ENSEMBLE}: {note}", FlowWarning, stacklevel=2)

    def work(self, share: Share, device: torch.device) -> Generator[None, None, None]:
        if self.is_done(0):
            return
        solver = passes(len(self.pairs), self.view.setup, self.options.uncertainty)
        term = partial(self._first_term, next(solver), device)
        total = overview = yield from self._sum(term, 0, share, device)
        for number in range(1, MOST_PASSES + 1):
            try:
                term = partial(self._term, solver.send(total), device, overview["read"])
            except StopIteration as end:
                return self._store(end.value, overview)
            total = yield from self._sum(term, number, share, device)

    def tidy(self) -> None:
        """Once the result is there: note in the folder which pairs it lacks, and drop the sums."""
        if (overview := self._path(0)).exists():
            read = _load(overview, torch.device("cpu"))["read"].tolist()
            unread = {p.name: UNREAD for p, ok in zip(self.pairs, read, strict=True) if not ok}
            self.folder.left_out = self.settings["left_out"] | unread
            self.folder.save()
        for sums in self.folder.path.glob(SHARDS):
            sums.unlink()


def _save(path: Path, sums: Sums) -> None:
    arrays: dict = {name: values.cpu().numpy() for name, values in sums.items()}
    with whole_file(path) as hidden:
        np.savez(hidden, **arrays)


def _load(path: Path, device: torch.device) -> Sums:
    with path.open("rb") as file, naming(path), np.load(file, allow_pickle=False) as stored:
        return {name: torch.from_numpy(values).to(device) for name, values in stored.items()}
