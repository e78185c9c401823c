"""Section VI-A of Olhede, Ramírez and Schreier: how the measure of unidirectionality behaves."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..analysis.directionality import expected_shortfall, is_unidirectional, unidirectionality
from ..core.precision import CPU
from ..ops.grids.torus import Torus, vector_grid
from ..ops.spectral.wavenumbers import axis_wavenumbers
from ..plot.canvas import panels, save
from .base import Experiment, Result, Results, markdown, write_tables

KINDS = ("isotropic", "anisotropic", "unidirectional")
FREQUENCIES = (0.05, 0.1, 0.2, 0.3, 0.4)
FALSE_ALARMS = (0.15, 0.3, 0.5)
LOWEST = 0.05  # cycles a pixel
CHUNK = 100


def matern(frequency: Tensor) -> Tensor:
    """The paper's band-pass spectrum, up to a constant."""
    return (6 / (20 * math.pi) ** 2 + (frequency - 0.1) ** 2) ** -2.5


@dataclass(frozen=True, kw_only=True)
class Directionality(Experiment):
    """`draws` patches of `size`² pixels for each kind of field and each frequency."""

    size: int = 64
    draws: int = 2000

    def jobs(self) -> dict[str, tuple[Any, ...]]:
        return {**{kind: (kind,) for kind in KINDS}, **{f"wave{f}": (f,) for f in FREQUENCIES}}

    def _waves(self, frequencies: Tensor, amplitudes: Tensor, generator: torch.Generator) -> Tensor:
        """Sums of waves with random phases, which share one random direction in each patch."""
        angle = math.pi * torch.rand(CHUNK, 1, 1, generator=generator)
        phase = 2 * math.pi * torch.rand(CHUNK, 1, len(frequencies), generator=generator)
        steps = 2 * math.pi * torch.arange(self.size)[:, None] * frequencies
        rows = torch.polar(amplitudes.expand(CHUNK, self.size, -1), steps * angle.sin() + phase)
        return (rows @ torch.exp(1j * steps * angle.cos()).mT).real

    def _draw(self, kind: str | float, generator: torch.Generator) -> Tensor:
        if not isinstance(kind, str):
            return self._waves(torch.tensor([kind]), torch.ones(1), generator)
        if kind == "unidirectional":
            frequencies = torch.linspace(LOWEST, 0.5, 4 * self.size)
            rayleigh = torch.empty(CHUNK, 1, len(frequencies)).exponential_(generator=generator)
            return self._waves(frequencies, (matern(frequencies) * rayleigh).sqrt(), generator)
        n, tilt = 3 * self.size, 0.85 * (kind == "anisotropic")
        x, y = vector_grid(axis_wavenumbers(Torus.of((n, n)), torch.float32, CPU)) / (2 * math.pi)
        spectrum = matern(((x * x + 2 * tilt * x * y + y * y) / math.sqrt(1 - tilt**2)).sqrt())
        noise = torch.fft.rfft2(torch.randn(CHUNK, n, n, generator=generator))
        return torch.fft.irfft2(noise * spectrum.sqrt(), (n, n))[:, : self.size, : self.size]

    def run(self, *arguments: Any) -> Result:
        generator, measures = self.generator(), []
        rates = [rate for rate in FALSE_ALARMS if rate > expected_shortfall(LOWEST, self.size)]
        accepted = dict.fromkeys(rates, 0)
        for _ in range(-(-self.draws // CHUNK)):
            fields = self._draw(arguments[0], generator)
            measures.append(unidirectionality(fields, periodic=True).measure)
            for rate in rates:
                accepted[rate] += int(is_unidirectional(fields, LOWEST, rate).sum())
        measure = torch.cat(measures)
        return {
            "measure": measure,
            "rejected": {r: 1 - n / len(measure) for r, n in accepted.items()},
        }

    def report(self, results: Results, out: Path) -> None:
        fields, waves = [], []
        for kind in KINDS:
            measure, rejected = results[kind,]["measure"], results[kind,]["rejected"]
            low, high = measure.quantile(torch.tensor([0.005, 0.995])).tolist()
            row = {"field": kind, "mean": float(measure.mean()), "0.5%": low, "99.5%": high}
            fields.append(row | {f"rejected at {rate}": share for rate, share in rejected.items()})
        for f in FREQUENCIES:
            mean = float(results[f,]["measure"].mean())
            waves.append(
                {
                    "field": f"wave of {f}",
                    "mean": mean,
                    "theorem 3": 1 - expected_shortfall(f, self.size),
                }
            )
        text = "\n".join(
            markdown(list(t[0]), [list(r.values()) for r in t]) for t in (fields, waves)
        )
        write_tables(out, fields + waves, text)
        figure, ((left, right),) = panels(1, 2, 4.6, 3.4)
        for kind in KINDS:
            left.hist(
                results[kind,]["measure"].numpy(), 100, range=(0, 1), density=True, label=kind
            )
        left.set(xlabel="measure", ylabel="density")
        grid = torch.linspace(0.04, 0.45, 100).tolist()
        right.plot(
            grid, [1 - expected_shortfall(f, self.size) for f in grid], "k", label="theorem 3"
        )
        right.plot(FREQUENCIES, [wave["mean"] for wave in waves], "C3o", label="simulated")
        right.set(xlabel="frequency of a plane wave (cycles/px)", ylabel="mean measure")
        for panel in (left, right):
            panel.legend(frameon=False)
        save(figure, out / "figure.png")
