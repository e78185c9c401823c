"""A trained network beside estimate(): python -m benchmarks.hybrid CHECKPOINT --truth FOLDER"""

import argparse
import statistics
import warnings
from collections.abc import Callable

from torch import Tensor

from torchfbm import FlowWarning, estimate
from torchfbm.experiments.base import markdown
from torchfbm.lightning import FlowData
from torchfbm.models import load_network

from .priors import errors


def solver(frame0: Tensor, frame1: Tensor) -> Tensor:
    with warnings.catch_warnings(action="ignore", category=FlowWarning):
        return estimate(frame0, frame1).flow


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("--truth", required=True, help="a folder of pairs with their true flows")
    args = parser.parse_args()
    methods: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "estimate": solver,
        "network": load_network(args.checkpoint),
    }
    rows = []
    for noise in (0.0, 0.05):
        batches = list(FlowData(test=args.truth, eval_noise=noise).test_dataloader())
        for name, method in methods.items():
            each = errors(method, batches)
            rows.append(
                [f"{noise:.0%}", name, *(f"{e:.4f}" for e in (*each, statistics.mean(each)))]
            )
    print(markdown(["noise", "method", *(batch["name"][0] for batch in batches), "mean"], rows))


if __name__ == "__main__":
    main()
