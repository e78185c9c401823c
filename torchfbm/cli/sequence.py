"""torchfbm sequence: every pair of a recording."""

from argparse import Namespace
from functools import partial

from ..sequence.folder import ENSEMBLE, STATISTICS
from ..sequence.options import Options
from ..sequence.process import execute
from .heap import recycling
from .main import say


def run(args: Namespace) -> int:
    options = Options.among(vars(args))
    tell = partial(print, flush=True)
    with execute(
        args.source, args.output, options, tell=tell, memory=recycling, config=args.config
    ) as summary:
        if summary is None:
            return 0
    done, units, problems, _ = summary
    if options.ensemble:
        print(f"{ENSEMBLE}.{options.format} ({units.speed}, y {units.y_axis}) in {args.output}")
    elif done:
        counted = sum(not entry.flag for entry in done)
        statistics = f" and {STATISTICS} of {counted}" if counted else ""
        print(f"{len(done)} results ({units.speed}, y {units.y_axis}){statistics} in {args.output}")
    for problem in problems:
        say(problem)
    return int(bool(problems))
