"""The best preset beside the default: python -m benchmarks.particles [FOLDER ...]

Synthetic pairs come first. The folders are those of benchmarks.accuracy. A pair whose name starts
with "cylinder" has black bands, and is scored between them.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfbm import estimate
from torchfbm.data import scalar_pair, turbulent_flow
from torchfbm.data.scenes import SCENES
from torchfbm.experiments.base import markdown

from . import accuracy, speed
from .strewn import strew

Row = list[Any]
Cases = dict[str, list[accuracy.Pair]]

SIDE, SEEDS = 256, 3
FLUID_ROWS = slice(56, 198)  # of the cylinder pairs
SHIFTS = (0.15, 0.3, 0.45, 1.6, 1.75, 1.9)  # pixels along x, and in the reverse order along y
FOUND = 0.5  # pixels between a particle and the true one
SPOTS: dict[str, dict[str, Any]] = {
    "σ 0.35": {"sigma": 0.35},
    "σ 0.35, point samples": {"sigma": 0.35, "integrated": False},
    "σ 0.6": {},
    "σ 0.6, 2% noise": {"noise": 0.02},
    "σ 0.6, 10% noise": {"noise": 0.1},
    "σ 0.6, flickering": {"flicker": 0.3, "wobble": 0.05, "noise": 0.005},
    "σ 0.6, saturated": {"peak": 2.5, "noise": 0.005},
    "σ 0.6, 0.01 a pixel": {"density": 0.01, "noise": 0.005},
    "σ 0.6, 0.15 a pixel": {"density": 0.15, "noise": 0.005},
    "σ 1": {"sigma": 1.0, "noise": 0.005},
    "σ 1, 0.1 a pixel": {"sigma": 1.0, "density": 0.1, "peak": 0.4, "noise": 0.005},
    "σ 1, 0.3 a pixel": {"sigma": 1.0, "density": 0.3, "peak": 0.2, "noise": 0.005},
}
DYES: dict[str, dict[str, Any]] = {
    "dye": {"noise": 0.005},
    "speckle": {"slope": 0.0, "blur": 0.8, "noise": 0.01},
}


def turbulence(seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return turbulent_flow((SIDE, SIDE), 1.0, outer=150, inner=16, generator=generator)[0]


def synthetic_cases() -> Cases:
    cases: Cases = {name: [] for name in (*SPOTS, *DYES)}
    for seed in range(SEEDS):
        flow, generator = turbulence(seed), torch.Generator().manual_seed(seed)
        frames = {name: strew(flow, seed=seed, **traits).frames for name, traits in SPOTS.items()}
        for name, traits in DYES.items():
            frames[name] = torch.cat(scalar_pair(flow[None], generator=generator, **traits)[:2])[
                :, 0
            ]
        for name, (frame0, frame1) in frames.items():
            cases[name].append((frame0.numpy(), frame1.numpy(), flow.numpy()))
    return cases


def folder_cases(folder: Path, noise: float) -> Cases:
    cases = {name: [pair] for name, pair in accuracy.truth_pairs(folder).items()}
    for name, ((frame0, frame1, truth),) in cases.items():
        if name.startswith("cylinder"):
            truth[:, : FLUID_ROWS.start] = truth[:, FLUID_ROWS.stop :] = np.nan
        added = 255 * noise * np.random.default_rng(0).standard_normal((2, *frame0.shape))
        cases[name] = [(frame0 + added[0], frame1 + added[1], truth)]
    return cases


def score(frame0: Any, frame1: Any, truth: np.ndarray) -> list[float]:
    """The errors of the default and the best preset; the latter's coverage and spot weight."""
    best: Any = estimate(frame0, frame1, preset="best", uncertainty=True)
    fluid = np.isfinite(truth[0])
    errors = [(r.flow.numpy() - truth)[:, fluid] for r in (estimate(frame0, frame1), best)]
    covered = np.abs(errors[1]) < 1.96 * best.std.numpy()[:, fluid]
    weight = best.spot_weight.numpy()[fluid]
    return [*(np.hypot(*e).mean() for e in errors), covered.mean(), weight.mean()]


def compare(title: str, cases: Cases) -> str:
    rows, ratios = [], []
    for name, pairs in cases.items():
        scores = np.array([score(*pair) for pair in pairs])
        default, best, covered, weight = scores.mean(0)
        ratios.append(best / default)
        figures = (
            f"{default:.4f} {best:.4f} {ratios[-1]:.2f} {max(scores[:, 1] / scores[:, 0]):.2f}"
        )
        rows.append([name, *figures.split(), f"{covered:.1%}", f"{weight:.2f}"])
    rows.append(["geometric mean", "", "", f"{np.exp(np.log(ratios).mean()):.3f}", "", "", ""])
    header = [title, "default", "best", "ratio", "worst ratio", "coverage", "spot weight"]
    return markdown(header, rows)


def locking() -> Iterator[Row]:
    """The largest mean error of a component over uniform shifts, for spots with σ = 0.35 px."""
    for integrated, noise in ((True, 0.0), (True, 0.02), (False, 0.0), (False, 0.02)):
        bias: dict[str, list[float]] = {"accurate": [], "best": []}
        for seed, shift in enumerate(zip(SHIFTS, SHIFTS[::-1], strict=True)):
            flow = torch.tensor(shift).view(2, 1, 1).expand(2, SIDE, SIDE)
            frames = strew(flow, sigma=0.35, noise=noise, integrated=integrated, seed=seed).frames
            for preset, found in bias.items():
                miss = estimate(*frames, preset=preset).flow - flow
                found.append(float(miss.mean((1, 2)).abs().max()))
        pixels = "integrate" if integrated else "sample a point"
        yield [pixels, f"{noise:.0%}", *(f"{max(found):.4f}" for found in bias.values())]


def matches() -> Iterator[Row]:
    flow = turbulence(0)
    for name in ("σ 0.35", "σ 0.6", "σ 0.6, 2% noise", "σ 1", "σ 1, 0.1 a pixel"):
        frames, position, displacement = strew(flow, **SPOTS[name])
        found: Any = estimate(*frames, preset="best").particles
        distance, nearest = KDTree(position).query(found.position)
        inner = position[((position > 3) & (position < SIDE - 4)).all(1)]
        recall = (KDTree(found.position).query(inner)[0] < FOUND).mean()
        miss = (found.displacement - displacement[nearest]).abs()
        shares = recall, (distance < FOUND).mean(), (miss < 1.96 * found.std).float().mean()
        errors = np.median(distance), miss.norm(dim=1).median()
        yield [name, *(f"{share:.1%}" for share in shares), *(f"{e:.3f}" for e in errors)]


def times() -> Iterator[Row]:
    for side, rounds in ((256, 9), (1024, 3)):
        _, _, flow = speed.scene(side, side)
        for name in ("σ 0.6, 2% noise", "σ 1, 0.1 a pixel"):
            frames = strew(torch.from_numpy(flow), **SPOTS[name]).frames
            best, default = (partial(estimate, *frames, preset=p) for p in ("best", "accurate"))
            yield speed.compare(f"{side}², {name}", best, default, 15, rounds)


def main() -> None:
    columns = {
        locking: "pixels, noise, default, best",
        matches: "spots, found, real, coverage, position error, displacement error",
        times: "pair, best (ms), default (ms), ratio, quartiles, at most",
    }
    parts: dict[str, Callable[[], str]] = {
        "spots": lambda: compare("pair", synthetic_cases()),
        "scenes": lambda: compare(
            "scene", {name: accuracy.scene_pairs(name, 5) for name in SCENES}
        ),
    }
    for rows, header in columns.items():
        parts[rows.__name__] = partial(
            lambda h, r: markdown(h.split(", "), list(r())), header, rows
        )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--only", choices=parts, nargs="*", default=parts, help="synthetic parts")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.only:
        print(parts[name](), flush=True)
    for folder in args.folders:
        if bodies := accuracy.body_pairs(folder):
            print(compare(folder.name, bodies), flush=True)
        elif not accuracy.truth_pairs(folder):
            parser.error(f"{folder} holds no NAME_flow.flo or NAME/flow.flo")
        for noise in () if bodies else (0, 0.02):
            print(
                compare(f"{folder.name}, {noise:.0%} noise", folder_cases(folder, noise)),
                flush=True,
            )


if __name__ == "__main__":
    main()
