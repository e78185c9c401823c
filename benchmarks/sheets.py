"""Errors in thick light sheets: python -m benchmarks.sheets [--seeds N] [--each]

Each preset is compared with two methods that are tuned on the true flow of each pair: the best
fixed prior, and OpenPIV with its best window.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.interpolate import RectBivariateSpline

import torchfbm
from torchfbm.data.depth import FLOWS, thick_scene
from torchfbm.experiments.base import markdown
from torchfbm.experiments.dataset import peers

from .scores import Array, Pair, Scores, scores

HALF_THICKNESSES = (1, 3, 6, 12, 20)
EXTRAS = ("plain", "strays", "defocused")
HURSTS, CUTOFFS = (1.0, 2.0, 3.0), np.geomspace(0.04, 0.7, 10)  # of the fixed priors
RESPONSE = 0.3  # a typical data term's curvature, which turns a cutoff into a weight
PASSES = ((64, 32, 16, 12), (64, 32, 16), (64, 32, 24), (64, 32, 32), (64, 48, 48), (64, 64))


def thick_pairs(seeds: range) -> Iterator[tuple[tuple[str, int, str], Pair]]:
    """8-bit pairs, each with its flow's name, its half-thickness, and its extra particles."""
    cases = list(product(FLOWS, HALF_THICKNESSES, EXTRAS))
    for seed, (index, (name, half, extra)) in product(seeds, enumerate(cases)):
        generator = torch.Generator().manual_seed(seed * len(cases) + index)
        *frames, flow, _ = thick_scene(
            name,
            half,
            strays=extra == "strays",
            defocused=extra == "defocused",
            generator=generator,
        )
        frame0, frame1 = ((255 * frame[0, 0].clamp(0, 1)).round().numpy() for frame in frames)
        yield (name, half, extra), (frame0, frame1, flow[0].numpy())


def ours(frame0: Array, frame1: Array, truth: Array, **options: Any) -> Scores:
    with warnings.catch_warnings(action="ignore", category=torchfbm.FlowWarning):
        return scores(torchfbm.estimate(frame0, frame1, **options).flow.numpy(), truth)


def best_fixed(*pair: Array) -> Scores:
    """The scores of the fixed prior that gives the best flow."""
    return min(
        ours(*pair, hurst=hurst, weight=RESPONSE / cutoff ** (2 * hurst + 2))
        for hurst, cutoff in product(HURSTS, CUTOFFS)
    )


def best_openpiv(frame0: Array, frame1: Array, truth: Array) -> Scores:
    """The flow's and the vorticity's errors are each those of the window that suits them best."""
    found = []
    for windows, overlap in product(PASSES, (0.5, 0.75)):
        overlaps = (*(n // 2 for n in windows[:-1]), round(overlap * windows[-1]))
        x, y, vectors = peers.openpiv_vectors(frame0, frame1, windows, overlaps)
        rows, columns = (np.arange(n) for n in frame0.shape)
        flow = np.stack([RectBivariateSpline(y, x, part)(rows, columns) for part in vectors])
        found.append(scores(flow, truth))
    return min(found)._replace(vorticity=min(each.vorticity for each in found))


METHODS: dict[str, Callable[..., Scores]] = {
    "default": ours,
    "fast": partial(ours, preset="fast"),
    "best": partial(ours, preset="best"),
    "best fixed prior": best_fixed,
    "OpenPIV, best window": best_openpiv,
}
RATIOS = (("default", "best fixed prior"), ("default", "OpenPIV, best window"), ("best", "default"))


def _geometric_mean(values: Any) -> Array:
    return np.exp(np.log(values).mean(0))


def _cell(found: list[Scores]) -> str:
    return "{:.3f}, {:.2f}, {:.2f}".format(*_geometric_mean(found))


def _ratio_row(top: str, bottom: str, found: list[dict[str, Scores]]) -> list[str]:
    row = [f"{top} / {bottom}"]
    for ratios in np.array([np.divide(each[top], each[bottom])[:2] for each in found]).T:
        row += [
            f"{x:.2f}" for x in (_geometric_mean(ratios), np.quantile(ratios, 0.9), max(ratios))
        ]
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="of each of the 45 scenes")
    parser.add_argument("--each", action="store_true", help="give each kind of extra its own row")
    args = parser.parse_args()
    groups: dict[tuple, list[dict[str, Scores]]] = {}
    for case, pair in thick_pairs(range(args.seeds)):
        found = {name: method(*pair) for name, method in METHODS.items()}
        groups.setdefault(case if args.each else case[:2], []).append(found)
    print("Each cell has the flow's error, the vorticity's, and the mean squared gradient.")
    rows = [
        [", ".join(map(str, case)), *(_cell([each[name] for each in group]) for name in METHODS)]
        for case, group in groups.items()
    ]
    print(markdown(["flow, half-thickness", *METHODS], rows))
    every = [each for group in groups.values() for each in group]
    columns = [f"{x}, {y}" for x, y in product(("flow", "vorticity"), ("mean", "90%", "worst"))]
    print(markdown(["ratio, pair by pair", *columns], [_ratio_row(*r, every) for r in RATIOS]))


if __name__ == "__main__":
    main()
