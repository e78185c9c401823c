"""Which data term trains the best network? python -m benchmarks.losses --truth FOLDER --out DIR

configs/prior_study.yaml runs with `nn.DFDLoss` and with `terms.FrameDifference`: on its own pairs,
and on thick light sheets. The prior is the same, and its weight is tuned for each on validation
data with the first seed. Finished runs in DIR are reused.
"""

import argparse
import statistics
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import default_collate

from torchfbm.data.depth import FLOWS, thick_scene
from torchfbm.experiments.base import bracket_minimum, markdown
from torchfbm.lightning import FlowData
from torchfbm.nn import UnsupervisedFlowLoss
from torchfbm.terms import FrameDifference

from .frames import seeded
from .priors import CONFIG, SEEDS, batches, errors, over_seeds, test_sets, trained_with

HURST = 0.5  # the best of benchmarks.priors
HALF_THICKNESSES = (3, 6, 12, 20)
SCENE, PART = 128, 64  # pixels a side: of a thick sheet's pair, and of a training sample
VALIDATION_SEED, TEST_SEED = 100, 101
# Each loss's arguments, and the first weight to try.
LOSSES: dict[str, tuple[dict[str, Any], float]] = {
    "DFDLoss": ({}, 6.0),
    "DFDLoss, rigid": ({"rigid": True}, 6.0),
    "FrameDifference": ({"data": FrameDifference()}, 2.0),
}


def thick_pairs(seed: int, count: int) -> list[dict[str, Any]]:
    """Batches of one pair each."""
    kinds, generator = list(product(FLOWS, HALF_THICKNESSES)), seeded(seed)
    scenes = (thick_scene(*kinds[i % len(kinds)], SCENE, generator=generator) for i in range(count))
    return [{"frame0": a, "frame1": b, "flow": flow} for a, b, flow, _ in scenes]


@cache
def thick_batches(seed: int) -> list[Any]:
    """The quarters of such pairs, with no true flow, as many as the config's own stream has."""
    steps, size = CONFIG["trainer"]["max_steps"], CONFIG["data"]["batch_size"]
    parts = [
        {name: pair[name][0, :, y : y + PART, x : x + PART] for name in ("frame0", "frame1")}
        for pair in thick_pairs(seed, steps * size // 4)
        for y, x in product((0, PART), repeat=2)
    ]
    order = torch.randperm(len(parts), generator=seeded(seed)).view(steps, size).tolist()
    return [default_collate([parts[i] for i in batch]) for batch in order]


def study(
    out: Path, name: str, stream: Callable[[int], Any], validation: list[Any]
) -> tuple[float, list[nn.Module]]:
    """The best weight, and the networks that it gives."""
    options, guess = LOSSES[name]

    def trained(weight: float, seed: int) -> nn.Module:
        loss = UnsupervisedFlowLoss(HURST, weight, reference="midpoint", **options)
        return trained_with(
            out / f"{name}-{stream.__name__}-{weight:.3g}-{seed}.pt", loss, stream, seed
        )

    @cache
    def error(weight: float) -> float:
        found = statistics.mean(errors(trained(weight, SEEDS[0]), validation))
        print(f"{name}, {stream.__name__}, weight {weight:.3g}: {found:.4f}", flush=True)
        return found

    weight = bracket_minimum(error, guess, 3)
    return weight, list(map(partial(trained, weight), SEEDS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truth", required=True, help="a folder of pairs with their true flows")
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    streams = {
        "fBm flows": (batches, list(FlowData().val_dataloader())),
        "thick sheets": (thick_batches, thick_pairs(VALIDATION_SEED, 24)),
    }
    tests, rows = [*test_sets(args.truth), thick_pairs(TEST_SEED, 48)], []
    for (kind, data), name in product(streams.items(), LOSSES):
        weight, networks = study(args.out, name, *data)
        rows.append([kind, name, float(f"{weight:.2g}"), *(over_seeds(networks, t) for t in tests)])
    columns = ["fBm flows", "simulated", "folder", "thick sheets"]
    print(markdown(["trained on", "loss", "weight", *columns], rows))


if __name__ == "__main__":
    main()
