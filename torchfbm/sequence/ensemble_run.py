"""A run that gives one flow for all pairs. Each pass over them is summed in shards, through files.

Every process runs the same solve. It sums its own shards first, and then any that are missing, so
none waits for another, and a run that was killed goes on from the shards that it had.
"""

import json
import statistics
import warnings
import zlib
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from .. import __version__
from ..flow.ensemble.passes import MOST_PASSES, Summand, passes
from ..flow.result import FlowEstimate, FlowWarning
from ..flow.task import solving
from ..io import FileError
from ..io.catalogue import some
from ..io.field import FLAGS
from ..io.files import naming, whole_file
from ..terms.summed import Sums, add
from .faults import is_mismatch
from .folder import DROPPED, ENSEMBLE, SHARDS, Entry, read_checksums
from .run import Run

MOST_SHARDS, LEAST_SHARD = 32, 8  # and pairs in one; fixed, so that the processes change nothing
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
        run.folder.save()
        return cls(pairs, run.view, run.folder, run.options, run.settings | {"left_out": left_out})

    def jobs(self) -> list[range]:
        """Each process's own pairs."""
        edges = [len(self.pairs) * rank // self.world for rank in range(self.world + 1)]
        return [] if self.is_done(0) else list(filter(None, map(range, edges, edges[1:])))

    def _path(self, *place: int) -> Path:
        """Of a pass's sum or of a shard's. Its name holds a checksum of all that it depends on."""
        known = [__version__, self.settings, read_checksums(self.folder.path)]
        key = zlib.crc32(json.dumps(known).encode())
        return self.folder.path / SHARDS.replace("*", "-".join(map(str, (key, *place))))

    def _sum_shard(
        self, summand: Summand, shard: range, done: tuple[Path, Path], device: torch.device
    ) -> Iterator[None]:
        """Into the first of the files `done`, unless another process makes either of them."""
        total: Sums = {}
        for index in shard:
            if any(path.exists() for path in done):
                return
            try:
                task = self.view.task(*self.view.load(self.pairs[index]), device)
            except FileError as error:
                self.skip(index, error)
            else:
                with solving(device):
                    total = add(total, summand(task, index))
            yield
        _save(done[0], total)

    def _sum(
        self, summand: Summand, number: int, job: range, device: torch.device
    ) -> Generator[None, None, Sums]:
        count, whole = len(self.pairs), self._path(number)
        length = max(-(-count // MOST_SHARDS), LEAST_SHARD)
        shards = [range(start, min(start + length, count)) for start in range(0, count, length)]
        paths, first = [self._path(number, k) for k in range(len(shards))], job.start // length
        while not whole.exists():
            for k in (*range(first, len(shards)), *range(first)):
                yield from self._sum_shard(summand, shards[k], (paths[k], whole), device)
            with suppress(FileNotFoundError):  # another process has summed and removed them
                total: Sums = {}
                for path in paths:
                    total = add(total, _load(path, device))
                if not total:
                    raise FileError(f"{self.pairs[0].first}: no pair of the ensemble can be read")
                _save(whole, total)
        for path in paths:
            path.unlink(missing_ok=True)
        return _load(whole, device)

    def _store(self, result: FlowEstimate, count: int) -> None:
        settings = self.settings | {"pairs": count, "skipped": len(self.pairs) - count}
        field = self.view.field(result, self.view.regions, self.folder.units, settings)
        field = self.folder.labelled(field, entry := self.folder.entries[0])
        if not self.is_done(0):
            flag = "mismatch" if is_mismatch(field) else ""
            self.write(replace(field, flag=flag), entry, self.options.step)
            for note in result.notes:
                warnings.warn(f"{ENSEMBLE}: {note}", FlowWarning, stacklevel=2)

    def work(self, job: range, device: torch.device) -> Iterator[None]:
        solver = passes(len(self.pairs), self.view.setup, self.options.uncertainty)
        summand = next(solver)
        for number in range(MOST_PASSES):
            total = yield from self._sum(summand, number, job, device)
            if not number:
                count = int(total["pairs"])
            try:
                summand = solver.send(total)
            except StopIteration as end:
                return self._store(end.value, count)


def _save(path: Path, sums: Sums) -> None:
    arrays: dict = {name: values.cpu().numpy() for name, values in sums.items()}
    with whole_file(path) as partial:
        np.savez(partial, **arrays)


def _load(path: Path, device: torch.device) -> Sums:
    with path.open("rb") as file, naming(path), np.load(file, allow_pickle=False) as stored:
        return {name: torch.from_numpy(values).to(device) for name, values in stored.items()}
