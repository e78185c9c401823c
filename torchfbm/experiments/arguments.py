"""The arguments of `torchfbm benchmark` and training/benchmark.py. It loads no torch."""

import argparse
from pathlib import Path

from ..core.options import count

PURPOSE = "score estimators on pairs with their true flows; run it again to resume"
METHODS = (
    "a preset (accurate, the default; fast; best), learned, compact, a checkpoint, a callable as "
    "module:name or file.py:name, a peer (openpiv, dis, tvl1), or peers for all that are installed"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "words",
        nargs="*",
        metavar="FOLDER",
        help="NAME_img1, NAME_img2 and NAME_flow.flo, flat or in sub-folders",
    )
    add("-o", "--out", type=Path, required=True, help="the folder for the results")
    add("--method", "--checkpoint", action="extend", nargs="+", metavar="M", help=METHODS)
    add("--list", type=Path, metavar="FILE", help="score only the pairs that it names, one a line")
    add(
        "--noise",
        type=float,
        action="extend",
        nargs="+",
        metavar="S",
        help="add Gaussian noise of these shares of the grey range, such as 0 0.05",
    )
    add("--reference", choices=("midpoint", "first"), help="where the true vectors sit (midpoint)")
    add("--processes", type=count, default=1, metavar="N", help="share the work among N processes")
    add("--device", choices=("auto", "cpu", "cuda", "mps"), help="where to solve (cpu)")
    add("--overwrite", action="store_true", help="discard an earlier run")
    add(
        "--config",
        type=Path,
        help="run this experiment instead, a YAML file or a packaged one's name; "
        "key=value in place of FOLDER changes it",
    )
    add("--c", dest="config", type=Path, help=argparse.SUPPRESS)  # as release 0.1.0 took it
