"""Section 5 of Wacker and Knabner: permeability from 49 pressure readings."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import nn
from ..inverse import EllipticSolver, estimate_permeability, observe
from ..ops.grid import pixel_grid
from ..ops.wavelets import check_dyadic
from ..plot.canvas import panels, save
from .base import Experiment, Result, Results, timed, write_tables

PRIORS = ("gaussian-wavelet", "sparse-besov", "trigonometric")
SOLVER = EllipticSolver({"x0": 0.0})


def ground_truth(size: int) -> tuple[Tensor, Tensor]:
    """The paper's log-permeability and source, each (1, 1, size, size)."""
    x, y = (pixel_grid((size, size), torch.float64, torch.device("cpu")) + 0.5) / size
    radius = torch.hypot(x - 1, y)
    arc = (x <= 0.85) & (radius > 0.55) & (radius < 0.65)
    wall = (x > 0.4375) & (x < 0.5) & (y > 0.625)
    u = math.log(10) * (0.5 * torch.sin(4 * x) - 2 * arc - 4 * wall)
    wells = ((0.6, 0.85, -2000), (0.2, 0.75, 2000), (0.8, 0.2, -2000))
    source = sum(rate * (torch.hypot(x - a, y - b) < 0.1) for a, b, rate in wells)
    return u[None, None], torch.as_tensor(source).double()[None, None]


@dataclass(frozen=True, kw_only=True)
class Elliptic(Experiment):
    """The priors have about `resolution`² coefficients, on a grid of `size`² cells."""

    size: int = 128
    resolution: int = 32
    noise: float = 1.0
    max_iterations: int = 300

    def __post_init__(self) -> None:
        check_dyadic((self.size, self.resolution), "(size, resolution)")
        if not 2 <= self.resolution < self.size:
            raise ValueError(f"resolution must be from 2 to below size, got {self.resolution}")

    def jobs(self) -> dict[str, tuple[Any, ...]]:
        return {name: (name,) for name in PRIORS}

    def _prior(self, name: str) -> nn.BesovPrior | nn.TrigonometricPrior:
        if name == "trigonometric":
            return nn.TrigonometricPrior(0.5, 2.0, self.resolution // 2)
        return nn.BesovPrior(1.5, 2) if name == "gaussian-wavelet" else nn.BesovPrior(0.5, 1)

    def _compare_gradients(
        self, prior: nn.BesovPrior | nn.TrigonometricPrior, sensitivity: Tensor
    ) -> Result:
        """The paper's method 1, an inner product for each basis function, against its method 2."""
        side = self.resolution + isinstance(prior, nn.TrigonometricPrior)
        size, unit = (
            (self.size, self.size),
            torch.eye(side * side).double().reshape(-1, 1, side, side),
        )
        basis = torch.cat([prior.synthesize(part, size) for part in unit.split(64)])
        leaf = torch.zeros_like(unit[:1], requires_grad=True)
        with torch.enable_grad():
            field = prior.synthesize(leaf, size)

        def one_by_one() -> Tensor:
            return torch.stack([torch.vdot(f.flatten(), sensitivity.flatten()) for f in basis])

        def by_transform() -> Tensor:
            return torch.autograd.grad(field, leaf, sensitivity, retain_graph=True)[0].flatten()

        slow, fast = (min(timed(f)[1] for _ in range(5)) for f in (one_by_one, by_transform))
        return {
            "projections (ms)": 1e3 * slow,
            "transform (ms)": 1e3 * fast,
            "their difference": float((one_by_one() - by_transform()).norm() / one_by_one().norm()),
        }

    def run(self, *arguments: Any) -> Result:
        prior, (truth, source) = self._prior(arguments[0]), ground_truth(self.size)
        points = torch.cartesian_prod(*[torch.linspace(0.05, 0.95, 7).double()] * 2)
        readings = observe(SOLVER(truth, source), points)[0]
        readings += self.noise * torch.randn(len(points), generator=self.generator())
        options: dict[str, Any] = {
            "resolution": self.resolution,
            "max_iterations": self.max_iterations,
        }
        solution, seconds = timed(
            estimate_permeability,
            readings,
            points,
            source,
            SOLVER,
            prior,
            noise=self.noise,
            **options,
        )
        u = solution.value

        def misfit(u: Tensor) -> Tensor:
            return ((observe(SOLVER(u, source), points) - readings) / self.noise).square().sum() / 2

        (value, sensitivity), solves = timed(torch.autograd.functional.vjp, misfit, u)
        row = {
            "prior": arguments[0],
            "converged": bool(solution.converged),
            "iterations": solution.iterations,
            "seconds": seconds,
            "misfit": float(value),
            "energy": float(prior(u)),
            "non-zero": int((prior.analyze(u).abs() > 1e-9).sum()),
            "RMS error": float((u - truth).square().mean().sqrt()),
            "two solves (ms)": 1e3 * solves,
            **self._compare_gradients(prior, sensitivity),
        }
        return {"row": row, "field": u}

    def report(self, results: Results, out: Path) -> None:
        write_tables(out, [result["row"] for result in results.values()])
        fields = {
            "truth": ground_truth(self.size)[0],
            **{k[0]: r["field"] for k, r in results.items()},
        }
        figure, axes = panels(1, len(fields), 3.4, 3.4)
        for panel, (name, u) in zip(axes[0], fields.items(), strict=True):
            picture = panel.imshow(
                u[0, 0].numpy() / math.log(10),
                origin="lower",
                extent=(0, 1, 0, 1),
                vmin=-4,
                vmax=1.5,
            )
            panel.set(title=name, xlabel="x", ylabel="y")
        figure.colorbar(picture, ax=axes, label="log₁₀ permeability", shrink=0.8)
        save(figure, out / "figure.png")
