"""Wrong vectors with small error bars, over random pairs: python -m benchmarks.sweep

A vector is wrong if it is off by over 1 px, and by over 3 std in a component. Between unrelated
frames every vector is. It is right if it is within 1 px, and doubted if its std is over that. With
--against, another commit solves the same pairs, and the two are compared pair by pair.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

import torchfbm
from torchfbm.experiments.base import markdown

from .trials import MOTIONS, NUISANCES, TEXTURES, Trial, trial

PRESETS = ("accurate", "fast", "best")
FRESH = 400_000  # the first seed of the manual's figures; tune on lower ones
BAD_PAIR = 0.01  # of its vectors are wrong yet measured
LEAST_ERROR = 0.01  # pixels; it is added before errors are compared, so that tiny ones count little
LISTED = 8  # pairs that got worse


class Outcome(NamedTuple):
    """Of one pair. The error and the right shares are over its texture, and NaN without any."""

    seed: int
    kinds: tuple[str, str, str]
    error: float
    wrong: float  # yet measured, as a share of the frame
    unmeasured: float  # yet right
    doubted: float  # yet right and measured: its std is over 1 px
    converged: bool
    seconds: float


def errors_of(pair: Trial, result: torchfbm.FlowEstimate) -> np.ndarray:
    """Of each component. Where two layers move, the nearer one counts."""
    first, second = (np.abs(result.flow.numpy() - flow) for flow in (pair.truth, pair.other))
    return np.where(np.hypot(*second) < np.hypot(*first), second, first)


def wrong_vectors(pair: Trial, result: torchfbm.FlowEstimate) -> np.ndarray:
    errors = errors_of(pair, result)
    return (np.hypot(*errors) > 1) & (errors > 3 * np.asarray(result.std)).any(0)


def outcome(seed: int, preset: str) -> Outcome:
    pair, start = trial(seed), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=torchfbm.FlowWarning):
        result = torchfbm.estimate(*pair.frames, preset=preset, uncertainty=True)
    seconds, measured = time.perf_counter() - start, result.measured.numpy()
    errors = np.hypot(*errors_of(pair, result))[pair.textured]
    right, wide = errors <= 1, (np.asarray(result.std).max(0) > 1) & measured
    error, unmeasured, doubted = (
        float(x.mean()) if x.size else np.nan
        for x in (errors, right & ~measured[pair.textured], right & wide[pair.textured])
    )
    wrong = float((wrong_vectors(pair, result) & measured).mean())
    converged = bool(result.converged)
    return Outcome(seed, pair.kinds, error, wrong, unmeasured, doubted, converged, seconds)


def _column(outcomes: list[Outcome], name: str) -> np.ndarray:
    return np.array([getattr(each, name) for each in outcomes], float)


def summary(outcomes: list[Outcome]) -> list[str]:
    error, wrong, unmeasured, doubted, converged = (
        _column(outcomes, name) for name in Outcome._fields[2:-1]
    )
    known, right = np.isfinite(error), error < 0.25
    return [
        f"{np.median(error[known]):.3f}" if known.any() else "",
        f"{wrong.mean():.2%}",
        str((wrong >= BAD_PAIR).sum()),
        *(f"{share[known].mean():.1%}" if known.any() else "" for share in (unmeasured, doubted)),
        str((right & (converged == 0)).sum()),
    ]


def table(title: str, runs: list[list[Outcome]]) -> str:
    """A row for all pairs and one for each kind. Several runs share each cell."""
    rows = []
    for kind in ("all", *TEXTURES, *MOTIONS, *NUISANCES):
        chosen = [[each for each in run if kind in ("all", *each.kinds)] for run in runs]
        if chosen[0]:
            cells = zip(*map(summary, chosen), strict=True)
            rows.append([kind, str(len(chosen[0])), *(" → ".join(filter(None, c)) for c in cells)])
    heads = ["pairs", "median error", "wrong yet measured", "pairs over 1%", "right yet unmeasured"]
    return markdown([title, *heads, "right yet doubted", "right yet not converged"], rows)


def compared(before: list[Outcome], after: list[Outcome]) -> str:
    """The ratios of the errors and the times, and the pairs that lost most by either measure."""
    old, new = (_column(run, "error") + LEAST_ERROR for run in (before, after))
    ratio, lost = np.nan_to_num(new / old, nan=1), _column(after, "wrong")
    worst = dict.fromkeys([*np.argsort(-ratio)[:LISTED], *np.argsort(-lost)[:LISTED]])
    rows = [
        [
            str(after[i].seed),
            ", ".join(after[i].kinds),
            f"{before[i].error:.3f} → {after[i].error:.3f}",
            f"{before[i].wrong:.2%} → {after[i].wrong:.2%}",
        ]
        for i in worst
    ]
    times = _column(after, "seconds").sum() / _column(before, "seconds").sum()
    return (
        f"error ratio {np.exp(np.log(ratio).mean()):.3f} (geometric mean); over 10% better on "
        f"{(ratio < 1 / 1.1).sum()} pairs, and worse on {(ratio > 1.1).sum()}; time {times:.2f}\n"
        + markdown(["seed", "kind", "error", "wrong yet measured"], rows)
    )


def load(path: Path) -> dict[str, list[Outcome]]:
    stored = json.loads(path.read_text())
    return {preset: [Outcome(*row) for row in rows] for preset, rows in stored.items()}


def of_commit(commit: str, arguments: list[str]) -> dict[str, list[Outcome]]:
    """This sweep, run on the package as it was at a `commit`."""
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "torchfbm"], cwd=root)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        command = [sys.executable, "-m", "benchmarks.sweep", *arguments, "--save", "sweep.json"]
        paths = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(root)])}
        subprocess.run(command, cwd=folder, env=paths, check=True, stdout=subprocess.DEVNULL)
        return load(Path(folder, "sweep.json"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=400)
    parser.add_argument("--first", type=int, default=0, help=f"seed; the manual's is {FRESH}")
    parser.add_argument("--presets", nargs="+", choices=PRESETS, default=PRESETS)
    parser.add_argument("--against", help="a commit, or a file from --save")
    parser.add_argument("--save", type=Path, help="a JSON file for each pair's outcome")
    args = parser.parse_args()
    seeds, before = range(args.first, args.first + args.pairs), None
    if args.against and Path(args.against).is_file():
        before = load(Path(args.against))
    elif args.against:
        same = ["--pairs", args.pairs, "--first", args.first, "--presets", *args.presets]
        before = of_commit(args.against, [*map(str, same)])
    for preset in args.presets:
        if before is not None and [each.seed for each in before.get(preset, [])] != [*seeds]:
            parser.error(f"{args.against} holds other seeds, or none, for the {preset} preset")
    found = {}
    for preset in args.presets:
        found[preset] = [outcome(seed, preset) for seed in tqdm(seeds, preset, disable=None)]
        runs = [found[preset]] if before is None else [before[preset], found[preset]]
        print(table(preset, runs), *([compared(*runs)] if before else []), sep="\n")
    if args.save:
        args.save.write_text(json.dumps(found))


if __name__ == "__main__":
    main()
