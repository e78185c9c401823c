"""Which prior trains the best network? python -m benchmarks.priors --truth FOLDER --out DIR

configs/prior_study.yaml runs with each prior. The weight is tuned on validation data with the
first seed; two more seeds follow. Finished runs in DIR are reused.
"""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfbm.analysis import end_point_error
from torchfbm.experiments.base import bracket_minimum, markdown
from torchfbm.lightning.data import FlowData
from torchfbm.models import load_network

ROOT = Path(__file__).parent.parent
SEEDS = (0, 1, 2)

# The loss's arguments, and the first weight to try.
PRIORS: dict[str, tuple[dict[str, float], float]] = {
    "smoothness": ({"hurst": 0, "divergence_weight": 1}, 2.3),
    "fbm": ({"hurst": 1, "divergence_weight": 10}, 17.0),
    "none": ({}, 0.0),
}


@torch.no_grad()
def errors(method: Callable[[Tensor, Tensor], Tensor], batches: Iterable[Any]) -> list[float]:
    """The mean end-point error of each pair."""
    each = [end_point_error(method(b["frame0"], b["frame1"]), b["flow"]) for b in batches]
    return torch.cat(each).tolist()


def trained(out: Path, prior: str, weight: float, seed: int) -> torch.nn.Module:
    folder = out / f"{prior}-{weight:.3g}-{seed}"
    if not (folder / "last.ckpt").exists():
        loss = {**PRIORS[prior][0], "weight": weight}
        options = {
            "config": ROOT / "configs" / "prior_study.yaml",
            "seed_everything": seed,
            "data.seed": seed,
            "trainer.default_root_dir": folder,
            "trainer.enable_progress_bar": False,
            "checkpoint.dirpath": folder,
            **{f"model.loss.init_args.{name}": value for name, value in loss.items()},
        }
        command = [sys.executable, str(ROOT / "training" / "train.py"), "fit"]
        command += [f"--{name}={value}" for name, value in options.items()]
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run(command, check=True, env=environment, capture_output=True)
    return load_network(folder / "last.ckpt")


def study(out: Path, truth: str, prior: str) -> list[Any]:
    def validation_error(weight: float) -> float:
        error = statistics.mean(errors(trained(out, prior, weight, 0), FlowData().val_dataloader()))
        print(f"{prior}, weight {weight:.3g}: validation error {error:.4f}", flush=True)
        return error

    guess = PRIORS[prior][1]
    weight = bracket_minimum(validation_error, guess, 3) if guess else 0.0
    networks = [trained(out, prior, weight, seed) for seed in SEEDS]
    cells = []
    for data in (FlowData(), FlowData(test=truth)):
        means = [statistics.mean(errors(network, data.test_dataloader())) for network in networks]
        cells.append(f"{statistics.mean(means):.3f} ± {statistics.stdev(means):.3f}")
    return [prior, f"{weight:.2g}", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truth", required=True, help="a folder of pairs with their true flows")
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        rows = list(pool.map(lambda prior: study(args.out, args.truth, prior), PRIORS))
    print(markdown(["prior", "weight", "fBm flows", "folder"], rows))


if __name__ == "__main__":
    main()
