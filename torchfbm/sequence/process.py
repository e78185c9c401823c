"""A whole recording, from its files to a folder of results."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from tqdm import tqdm

from ..io.field import Units
from ..io.files import PathLike
from ..io.images import FrameReader
from ..io.pairing import PAIRINGS
from .dataset import open_run
from .ensemble_run import EnsembleRun
from .finishing import finish, finish_ensemble
from .folder import Entry
from .jobs import Memory, Plan, run_jobs
from .options import Options
from .planning import check_room, plan_run
from .recording import Recording, open_recording
from .run import Run

if TYPE_CHECKING:
    import xarray


class Summary(NamedTuple):
    """`problems` says why the run is not whole: skipped pairs, lone frames and cut files."""

    done: list[Entry]
    units: Units
    problems: list[str]


def _introduce(recording: Recording, options: Options, tell: Callable[[str], None]) -> None:
    timeline, masks = recording.timeline, recording.view.masks
    how = PAIRINGS.get(timeline.pairing, "one reference frame with each of the others")
    how = f"each frame with the one {options.gap} after it" if options.gap > 1 else how
    how = "by the two patterns" if options.pattern_a else how
    tell(f"pairing {how}: {len(timeline.pairs)} pairs")
    for pair in timeline.pairs[:2]:
        tell(f"  {pair.first} -> {pair.second}")
    if masks:
        tell(f"masks of the first pair: {' and '.join(map(str, masks[timeline.pairs[0].name]))}")
    if note := options.note_on(timeline.period):
        tell(note)


def execute(
    sources: Sequence[PathLike],
    output: Path,
    options: Options,
    *,
    tell: Callable[[str], None] = lambda line: None,
    memory: Memory = nullcontext,
    config: Path | None = None,
) -> Summary | None:
    """Plan, solve and finish. Of several processes, all but the first return None."""
    runs: list[Run] = []
    problems: list[str] = []
    bar = tqdm(disable=True)

    def plan(device: torch.device) -> Plan:
        nonlocal bar
        recording = open_recording(sources, options, reader)
        recording.inputs.extend(filter(None, [config]))
        _introduce(recording, options, tell)
        problems.extend(recording.timeline.problems)
        runs.append(run := plan_run(recording, output, options, device))
        jobs, count = run.jobs(), len(run.pairs)
        if jobs:
            check_room(run.view, count, options, device)
        if done := count - sum(map(len, jobs)):
            tell(f"resuming: {done} are done already")
        bar = tqdm(total=count * run.passes, initial=done, unit="pair", disable=not jobs)
        return Plan(run.work, jobs, math.prod(run.view.shape))

    with FrameReader(options.max_megapixels) as reader:
        try:
            run_jobs(
                plan,
                output,
                processes=options.processes,
                nodes=options.nodes,
                device=options.device,
                progress=lambda steps: bar.update(min(steps, (bar.total or 0) - bar.n)),
                memory=memory,
            )
            bar.update((bar.total or 0) - bar.n)  # an ensemble may need fewer passes
        finally:
            bar.close()
            for run in runs:
                run.view.mask_reader.close()
    if not runs:
        return None
    count = len(runs[0].pairs)
    if isinstance(runs[0], EnsembleRun):
        entry, skipped = finish_ensemble(runs[0])
        done, nothing = [entry], "the frames do not match, so the ensemble's flow is a guess"
    else:
        done, nothing = finish(runs[0]), "every pair is left out, so there are no statistics"
        skipped = count - len(done)
    if skipped:
        problems.append(f"{skipped} of {count} pairs were skipped")
    if done and all(entry.flag for entry in done):
        problems.append(nothing)
    return Summary(done, runs[0].folder.units, problems)


def process(
    source: PathLike | Sequence[PathLike], output: PathLike, **options: Any
) -> "xarray.Dataset | None":
    """Estimate every pair of a recording, as `torchfbm sequence` does. Call it again to resume.

    Args:
        source: a folder, a pattern, a stack, a video or a camera's file, or a list of files.
        output: the folder for one file per pair, and for `statistics.nc`; or for the one file of an
            `ensemble`.
        **options: :doc:`the command's flags </cli>`, such as `pairing="consecutive"`,
            `pixel_size=2e-5` or `roi=(0, 100, 640, 200)`. `mask`, `walls` and `background_image`
            may be arrays, `(H, W)`.

    Returns:
        The run, as `open_run` gives it. Where a scheduler starts the same program several times,
        all but the first get None. Frames and pairs that were left out are named in warnings.

    Example:
        >>> import numpy as np, torchfbm
        >>> frames, _ = torchfbm.data.turbulent_movie(64, 3)
        >>> np.save("stack.npy", frames.numpy())
        >>> run = torchfbm.process("stack.npy", "results", pairing="consecutive")
        >>> run.u.dims, run.u.shape
        (('time', 'y', 'x'), (2, 64, 64))
    """
    sources = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not sources:
        raise ValueError("source is an empty list; give a folder, a pattern or files")
    summary = execute(sources, Path(output), Options.of(options))
    for problem in summary.problems if summary else ():
        warnings.warn(problem, stacklevel=2)
    return open_run(output) if summary else None
