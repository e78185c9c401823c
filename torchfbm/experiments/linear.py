"""Section 5 of Ruiz-Medina, Angulo and Anh: two fractional integrations, inverted."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from .. import nn
from ..core.checks import check_positive
from ..core.precision import has_double
from ..inverse import linear_estimate
from ..ops.wavelets.transform import check_dyadic
from ..plot.canvas import panels, save, show, symmetric_limit
from .base import Experiment, Result, Results, write_tables

CASES = ("exact", "noisy", "partial")


@dataclass(frozen=True, kw_only=True)
class Linear(Experiment):
    """Example 1 sees an fBm through a Bessel potential of order `nu` + `rho`.

    Example 2 sees the rough field (I - Δ)^(`beta`/2) ε through a Riesz potential of order
    `integration`. `noise` is relative to the output's spread, and `observed` is the share of the
    pixels that the partial case keeps.
    """

    size: int = 64
    rho: float = 1.5
    nu: float = 0.5
    beta: float = 0.75
    integration: float = 0.5
    noise: float = 0.05
    observed: float = 0.5

    def __post_init__(self) -> None:
        check_dyadic((self.size,), "size")
        for name in ("rho", "noise", "observed"):
            check_positive(getattr(self, name), name)

    def jobs(self) -> dict[str, tuple[Any, ...]]:
        return {f"example{n}-{case}": (n, case) for n in (1, 2) for case in CASES}

    def run(self, *arguments: Any) -> Result:
        (example, case), generator = arguments, self.generator()
        operator: torch.nn.Module = nn.BesselPotential(self.nu + self.rho, periodic=True)
        prior = nn.RieszBesselPrior(self.rho, 0, periodic=True)
        if example == 2:
            operator = nn.RieszPotential(self.integration, periodic=True)
            prior = nn.RieszBesselPrior(0, -self.beta, periodic=True)
        truth = prior.sample(self.size, generator=generator, dtype=torch.float64)
        output = operator(truth)
        noise = 0.0 if case == "exact" else self.noise * float(output.std())
        output = output + noise * torch.randn(output.shape, generator=generator)
        if case == "partial":
            output[torch.rand(output.shape, generator=generator) > self.observed] = torch.nan
        given = output.to(self.device) if has_double(self.device) else output
        estimates = [
            linear_estimate(given, operator, prior, noise=noise, scale=scale).value.cpu()
            for scale in range(1, self.size.bit_length())
        ]
        errors = [float((estimate - truth).norm() / truth.norm()) for estimate in estimates]
        return {"truth": truth, "output": output, "estimates": estimates, "errors": errors}

    def report(self, results: Results, out: Path) -> None:
        rows = [
            {"example": n, "case": case, **{f"scale {s}": e for s, e in enumerate(r["errors"], 1)}}
            for (n, case), r in results.items()
        ]
        write_tables(out, rows)
        figure, axes = panels(2, 5, 3, 3)
        for example, row in enumerate(axes, 1):
            partial = results[example, "partial"]
            limit, finest = symmetric_limit(partial["truth"]), len(partial["estimates"])
            show(row[0], partial["truth"], f"example {example}: input", limit)
            show(
                row[1],
                partial["output"],
                "partial, noisy output",
                symmetric_limit(partial["output"]),
            )
            for panel, scale in zip(row[2:], (max(finest // 2, 1), finest), strict=False):
                show(panel, partial["estimates"][scale - 1], f"estimate to scale {scale}", limit)
            for case in CASES:
                row[4].plot(
                    range(1, finest + 1), results[example, case]["errors"], ".-", label=case
                )
            row[4].set(xlabel="scale", ylabel="relative error", ylim=(0, 1.05))
            row[4].legend(frameon=False)
        save(figure, out / "figure.png")
