"""torchfbm sequence: every pair of a recording."""

import math
import zlib
from argparse import Namespace

import numpy as np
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
from .options import calibration, estimate_options, read_mask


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
    files = list_files(args.source, exclude=[args.mask.resolve()] if args.mask else [])
    pairing, pairs = find_pairs(files, "stacked" if args.stacked else args.pairing)
    with FrameReader(args.max_megapixels) as reader:
        size = common_size(pairs, reader)
        mask = read_mask(args, size)
        options = estimate_options(args)
        # Bad values are refused before the folder remembers them.
        blank = torch.empty(1, 1, *size)
        check_frames(blank, blank, 2, finite=False)
        FractionalBrownian(
            hurst=args.hurst, weight=args.weight, divergent_share=args.divergent_share
        ).prepare(blank)
        checksum = None if mask is None else zlib.crc32(np.packbits(mask).tobytes())
        job = Run(
            recording=Recording(pairs, reader, size, mask, options),
            folder=args.output,
            kind=args.format,
            units=units,
            background=args.background,
            warm_start=args.warm_start,
            share_prior=args.share_prior,
            text_options={"step": args.step, "mask_column": args.mask_column},
            provenance={"pairing": pairing, "mask_checksum": checksum},
            overwrite=args.overwrite,
            inputs=[*files, *filter(None, (args.mask, args.config))],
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
