"""Does the projector help a small network to super-resolve a channel flow with oblong cells?"""

import statistics
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..analysis import divergence, rmse
from ..core.checks import check_choice, check_positive
from ..data.channel import channel_flows, channel_spacing
from ..nn.heads import LerayHead
from ..ops.grids.borders import surround
from ..ops.grids.domain import domain_of
from ..plot.canvas import panels, save, show, symmetric_limit
from .base import Experiment, Result, Results, markdown, write_tables

PERIODIC, BOUNDARY = (True, False), ("periodic", "wall")
PROJECTORS = ("none", "central", "spectral", "pixels")  # the last knows neither walls nor spacing
TEST_SEED = 2**31  # unlike that of any training stream
COLUMNS = ("error", "central divergence", "spectral divergence")


class Upsampler(nn.Module):
    """Bicubic enlargement, plus what four convolutions add to it. They wrap round along x."""

    def __init__(self, factor: int, width: int) -> None:
        super().__init__()
        channels = [3, width, width, width, 2 * factor**2]
        self.layers = nn.ModuleList(map(nn.Conv2d, channels, channels[1:], [3] * 4))
        self.factor = factor

    def forward(self, coarse: Tensor) -> Tensor:
        channel, crop = domain_of(2, PERIODIC), slice(2 * self.factor, -2 * self.factor)
        padded = surround(coarse, channel, 2)
        smooth = F.interpolate(padded, scale_factor=self.factor, mode="bicubic")[..., crop, crop]
        y = torch.linspace(-1, 1, coarse.shape[2], device=coarse.device)[:, None]
        x = torch.cat([coarse, y.expand_as(coarse[:, :1])], 1)
        for index, layer in enumerate(self.layers):
            x = layer(surround(F.gelu(x) if index else x, channel))
        return smooth + F.pixel_shuffle(x, self.factor)


@dataclass(frozen=True, kw_only=True)
class Channel(Experiment):
    """From noisy means over blocks of `factor` cells a side, to a flow of `size`, (H, W).

    For each of `seeds`, every projector's network has the same first weights and the same data.
    """

    size: tuple[int, ...] = (48, 80)
    factor: int = 4
    noise: float = 0.01  # of the speed on the centre line
    width: int = 32
    steps: int = 1500
    batch_size: int = 16
    learning_rate: float = 4e-3
    seeds: int = 3
    projectors: tuple[str, ...] = PROJECTORS

    def __post_init__(self) -> None:
        for name in ("factor", "width", "steps", "batch_size", "learning_rate", "seeds"):
            check_positive(getattr(self, name), name)
        if len(self.size) != 2 or any(n % self.factor or n < 4 * self.factor for n in self.size):
            raise ValueError(f"size must be [H, W], each 4 or more times factor; got {self.size}")
        for projector in self.projectors:
            check_choice(projector, PROJECTORS, "each of projectors")

    def jobs(self) -> dict[str, tuple[Any, ...]]:
        return {f"{p}-{seed}": (p, seed) for p, seed in product(self.projectors, range(self.seeds))}

    def _draw(self, batch: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        fine = channel_flows(self.size, batch, generator)
        coarse = F.avg_pool2d(fine, self.factor)
        return coarse + self.noise * torch.randn(coarse.shape, generator=generator), fine

    def _network(self, projector: str, seed: int) -> nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.generator(seed).initial_seed())
            network = Upsampler(self.factor, self.width)
        if projector in ("none", "pixels"):
            return network if projector == "none" else LerayHead(network)
        spacing = channel_spacing(self.size)
        return LerayHead(network, spacing=spacing, boundary=BOUNDARY, derivative=projector)

    def _train(self, network: nn.Module, generator: torch.Generator) -> None:
        optimiser = torch.optim.Adam(network.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, self.learning_rate, self.steps)
        for _ in range(self.steps):
            coarse, fine = (x.to(self.device) for x in self._draw(self.batch_size, generator))
            optimiser.zero_grad()
            rmse(network(coarse), fine).mean().backward()
            optimiser.step()
            schedule.step()

    def _test_set(self) -> tuple[Tensor, Tensor]:
        return self._draw(64, torch.Generator().manual_seed(TEST_SEED))

    def _divergence(self, flow: Tensor, derivative: str) -> Tensor:
        spacing = channel_spacing(self.size)
        return divergence(flow, spacing=spacing, boundary=BOUNDARY, derivative=derivative)

    def _divergences(self, flow: Tensor) -> dict[str, float]:
        return {
            f"{kind} divergence": float(self._divergence(flow, kind).square().mean().sqrt())
            for kind in ("central", "spectral")
        }

    def run(self, *arguments: Any) -> Result:
        projector, seed = arguments
        network = self._network(projector, seed).to(self.device)
        with torch.inference_mode(False), torch.enable_grad():
            self._train(network, self.generator(seed))
        coarse, fine = self._test_set()
        with torch.no_grad():
            flow = network(coarse.to(self.device)).cpu()
        error = float(rmse(flow, fine).mean())
        return {
            "error": error,
            **self._divergences(flow),
            "flow": flow[:1].clone(),
        }

    def report(self, results: Results, out: Path) -> None:
        rows = [
            {"projector": projector, "seed": seed, **{name: result[name] for name in COLUMNS}}
            for (projector, seed), result in results.items()
        ]
        fine, table = self._test_set()[1], []
        for projector in self.projectors:
            columns = ([r[name] for r in rows if r["projector"] == projector] for name in COLUMNS)
            errors, *others = columns
            spread = statistics.stdev(errors) if self.seeds > 1 else 0.0
            means = [f"{statistics.mean(values):.2g}" for values in others]
            table.append([projector, f"{statistics.mean(errors):.5f} ± {spread:.5f}", *means])
        table.append(["true flow", "", *(f"{x:.2g}" for x in self._divergences(fine).values())])
        write_tables(out, rows, markdown(["projector", *COLUMNS], table))
        self._draw_errors({p: results[p, 0]["flow"] for p in self.projectors}, fine[:1], out)

    def _draw_errors(self, flows: dict[str, Tensor], truth: Tensor, out: Path) -> None:
        figure, axes = panels(3, len(flows), 3.4, 2.2)
        first = next(iter(flows.values()))
        limits = symmetric_limit(first - truth), symmetric_limit(self._divergence(first, "central"))
        for (name, flow), (along, across, source) in zip(flows.items(), axes.T, strict=True):
            pictures = (
                show(along, (flow - truth)[0, 0], f"{name}: error in u", limits[0]),
                show(across, (flow - truth)[0, 1], "error in v", limits[0]),
                show(source, self._divergence(flow, "central"), "central divergence", limits[1]),
            )
        for picture, row in zip(pictures, axes, strict=True):
            figure.colorbar(picture, ax=row, shrink=0.8)
        save(figure, out / "figure.png")
