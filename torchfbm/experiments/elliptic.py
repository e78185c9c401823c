"""Section 5 of Wacker and Knabner: permeability from 49 pressure readings."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.interpolate import RegularGridInterpolator
from torch import Tensor

from .. import nn
from ..inverse import EllipticSolver, estimate_permeability, observe
from ..ops.grids.torus import pixel_grid
from ..ops.wavelets.transform import check_dyadic
from ..plot.canvas import panels, save
from .base import Experiment, Result, Results, markdown, timed, write_tables

PRIORS = ("gaussian-wavelet", "sparse-besov", "trigonometric")
SOLVER = EllipticSolver({"x0": 0.0})
STATIONS = torch.linspace(0.05, 0.95, 7).double()  # of the readings, along x and along y
POINTS = torch.cartesian_prod(STATIONS, STATIONS)
STEP = 1e-6  # of the finite differences, in coefficients: round-off and curvature both stay small

ERRORS = ("misfit", "RMS error", "pressure error", "error under rain")
COSTS = (
    "converged",
    "iterations",
    "seconds",
    "energy",
    "non-zero",
    "two solves (ms)",
    "projections (ms)",
    "transform (ms)",
    "gap to finite differences",
)

Prior = nn.BesovPrior | nn.TrigonometricPrior


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def _least_ms(work: Callable[[], object]) -> float:
    return 1e3 * min(timed(work)[1] for _ in range(5))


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


class Survey:
    """The paper's noisy readings of the true pressure, and how well a field explains them."""

    def __init__(self, size: int, noise: float, generator: torch.Generator) -> None:
        (self.truth, self.source), self.noise = ground_truth(size), noise
        self.pressure = SOLVER(self.truth, self.source)
        errors = noise * torch.randn(len(POINTS), generator=generator)
        self.readings = observe(self.pressure, POINTS)[0] + errors

    def predict(self, u: Tensor) -> Tensor:
        return observe(SOLVER(u, self.source), POINTS)[0]

    def misfit(self, u: Tensor) -> Tensor:
        return ((self.predict(u) - self.readings) / self.noise).square().sum() / 2

    def errors(self, u: Tensor) -> Result:
        """Of u itself, of its pressure in every cell, and of that under a uniform source."""
        rain = SOLVER(self.truth, 1.0)
        return {
            "misfit": float(self.misfit(u)),
            "RMS error": _rms(u - self.truth),
            "pressure error": _rms(SOLVER(u, self.source) - self.pressure),
            "error under rain": _rms(SOLVER(u, 1.0) - rain) / _rms(rain),
        }

    def baselines(self) -> dict[str, Result]:
        """What one gets without a prior: no field, a uniform one, or a pressure map alone."""
        zero = torch.zeros_like(self.truth)
        unit = self.predict(zero)  # a uniform u divides the pressure by exp(u)
        factor = unit @ self.readings / (unit @ unit)
        level = -factor.clamp_min(1e-6).log()  # heavy noise can ask for a negative factor
        table = self.readings.view(len(STATIONS), -1).numpy()
        between = RegularGridInterpolator([STATIONS.numpy()] * 2, table, "linear", False, None)
        centres = (np.arange(zero.shape[-1]) + 0.5) / zero.shape[-1]
        pressure = torch.from_numpy(between(tuple(np.meshgrid(centres, centres))))
        return {
            "none: u = 0": self.errors(zero),
            "none: the best uniform u": self.errors(zero + level),
            "none: interpolated readings": {"pressure error": _rms(pressure - self.pressure)},
        }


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

    def _prior(self, name: str) -> Prior:
        if name == "trigonometric":
            return nn.TrigonometricPrior(0.5, 2.0, self.resolution // 2)
        return nn.BesovPrior(1.5, 2) if name == "gaussian-wavelet" else nn.BesovPrior(0.5, 1)

    def _side(self, prior: Prior) -> int:
        return self.resolution + isinstance(prior, nn.TrigonometricPrior)

    def _gap_to_differences(self, prior: Prior, survey: Survey) -> float:
        """The misfit's adjoint gradient at u = 0 against central differences, on a random line."""
        shape = (1, 1, self._side(prior), self._side(prior))
        step = STEP * torch.randn(shape, generator=self.generator(1), dtype=torch.float64)

        def misfit(change: Tensor) -> Tensor:
            return survey.misfit(prior.synthesize(change, (self.size, self.size)))

        gradient = torch.autograd.functional.vjp(misfit, 0 * step)[1]
        return abs(float(2 * (gradient * step).sum() / (misfit(step) - misfit(-step))) - 1)

    def _time_gradients(self, prior: Prior, sensitivity: Tensor) -> Result:
        """The paper's method 1, an inner product for each basis function, against its method 2."""
        side = self._side(prior)
        size, unit = (
            (self.size, self.size),
            torch.eye(side * side).double().reshape(-1, 1, side, side),
        )
        basis = torch.cat([prior.synthesize(part, size) for part in unit.split(64)])
        leaf = torch.zeros_like(unit[:1], requires_grad=True)
        with torch.enable_grad():
            field = prior.synthesize(leaf, size)

        def by_projection() -> Tensor:
            return basis.flatten(1) @ sensitivity.flatten()

        def by_transform() -> Tensor:
            return torch.autograd.grad(field, leaf, sensitivity, retain_graph=True)[0].flatten()

        return {
            "projections (ms)": _least_ms(by_projection),
            "transform (ms)": _least_ms(by_transform),
        }

    def run(self, *arguments: Any) -> Result:
        prior, survey = self._prior(arguments[0]), Survey(self.size, self.noise, self.generator())
        options: dict[str, Any] = {
            "resolution": self.resolution,
            "max_iterations": self.max_iterations,
        }
        solution, seconds = timed(
            estimate_permeability,
            survey.readings,
            POINTS,
            survey.source,
            SOLVER,
            prior,
            noise=self.noise,
            **options,
        )
        u = solution.value
        solves = partial(torch.autograd.functional.vjp, survey.misfit, u)
        row = {
            "prior": arguments[0],
            "converged": bool(solution.converged),
            "iterations": solution.iterations,
            "seconds": seconds,
            "energy": float(prior(u)),
            "non-zero": int((prior.analyze(u).abs() > 1e-9).sum()),
            "two solves (ms)": _least_ms(solves),
            **self._time_gradients(prior, solves()[1]),
        }
        return {"row": row, "field": u}

    def report(self, results: Results, out: Path) -> None:
        survey, rows = Survey(self.size, self.noise, self.generator()), {}
        fields = {name: result["field"] for (name,), result in results.items()}
        for name, u in fields.items():
            gap = self._gap_to_differences(self._prior(name), survey)
            rows[name] = (
                results[name,]["row"] | survey.errors(u) | {"gap to finite differences": gap}
            )
        rows |= survey.baselines()

        def cells(names: Iterable[str], keys: Sequence[str]) -> list[list[Any]]:
            return [[name, *(rows[name].get(key, "") for key in keys)] for name in names]

        parts = (rows, ERRORS), (fields, COSTS)
        text = "\n".join(markdown(["prior", *keys], cells(names, keys)) for names, keys in parts)
        header = ("prior", *ERRORS, *COSTS)
        lines = [dict(zip(header, line, strict=True)) for line in cells(rows, header[1:])]
        write_tables(out, lines, text)
        fields = {"truth": survey.truth, **fields}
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
