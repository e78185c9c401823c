"""torchfbm sequence: every pair of a recording."""

import math
from argparse import Namespace

import torch
from tqdm import tqdm

from ..flow.inputs import check_frames
from ..io.images import FrameReader
from ..io.pairing import PAIRINGS, find_pairs, list_files
from ..priors.fbm import FractionalBrownian
from ..sequence.recording import Recording, common_size
from ..sequence.run import STATISTICS, Job, Run
from .heap import recycling
from .main import say
from .options import calibration, estimate_options, read_regions


def _execute(run: Run, pairing: str, processes: int, nodes: int) -> bool:
    """Returns whether this is the process that reports."""
    pairs = run.recording.pairs
    bar = tqdm(disable=True)

    def plan() -> list[Job]:
        nonlocal bar
        print(f"pairing {PAIRINGS[pairing]}: {len(pairs)} pairs")
        for pair in pairs[:2]:
            print(f"  {pair.first} -> {pair.second}", flush=True)
        jobs = run.plan()
        done = len(pairs) - sum(map(len, jobs))
        if done:
            print(f"resuming: {done} are done already", flush=True)
        bar = tqdm(total=len(pairs), initial=done, unit="pair")
        return jobs

    def work(job: Job, rank: int) -> None:
        run.work(job, rank)
        if rank == 0:  # the other ranks keep about the same pace
            bar.update(min(len(job) * processes * nodes, len(pairs) - bar.n))

    try:
        if processes * nodes > 1:
            from ..lightning.jobs import run_jobs

            return run_jobs(plan, work, processes=processes, nodes=nodes)
        for job in plan():
            work(job, 0)
        return True
    finally:
        bar.close()


def run(args: Namespace) -> int:
    units = calibration(args, args.format)
    if args.stacked and args.pairing:
        raise ValueError("--stacked pairs the halves of each image; drop --pairing")
    painted = [path for path in (args.mask, args.walls) if path]
    files = list_files(args.source, exclude=[path.resolve() for path in painted])
    pairing, pairs = find_pairs(files, "stacked" if args.stacked else args.pairing)
    with FrameReader(args.max_megapixels) as reader:
        size = common_size(pairs, reader)
        regions = read_regions(args, size)
        options = estimate_options(args)
        # Bad values are refused before the folder remembers them.
        blank = torch.empty(1, 1, *size)
        check_frames(blank, blank, 2, finite=False)
        FractionalBrownian(
            hurst=args.hurst, weight=args.weight, divergent_share=args.divergent_share
        ).prepare(blank)
        job = Run(
            recording=Recording(pairs, reader, size, regions, options),
            folder=args.output,
            kind=args.format,
            units=units,
            background=args.background,
            warm_start=args.warm_start,
            share_prior=args.share_prior,
            text_options={"step": args.step, "mask_column": args.mask_column},
            provenance={"pairing": pairing, **regions.checksums()},
            overwrite=args.overwrite,
            inputs=[*files, *painted, *filter(None, [args.config])],
        )
        with recycling(math.prod(size)):
            if not _execute(job, pairing, args.processes, args.nodes):
                return 0
    done = job.finish()
    if done:
        print(f"{done} results ({units.speed}, y {units.y_axis}) and {STATISTICS} in {args.output}")
    if done < len(pairs):
        say(f"{len(pairs) - done} of {len(pairs)} pairs were skipped")
    return int(done < len(pairs))
