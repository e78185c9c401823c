"""Does `nn.Reconstruction` help a network to find a field of turbulence from scattered sensors?"""

import math
import statistics
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from ..analysis import vorticity
from ..core.checks import check_choice, check_positive
from ..data.motions import simulate
from ..data.sensors import Sensed, at_cells, sensed_fields
from ..experiments.base import Experiment, Result, Results, markdown, timed, write_tables
from ..flow.result import FlowWarning
from ..flow.vectors.reconstruct import reconstruct
from ..models.sensors import ConditionedNet, VoronoiNet
from ..nn.heads import LerayHead
from ..nn.reconstruction import Reconstruction
from ..plot.canvas import panels, save, show, symmetric_limit
from ..terms.vectors import Vectors
from .module import schedule_of
from .muon import Muon
from .quiet import fit_quietly

ARMS = {
    "unet": "U-Net",
    "leray": "U-Net with a Leray head",
    "reconstruct": "`reconstruct`, untrained",
    "prior": "the layer alone",
    "layer": "U-Net with the layer",
}
TEST_SEED = 2**31  # unlike that of any training stream
PRIOR_RATE = 0.05  # Adam's, for the layer's few parameters, which are logarithms and logits


@lru_cache(2)
def _snapshots(count: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.cat([simulate(generator) for _ in range(count)])


def _rms(error: Tensor) -> Tensor:
    return error.square().flatten(1).mean(1).sqrt()


class SensorModule(lightning.LightningModule):
    """Trains on the true fields, or else on the share of the sensors that is `left_out`."""

    def __init__(self, network: nn.Module, learning_rate: float, left_out: float) -> None:
        super().__init__()
        self.network, self.learning_rate, self.left_out = network, learning_rate, left_out
        self.automatic_optimization = False  # there are two optimisers

    def _loss(self, points: Tensor, values: Tensor, flow: Tensor | None = None) -> Tensor:
        if flow is not None:
            return _rms(self.network(points, values) - flow).mean()
        count = math.ceil(self.left_out * points.shape[1])  # the sensors come in a random order
        found = self.network(points[:, count:], values[:, count:])
        return _rms(at_cells(found, points[:, :count]) - values[:, :count]).mean()

    def training_step(self, batch: tuple[Tensor, ...]) -> None:
        self.zero_grad()
        self.manual_backward(self._loss(*batch))
        for config in self.trainer.lr_scheduler_configs:
            config.scheduler.optimizer.step()
            config.scheduler.step()  # type: ignore[call-arg]

    def configure_optimizers(self) -> Any:
        layers = [part for part in self.modules() if isinstance(part, Reconstruction)]
        own = [parameter for layer in layers for parameter in layer.parameters()]
        weights = [p for p in self.parameters() if all(p is not other for other in own)]
        optimisers = [
            kind(parameters, rate)
            for kind, parameters, rate in (
                (Muon, weights, self.learning_rate),
                (torch.optim.Adam, own, PRIOR_RATE),
            )
            if parameters
        ]
        steps = int(self.trainer.limit_train_batches)
        return optimisers, [schedule_of(optimiser, steps) for optimiser in optimisers]


@dataclass(frozen=True, kw_only=True)
class Sensors(Experiment):
    """From sensors on a `share` of the cells, at new places in each sample, to the whole field.

    For each of `seeds`, every arm has the same first weights, the same data and as many steps.
    """

    size: tuple[int, ...] = (48, 48)
    share: float = 0.1
    noise: float = 0.0  # over the RMS of a component
    left_out: float = 0.0  # above 0, training sees no true field, and predicts these sensors
    widths: tuple[int, ...] = (16, 32, 48)
    steps: int = 400
    batch_size: int = 8
    learning_rate: float = 8e-3
    seeds: int = 3
    simulations: int = 24  # for training; the test fields come from a third as many others
    test_count: int = 64
    arms: tuple[str, ...] = tuple(ARMS)

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "learning_rate", "seeds", "simulations", "test_count"):
            check_positive(getattr(self, name), name)
        if len(self.size) != 2 or min(self.size) < 8 or not self.widths or min(self.widths) < 1:
            raise ValueError("size must be [H, W], each 8 or more, and widths a list of channels")
        if not (self.share <= 1 and self.count >= 8):
            raise ValueError(f"share must be at most 1, and give 8 sensors; got {self.share}")
        if not (0 <= self.left_out <= 0.5 and 0 <= self.noise < math.inf):
            raise ValueError("left_out must be from 0 to 0.5, and noise 0 or more")
        for arm in self.arms or [None]:
            check_choice(arm, ARMS, "each of arms")

    @property
    def count(self) -> int:
        return round(self.share * math.prod(self.size))

    def jobs(self) -> dict[str, tuple[Any, ...]]:
        every = product(self.arms, range(self.seeds))
        return {f"{a}-{seed}": (a, seed) for a, seed in every if a != "reconstruct" or not seed}

    def _draw(self, snapshots: Tensor, batch: int, generator: torch.Generator) -> Sensed:
        return sensed_fields(snapshots, self.size, batch, self.count, self.noise, generator)

    def _stream(self, seed: int) -> Iterator[tuple[Tensor, ...]]:
        snapshots, generator = _snapshots(self.simulations, self.seed), self.generator(seed)
        while True:
            yield tuple(self._draw(snapshots, self.batch_size, generator))[
                : 2 if self.left_out else 3
            ]

    def _test_set(self) -> Sensed:
        snapshots = _snapshots(math.ceil(self.simulations / 3), TEST_SEED)
        return self._draw(snapshots, self.test_count, torch.Generator().manual_seed(TEST_SEED))

    def _network(self, arm: str) -> nn.Module:
        if arm in ("unet", "leray"):
            network = VoronoiNet(self.size, self.widths)
            return LerayHead(network) if arm == "leray" else network
        # Only the ratio of the amplitude to the noise matters, so one of them stays fixed.
        start: dict[str, Any] = {"hurst": 1.0, "std": 0.1, "inner_scale": 2.0, "outer_scale": 48.0}
        layer = Reconstruction(self.size, amplitude=1.0, learn=tuple(start), **start)
        return layer if arm == "prior" else ConditionedNet(layer, self.widths)

    def _trained(self, arm: str, seed: int) -> nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.generator(seed).initial_seed())
            module = SensorModule(self._network(arm), self.learning_rate, self.left_out)
        fit_quietly(
            module, self._stream(seed), self.device, limit_train_batches=self.steps, max_epochs=1
        )
        return module.network.cpu()

    def _reconstruct(self, points: Tensor, values: Tensor) -> Tensor:
        with warnings.catch_warnings(action="ignore", category=FlowWarning):
            return reconstruct(Vectors(points, values), self.size, validate=False).flow

    def run(self, *arguments: Any) -> Result:
        (arm, seed), (points, values, truth) = arguments, self._test_set()
        _snapshots(self.simulations, self.seed)  # before the clock starts
        method, seconds = (
            (self._reconstruct, 0.0) if arm == "reconstruct" else timed(self._trained, arm, seed)
        )
        with torch.no_grad():
            flow = method(points, values)
        curl = vorticity(truth)
        return {
            "error": float(_rms(flow - truth).mean()),
            "vorticity": float((_rms(vorticity(flow) - curl) / _rms(curl)).mean()),
            "seconds": seconds,
            "flow": flow[:1].clone(),
        }

    def report(self, results: Results, out: Path) -> None:
        columns, table = ("error", "vorticity", "seconds"), []
        rows = [
            {"arm": arm, "seed": seed, **{name: result[name] for name in columns}}
            for (arm, seed), result in results.items()
        ]
        for arm in self.arms:
            errors, curls, seconds = ([r[n] for r in rows if r["arm"] == arm] for n in columns)
            spread = f" ± {statistics.stdev(errors):.4f}" if len(errors) > 1 else ""
            means = f"{statistics.mean(curls):.3f}", round(statistics.mean(seconds))
            table.append([ARMS[arm], f"{statistics.mean(errors):.4f}{spread}", *means])
        write_tables(out, rows, markdown(["arm", "error", "in vorticity", "seconds"], table))
        self._draw_errors({arm: results[arm, 0]["flow"] for arm in self.arms}, out)

    def _draw_errors(self, flows: dict[str, Tensor], out: Path) -> None:
        truth = self._test_set().flow[:1]
        figure, axes = panels(2, len(flows) + 1, 2.8, 2.8)
        curl, first = vorticity(truth).squeeze(), next(iter(flows.values()))
        limits = symmetric_limit(curl), symmetric_limit(first - truth)
        for (name, flow), (top, bottom) in zip(
            {"truth": truth, **flows}.items(), axes.T, strict=True
        ):
            pictures = (
                show(top, vorticity(flow).squeeze(), f"{name}: vorticity", limits[0]),
                show(bottom, (flow - truth)[0, 0], "error in u", limits[1]),
            )
        for picture, row in zip(pictures, axes, strict=True):
            figure.colorbar(picture, ax=row, shrink=0.8)
        save(figure, out / "figure.png")
