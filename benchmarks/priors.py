"""Which prior trains the best network? python -m benchmarks.priors --truth FOLDER --out DIR

configs/prior_study.yaml runs with each prior, with and without the charge for divergence. The
weight, and the fBm's H, are tuned on validation data with the first seed; two more seeds follow.
Finished runs in DIR are reused.
"""

import argparse
import statistics
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfbm.analysis import end_point_error
from torchfbm.experiments.base import bracket_minimum, markdown
from torchfbm.io.config import read_config
from torchfbm.io.files import whole_file
from torchfbm.lightning import FlowData, FlowModule
from torchfbm.lightning.quiet import fit_quietly
from torchfbm.models import CompactFlowNet
from torchfbm.models.checkpoint import TrainedNetwork
from torchfbm.nn import FBMPrior, UnsupervisedFlowLoss
from torchfbm.priors.fbm_energy import divergent_energy

CONFIG = read_config(Path(__file__).parent.parent / "configs" / "prior_study.yaml")
SEEDS = (0, 1, 2)
CHARGE = 10.0  # what the divergent part costs, over the rest: the loss's default
# The H to try. In a plane, smoothness of order n has the spectrum of H = n - 1.
HURSTS = {"first-order": (0.0,), "second-order": (1.0,), "fBm": (0.5, 1.0, 1.5)}


class Smoothness(nn.Module):
    """Half the mean square of all finite differences of an order, with `FBMPrior`'s charge."""

    def __init__(self, order: int, divergence_weight: float) -> None:
        super().__init__()
        self.order, self.extra = order, divergence_weight - 1

    def forward(self, flow: Tensor) -> Tensor:
        parts = [flow]
        for _ in range(self.order):
            parts = [part.diff(dim=axis) for part in parts for axis in (-1, -2)]
        energy = torch.stack([part.square().sum(1).mean() for part in parts]).sum() / 2
        if self.extra:
            energy = energy + self.extra * divergent_energy(flow, self.order - 1).mean()
        return energy


class Arm(NamedTuple):
    kind: str
    charge: float = 1.0
    hurst: float = 0.0
    weight: float = 0.0

    def prior(self) -> nn.Module:
        if self.kind == "fBm":
            return FBMPrior(self.hurst, divergence_weight=self.charge)
        return Smoothness(round(self.hurst) + 1, self.charge)


@cache
def batches(seed: int) -> list[Any]:
    stream = FlowData(seed=seed, **CONFIG["data"]).train_dataloader()
    return list(islice(stream, CONFIG["trainer"]["max_steps"]))


def trained_with(path: Path, loss: nn.Module, stream: Callable[[int], Any], seed: int) -> nn.Module:
    """The config's network after its run on the batches of `stream(seed)`. It is kept at `path`."""
    torch.manual_seed(seed)
    network = CompactFlowNet()
    if not path.exists():
        module = FlowModule(network, loss, CONFIG["model"]["learning_rate"])
        fit_quietly(module, stream(seed), "cpu", **CONFIG["trainer"])
        with whole_file(path) as hidden:
            torch.save(network.state_dict(), hidden)
    network.load_state_dict(torch.load(path, weights_only=True))
    return TrainedNetwork(network, "midpoint")


def trained(out: Path, arm: Arm, seed: int) -> nn.Module:
    path = out / f"{arm.kind}-{arm.charge:g}-{arm.hurst:g}-{arm.weight:.3g}-{seed}.pt"
    loss = UnsupervisedFlowLoss(weight=arm.weight, prior=arm.prior(), reference="midpoint")
    return trained_with(path, loss, batches, seed)


@torch.no_grad()
def errors(method: Callable[[Tensor, Tensor], Tensor], batches: Iterable[Any]) -> list[float]:
    """The mean end-point error of each pair."""
    each = [end_point_error(method(b["frame0"], b["frame1"]), b["flow"]) for b in batches]
    return torch.cat(each).tolist()


def tuned(out: Path, arm: Arm) -> Arm:
    validation = list(FlowData().val_dataloader())

    @cache
    def error(hurst: float, weight: float) -> float:
        tried = arm._replace(hurst=hurst, weight=weight)
        found = statistics.mean(errors(trained(out, tried, SEEDS[0]), validation))
        print(f"{tried}: validation error {found:.4f}", flush=True)
        return found

    # The first weight to try rises with H, since the waves that matter have |k| < 1.
    best = [(h, bracket_minimum(partial(error, h), 2.3 * 7**h, 3)) for h in HURSTS[arm.kind]]
    return Arm(arm.kind, arm.charge, *min(best, key=lambda pair: error(*pair)))


def over_seeds(networks: list[nn.Module], pairs: list[Any]) -> str:
    means = [statistics.mean(errors(network, pairs)) for network in networks]
    return f"{statistics.mean(means):.3f} ± {statistics.stdev(means):.3f}"


def test_sets(truth: str) -> list[list[Any]]:
    """fBm flows, simulated turbulence, and the pairs of the folder `truth`."""
    sources = FlowData(), FlowData(synthetic={"simulated_share": 1}), FlowData(test=truth)
    return [list(data.test_dataloader()) for data in sources]


def study(out: Path, truth: str, arm: Arm) -> list[Any]:
    torch.set_num_threads(1)
    arm = tuned(out, arm) if arm.kind in HURSTS else arm
    networks = [trained(out, arm, seed) for seed in SEEDS]
    cells = [over_seeds(networks, pairs) for pairs in test_sets(truth)]
    name = f"fBm, H = {arm.hurst:g}" if arm.kind == "fBm" else arm.kind
    return [name, "yes" if arm.charge > 1 else "no", float(f"{arm.weight:.2g}"), *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truth", required=True, help="a folder of pairs with their true flows")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    arms = [Arm("none"), *(Arm(*pair) for pair in product(HURSTS, (1.0, CHARGE)))]
    with ProcessPoolExecutor(args.processes) as pool:
        rows = list(pool.map(partial(study, args.out, args.truth), arms))
    print(markdown(["prior", "charge", "weight", "fBm flows", "simulated", "folder"], rows))


if __name__ == "__main__":
    main()
