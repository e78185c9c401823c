"""Scoring all pairs, in a folder that keeps each score as soon as it is known."""

import hashlib
import json
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ...io.catalogue import some
from ...io.files import FileError
from ...io.runs import claim, write_json
from ...sequence.jobs import Plan, Share, Worker
from .cases import Case, choose_listed, find_cases
from .methods import Method, expand, load_method
from .report import OUTPUTS, Row, report
from .scoring import load, score

SCORES = "scores"  # the sub-folder that has a file for each pair


@dataclass
class _Scorer:
    """A score is kept under its method and noise, with a stamp of all else that it depends on."""

    out: Path
    names: list[str]
    noises: list[float]
    reference: str
    methods: dict[str, Method] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"methods": {}}  # each process loads its own

    def prepare(self, device: torch.device) -> None:
        self.methods = self.methods or {
            name: load_method(name, self.reference, device) for name in self.names
        }

    def _path(self, case: Case) -> Path:
        digest = hashlib.sha256(case.name.encode(errors="surrogateescape")).hexdigest()
        return self.out / SCORES / f"{digest[:20]}.json"

    def _kept(self, case: Case) -> dict[str, Any]:
        with suppress(OSError, ValueError):  # what is missing or damaged is done again
            return dict(json.loads(self._path(case).read_text(encoding="utf-8")))
        return {}

    def _trials(self, case: Case) -> Iterator[tuple[str, str, float, list[Any]]]:
        """The key, method, noise and stamp of each."""
        files = [path for path in (case.first, case.second, case.truth, case.mask) if path]
        state = [[s.st_size, s.st_mtime_ns] for s in (p.stat() for p in files if p.exists())]
        for noise in self.noises:
            for name, method in self.methods.items():
                yield f"{name} {noise!r}", name, noise, [method.stamp, state]

    def left(self, case: Case) -> list[tuple[str, str, float, list[Any]]]:
        done = {key: s.get("stamp") for key, s in self._kept(case).items() if "epe" in s}
        return [trial for trial in self._trials(case) if done.get(trial[0]) != trial[-1]]

    def work(
        self, cases: dict[str, Case], share: Share, device: torch.device
    ) -> Generator[None, None, None]:
        self.prepare(device)
        for name in share(cases):
            yield from self._score(cases[name])

    def _score(self, case: Case) -> Iterator[None]:
        kept, pair = self._kept(case), None
        for key, name, noise, stamp in self.left(case):
            try:
                pair = pair or load(case)
                kept[key] = score(self.methods[name], pair, noise, self.reference)
            except (Exception, SystemExit) as error:  # a user's callable may raise anything
                if pair is None and not isinstance(error, FileError):
                    raise
                cause = " ".join(str(error).split())
                kept[key] = (
                    {"failure": f"{type(error).__name__}: {cause}"} if pair else {"fault": cause}
                )
            kept[key]["stamp"] = stamp
            write_json(self._path(case), kept)
            yield

    def rows(self, case: Case) -> list[Row]:
        kept = self._kept(case)
        return [Row(case, name, noise, kept[key]) for key, name, noise, _ in self._trials(case)]


def _chosen(folder: Path, listed: Path | None) -> tuple[list[Case], list[str], list[str]]:
    """The cases to score, notes on those without a truth, and notes on what is missing."""
    cases, faults = find_cases(folder), []
    if listed:
        cases, unknown = choose_listed(cases, listed)
        faults += [f"{name}: is listed, but not in the dataset" for name in unknown]
        if unknown:
            warnings.warn(f"{listed}: {some(unknown)}: not in {folder}", stacklevel=2)
    skipped = {case: f"{case.name}: skipped, as it {case.lack}" for case in cases if case.lack}
    if len(skipped) == len(cases):
        raise FileError(f"{folder}: no pair can be scored; {cases[0].name} {cases[0].lack}")
    for note in skipped.values():
        warnings.warn(note, stacklevel=2)
    faults += [note for case, note in skipped.items() if case.truth]
    unlabelled = [note for case, note in skipped.items() if not case.truth]
    return [case for case in cases if case not in skipped], unlabelled, faults


def benchmark(
    folder: Path,
    out: Path,
    methods: Sequence[str],
    noises: Sequence[float],
    *,
    listed: Path | None = None,
    reference: str = "midpoint",
    processes: int = 1,
    device: str = "cpu",
    overwrite: bool = False,
) -> bool:
    """Score what `out` lacks, and report. Returns whether every pair with a truth was scored."""
    for noise in noises:
        if not 0 <= noise <= 1:
            raise ValueError(f"--noise is a share from 0 to 1, such as 0.05 for 5%; got {noise:g}")
    scorer = _Scorer(out, expand(methods), list(dict.fromkeys(noises)), reference)
    cases, unlabelled, faults = _chosen(folder, listed)

    worker = Worker.of(processes, 1, device)
    scorer.prepare(worker.device)
    settings = {"dataset": str(folder.resolve()), "reference": reference}
    stamps = {name: method.stamp for name, method in scorer.methods.items()}

    def plan(first: bool, overwrite: bool) -> Plan:
        if first:
            claim(out, settings, OUTPUTS, overwrite)
            (out / SCORES).mkdir(exist_ok=True)
        for path in (out / SCORES).glob(f"{'[0-9a-f]' * 20}.json") if overwrite else ():
            path.unlink()
        left = {case: count for case in cases if (count := len(scorer.left(case)))}
        print(f"{len(cases)} pairs, of which {len(cases) - len(left)} are done", flush=True)
        worker.bar = tqdm(
            total=sum(left.values()), delay=2, leave=False, disable=None, unit="score"
        )
        return Plan(partial(scorer.work, {case.name: case for case in left}), len(left))

    identity = [settings, stamps, scorer.noises, [case.name for case in cases]]
    with worker.run(out, identity, overwrite, plan) as last:
        if not last:
            return True
        return _report(
            [row for case in cases for row in scorer.rows(case)], unlabelled, faults, out
        )


def _report(rows: list[Row], unlabelled: list[str], faults: list[str], out: Path) -> bool:
    problems = list(dict.fromkeys(row.problem for row in rows if row.problem))
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    if not any("epe" in row.score for row in rows):
        raise ValueError(f"no pair could be scored; {problems[0]}")
    print(report(rows, [*unlabelled, *faults, *problems], out))
    return not (faults or problems)
