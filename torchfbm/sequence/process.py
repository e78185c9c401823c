"""A whole recording, from its files to a folder of results."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tqdm import tqdm

from ..io.field import Units
from ..io.files import PathLike
from ..io.images import FrameReader
from ..io.pairing import PAIRINGS
from .dataset import open_run
from .ensemble_run import EnsembleRun
from .finishing import finish, finish_ensemble
from .folder import Entry
from .jobs import Memory, Plan, Worker
from .options import Options
from .planning import Request, check_room
from .recording import Recording, open_recording
from .run import Run

if TYPE_CHECKING:
    import xarray


class Summary(NamedTuple):
    """`problems` says why the run is not whole: skipped pairs, lone frames and cut files."""

    done: list[Entry]
    units: Units
    problems: list[str]
    of_rank_0: bool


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


def _finish(run: Run, problems: Sequence[str], of_rank_0: bool) -> Summary:
    count, problems = len(run.pairs), list(problems)
    if isinstance(run, EnsembleRun):
        entry, skipped = finish_ensemble(run)
        done, nothing = [entry], "the frames do not match, so the ensemble's flow is a guess"
    else:
        done, nothing = finish(run), "every pair is left out, so there are no statistics"
        skipped = count - len(done)
    if skipped:
        problems.append(f"{skipped} of {count} pairs were skipped")
    if done and all(entry.flag for entry in done):
        problems.append(nothing)
    return Summary(done, run.folder.units, problems, of_rank_0)


@contextmanager
def execute(
    sources: Sequence[PathLike],
    output: Path,
    options: Options,
    *,
    tell: Callable[[str], None] = lambda line: None,
    memory: Memory = nullcontext,
    config: Path | None = None,
) -> Iterator[Summary | None]:
    """Plan, solve and finish, and hold the folder for the block. Only the last gets a summary."""
    worker = Worker.of(options.processes, options.nodes, options.device, memory)
    speaks, runs = worker.place.rank == 0, list[Run]()
    tell = tell if speaks else lambda line: None

    def plan(first: bool, overwrite: bool) -> Plan:
        runs.append(run := request.plan(worker.device, first, overwrite))
        jobs, count = run.jobs(), len(run.pairs)
        if jobs:
            check_room(run.view, count, options, worker.device)
        if done := count - sum(map(len, jobs)):
            tell(f"resuming: {done} are done already")
        if jobs and speaks:
            worker.bar = tqdm(total=count * run.passes, initial=done, unit="pair")
        return Plan(run.work, len(jobs), math.prod(run.view.shape))

    with ExitStack() as stack:
        reader = stack.enter_context(FrameReader(options.max_megapixels))
        recording = open_recording(sources, options, reader)
        stack.enter_context(recording.view.mask_reader)
        recording.inputs.extend(filter(None, [config]))
        _introduce(recording, options, tell)
        request = Request.of(recording, output, options)
        identity = request.settings, request.checksums, options.drop, options.keep
        with worker.run(output, (*identity, options.pair_period), options.overwrite, plan) as last:
            if not last:
                tell("no pair is left to take; the process that ends last finishes the run")
            yield _finish(runs[0], recording.timeline.problems, speaks) if last else None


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
        The run, as `open_run` gives it. A launcher's later ranks get None, as does a job array's
        task that ends while others work. Frames and pairs that were left out are named in warnings.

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
    with execute(sources, Path(output), Options.of(options)) as summary:
        for problem in summary.problems if summary else ():
            warnings.warn(problem, stacklevel=2)
        return open_run(output) if summary and summary.of_rank_0 else None
