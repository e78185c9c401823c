"""One run over a recording, into one folder."""

import json
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ..flow.record import to_field
from ..io import Calibration, FileError, write_field
from ..io.files import naming, whole_file
from ..io.outputs import check_not_input
from ..io.pairing import FramePair
from ..io.runs import MANIFEST, claim, write_json
from .recording import Recording, check_enough_for_background, signature
from .sums import PATTERN, Sums, merge, sum_files, write_statistics

CHAIN = 8  # pairs in a chain of warm starts; fixed, so that the processes' number changes nothing
BACKGROUND, PRIOR, STATISTICS = "background.npy", "prior.json", "statistics.nc"
FRAMES = "frames.json"

Job = list[tuple[int, bool]]  # the index of each pair, and whether it is counted already


@dataclass(kw_only=True)
class Run:
    """`plan` on one process, `work` on any, then `finish` on the first again."""

    recording: Recording
    folder: Path
    kind: str
    units: Calibration
    background: str | None
    warm_start: bool
    share_prior: bool
    text_options: dict[str, Any]
    provenance: dict[str, Any]
    overwrite: bool
    inputs: list[Path]  # the files that no output may replace

    def __post_init__(self) -> None:
        self.settings = {
            **self.provenance,
            **self.recording.options,
            **asdict(self.units),
            **self.text_options,
            "format": self.kind,
            "background": self.background,
            "warm_start": self.warm_start,
            "share_prior": self.share_prior,
        }
        self._sums: Sums | None = None

    def _path(self, pair: FramePair) -> Path:
        return self.folder / f"{pair.name}.{self.kind}"

    def _load_shared(self) -> None:
        if self.background:
            with naming(path := self.folder / BACKGROUND):
                self.recording.background = np.load(path, allow_pickle=False)
        if self.share_prior and (path := self.folder / PRIOR).exists():
            with naming(path):
                self.recording.options.update(json.loads(path.read_text()))

    def _prepare_shared(self) -> None:
        """Find the background and the prior once, and keep them for a resumed run."""
        if self.background and not (self.folder / BACKGROUND).exists():
            background = self.recording.find_background(self.background)
            with whole_file(self.folder / BACKGROUND) as partial:
                np.save(partial, background)
        self._load_shared()
        if self.share_prior and not (self.folder / PRIOR).exists():
            write_json(self.folder / PRIOR, self.recording.find_prior())

    def _check_frames(self, counted: set[str]) -> None:
        """Refuse results that came from other frames, and note this run's."""
        current = {pair.name: signature(pair) for pair in self.recording.pairs}
        with naming(path := self.folder / FRAMES):
            earlier = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        for name, checksum in earlier.items():
            used = name in counted or (self.folder / f"{name}.{self.kind}").exists()
            if used and current.get(name) != checksum:
                raise FileError(
                    f"{self.folder}: its result {name} is from other frames; "
                    "choose another folder, or pass --overwrite to start again"
                )
        write_json(path, current)

    def plan(self) -> list[Job]:
        pairs = self.recording.pairs
        if self.background:
            check_enough_for_background(len(pairs))
        if self.text_options["step"] > min(self.recording.size):
            raise ValueError(f"--step must be at most {min(self.recording.size)} for these frames")
        outputs = [self._path(pair).name for pair in pairs] + [STATISTICS, FRAMES]
        outputs += [BACKGROUND] * bool(self.background) + [PRIOR] * self.share_prior
        for name in {FRAMES, BACKGROUND, PRIOR}.intersection(outputs) | {MANIFEST}:
            check_not_input(self.folder / name, self.inputs)  # a mask or config could be so named
        for path in sum_files(self.folder) if self.overwrite else ():
            path.unlink()
        claim(self.folder, self.settings, outputs, self.overwrite)
        counted = merge(self.folder)[1]
        self._check_frames(counted)
        self._prepare_shared()
        status = [(index, pair.name in counted) for index, pair in enumerate(pairs)]
        length = CHAIN if self.warm_start else 1
        chains = (status[start : start + length] for start in range(0, len(pairs), length))
        return [
            chain
            for chain in chains
            if not all(done and self._path(pairs[index]).exists() for index, done in chain)
        ]

    def work(self, job: Job, rank: int) -> None:
        if self._sums is None:
            self._load_shared()
            self._sums = Sums(self.folder / PATTERN.format(rank))
        previous = None
        for index, counted in job:
            pair = self.recording.pairs[index]
            try:
                result = self.recording.solve(pair, initial=previous)
            except FileError as error:
                tqdm.write(f"torchfbm: skipped {pair.name}: {error}", sys.stderr)
                previous = None
                continue
            previous = None if result.notes else result.flow
            frames = {"frames": [str(pair.first), str(pair.second)]}
            field = to_field(
                result, self.recording.regions.mask, self.units, self.settings | frames
            )
            if not self._path(pair).exists():
                write_field(self._path(pair), field, **self.text_options)
                for note in result.notes:
                    tqdm.write(f"torchfbm: warning: {pair.name}: {note}", sys.stderr)
            if not counted:
                self._sums.add(pair.name, field)

    def finish(self) -> int:
        """Write the statistics, and return how many pairs are done."""
        moments, counted = merge(self.folder)
        if counted:
            settings = self.settings | {"pairs": len(counted)}
            write_statistics(
                self.folder / STATISTICS, moments, self.recording.regions, self.units, settings
            )
        return len(counted)
