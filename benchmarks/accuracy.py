"""Errors and times beside the peers: python -m benchmarks.accuracy [FOLDER ...]

The scenes of torchfbm.data come first. In each folder, NAME_img1, NAME_img2 and NAME_flow.flo are
scored against the true flow. So are the second and third frames of NAME/CASE/, against
NAME/flow.flo. NAME_a and NAME_b, which have no true flow, are compared with OpenPIV's vectors.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import map_coordinates, uniform_filter

import torchfbm
from torchfbm.data.scenes import SCENES, scene
from torchfbm.experiments.base import markdown
from torchfbm.experiments.dataset import peers
from torchfbm.io import read_flo, read_image

from .scores import Array, Pair, Scores, scores
from .timing import median_seconds

Method = Callable[[Array, Array], Array]


def ours(frame0: Array, frame1: Array, preset: str = "accurate") -> Array:
    with warnings.catch_warnings(action="ignore", category=torchfbm.FlowWarning):
        return torchfbm.estimate(frame0, frame1, preset=preset).flow.numpy()


METHODS: dict[str, Method] = {
    "torchfbm": ours,
    "torchfbm fast": partial(ours, preset="fast"),
    "OpenPIV": peers.openpiv,
    "OpenCV DIS": peers.opencv_dis,
    "scikit-image TV-L1": peers.skimage_tvl1,
}


def as_bytes(*frames: Array) -> list[Array]:
    """Frames in 8 bits, which is all that DIS takes."""
    scale = 255 / max(255, *(frame.max() for frame in frames))
    return [(frame * scale).clip(0, 255).round().astype(np.uint8) for frame in frames]


def truth_pairs(folder: Path) -> dict[str, Pair]:
    pairs = {}
    for path in sorted(folder.glob("*_flow.flo")):
        name = path.name.removesuffix("_flow.flo")
        frame0, frame1 = as_bytes(
            *(read_image(next(folder.glob(f"{name}_img{i}.*"))) for i in (1, 2))
        )
        pairs[name] = frame0, frame1, read_flo(path)
    return pairs


def scores_of(name: str, frame0: Array, frame1: Array, truth: Array) -> Scores:
    """A peer's flow is taken as given or moved to the midpoint, whichever has the lower error."""
    flows = [METHODS[name](frame0, frame1)]
    if not name.startswith("torchfbm"):
        flows.append(peers.moved_to(flows[0], "first", "midpoint"))
    return min(scores(flow, truth) for flow in flows)


def score(name: str, *pair: Array) -> float:
    return scores_of(name, *pair).flow


def format_gradients(found: dict[str, dict[str, Scores]]) -> str:
    """For each case and method, the vorticity's error and the mean squared gradient."""
    rows = [
        [case, *(f"{each.vorticity:.2f}, {each.gradient:.2f}" for each in row.values())]
        for case, row in found.items()
        if all(np.isfinite(row["torchfbm"]))
    ]
    return markdown(["vorticity, squared gradient", *METHODS], rows)


def mean_scores(pairs: list[Pair]) -> dict[str, Scores]:
    return {
        name: Scores(*np.mean([scores_of(name, *pair) for pair in pairs], 0)) for name in METHODS
    }


def geometric_mean(values: list[float]) -> float:
    """With errors floored at a thousandth of a pixel, or one exact pair would decide the mean."""
    return float(np.exp(np.log(np.maximum(values, 1e-3)).mean()))


def truth_table(pairs: dict[str, Pair]) -> dict[str, list[float]]:
    """Each method's errors, their geometric mean, and its median seconds per pair."""
    times = [
        median_seconds({name: partial(method, *pair[:2]) for name, method in METHODS.items()}, 3)
        for pair in pairs.values()
    ]
    rows = {name: [score(name, *pair) for pair in pairs.values()] for name in METHODS}
    return {
        name: [*errors, geometric_mean(errors), float(np.median([t[name] for t in times]))]
        for name, errors in rows.items()
    }


def format_truth(names: list[str], table: dict[str, list[float]]) -> str:
    return markdown(
        ["method", *names, "geometric mean", "seconds", "time / OpenPIV"],
        [
            [name, *(f"{value:.3f}" for value in row), f"{row[-1] / table['OpenPIV'][-1]:.2f}"]
            for name, row in table.items()
        ],
    )


def honesty(frame0: Array, frame1: Array, truth: Array, noise: float = 0.0) -> tuple[float, float]:
    """The shares of the fluid that the 95% intervals cover, and that is grossly wrong yet measured.

    Grossly wrong is over 1 px and 3 std. `noise`, a share of the grey range, is added first.
    """
    added = 255 * noise * np.random.default_rng(0).standard_normal((2, *frame0.shape))
    with warnings.catch_warnings(action="ignore", category=torchfbm.FlowWarning):
        result = torchfbm.estimate(frame0 + added[0], frame1 + added[1], uncertainty=True)
    fluid = np.isfinite(truth[0])
    errors, std = np.abs(result.flow.numpy() - truth)[:, fluid], np.asarray(result.std)[:, fluid]
    gross = (np.hypot(*errors) > 1) & (errors > 3 * std).any(0) & result.measured.numpy()[fluid]
    return float((errors < 1.96 * std).mean()), float(gross.mean())


def scene_pairs(name: str, seeds: int) -> list[Pair]:
    pairs = []
    for seed in range(seeds):
        *frames, flow, walls = scene(name, generator=torch.Generator().manual_seed(seed))
        frame0, frame1 = as_bytes(*(255 * frame[0, 0].clamp(0, 1).numpy() for frame in frames))
        pairs.append((frame0, frame1, flow[0].masked_fill(walls, torch.nan).numpy()))
    return pairs


def body_pairs(folder: Path) -> dict[str, list[Pair]]:
    pairs = {}
    for path in sorted(folder.glob("*/flow.flo")):
        for case in sorted(filter(Path.is_dir, path.parent.iterdir())):
            frame0, frame1 = as_bytes(*map(read_image, sorted(case.iterdir())[1:3]))
            pairs[f"{path.parent.name}/{case.name}"] = [(frame0, frame1, read_flo(path))]
    return pairs


def format_cases(cases: dict[str, list[Pair]]) -> str:
    """For each case: the methods' mean errors, and `honesty` on average and at worst."""
    rows, found = [], {case: mean_scores(pairs) for case, pairs in cases.items()}
    for case, pairs in cases.items():
        errors = [each.flow for each in found[case].values()]
        covered, gross = np.array([honesty(*pair) for pair in pairs]).T
        spread = f" ({100 * covered.min():.1f} to {100 * covered.max():.1f})" * (len(pairs) > 1)
        rows.append(
            [
                case,
                *(f"{e:.3f}" for e in errors),
                f"{covered.mean():.1%}{spread}",
                f"{gross.max():.2%}",
            ]
        )
    table = markdown(["case", *METHODS, "coverage", "wrong yet measured"], rows)
    return f"{table}\n{format_gradients(found)}"


def lab_difference(frame0: Array, frame1: Array) -> Array:
    """The distance of our flow, averaged over 16 px, from each of OpenPIV's vectors."""
    x, y, vectors = peers.openpiv_vectors(frame0, frame1, (64, 32, 32), (32, 16, 16))
    centres = np.meshgrid(y + 0.5, x + 0.5, indexing="ij")  # an even filter is half a pixel off
    averaged = [
        map_coordinates(uniform_filter(c, 16), centres, order=1) for c in ours(frame0, frame1)
    ]
    return np.linalg.norm(averaged - vectors, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--seeds", type=int, default=5, help="of each scene; 0 skips the scenes")
    args = parser.parse_args()
    if args.seeds > 0:
        print(format_cases({name: scene_pairs(name, args.seeds) for name in SCENES}))
    for folder in args.folders:
        pairs, bodies, lab = truth_pairs(folder), body_pairs(folder), sorted(folder.glob("*_a.*"))
        if not (pairs or bodies or lab):
            parser.error(f"{folder} holds no NAME_flow.flo, NAME/flow.flo or NAME_a image")
        if bodies:
            print(format_cases(bodies))
        if pairs:
            print(format_truth(list(pairs), truth_table(pairs)))
            print(format_gradients({name: mean_scores([pair]) for name, pair in pairs.items()}))
            covered = [
                [f"{noise:.0%}", *(f"{honesty(*pair, noise)[0]:.1%}" for pair in pairs.values())]
                for noise in (0, 0.05, 0.1)
            ]
            print(markdown(["coverage with added noise", *pairs], covered))
        rows = []
        for path in lab:
            name = path.stem.removesuffix("_a")
            difference = lab_difference(read_image(path), read_image(path.with_stem(f"{name}_b")))
            rows.append([name, f"{np.median(difference):.3f}", f"{(difference > 1).mean():.1%}"])
        if rows:
            print(markdown(["pair", "median difference (px)", "over 1 px"], rows))


if __name__ == "__main__":
    main()
