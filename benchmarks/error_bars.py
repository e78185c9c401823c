"""What the error bars cover: python -m benchmarks.error_bars [--fit] [FOLDER ...]

With --fit it finds the constants of torchfbm/flow/uncertainty/constants.py again, on other seeds.
Folders hold pairs with a true flow, as for benchmarks.accuracy; they never take part in the fit.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch

import torchfbm
from torchfbm.data import particle_pair, turbulent_flow
from torchfbm.experiments.base import markdown
from torchfbm.flow.uncertainty.constants import FITTED, Constants
from torchfbm.flow.uncertainty.error_bars import ErrorBars

from .accuracy import truth_pairs
from .cases import groups
from .scores import Array, Pair, curl, slopes

Z, MISSED = 1.96, 0.05  # the intervals' half-width in standard deviations, and what they may miss
FACTORS = (2.5, 1.5, 1.5, 1.15)  # by which the search changes one constant at a time
LEAST_GAIN = 0.02  # of the score; a constant that matters less stays as it is
# The weight on the squared log of each case's missed share over AIM. That aim lies midway, in its
# log, between the 1% and the 10% that a single pair may miss.
COVERAGE_WEIGHT, AIM = 0.5, 0.032
GROSS_WEIGHT = 3000  # on the share of pixels that are measured, yet over 1 px and 3 std wrong
STEEPEST = 0.03  # of the pixels; misses there count again, or thin layers would go unheeded


class Case(NamedTuple):
    """A solved pair, with the sizes of its errors. They are NaN off the fluid."""

    bars: ErrorBars
    errors: dict[str, Array]  # by the name of their error bar
    steep: Array  # True on the pixels where the true flow changes fastest

    @classmethod
    def of(cls, solve: Callable[..., Any], *pair: Any) -> "Case":
        with patch("torchfbm.flow.readout.ErrorBars", wraps=ErrorBars) as made:
            error = solve(*pair[:2], uncertainty=True).flow.numpy() - pair[2]
        errors = {"std": np.abs(error), "vorticity_std": np.abs(curl(error))[None]}
        gradient = np.square(slopes(pair[2])).sum((0, 1))
        steep = gradient >= np.nanquantile(gradient, 1 - STEEPEST)
        return cls(ErrorBars(*made.call_args.args), errors, steep)

    def judge(self, name: str, constants: Constants) -> tuple[float, float, float]:
        """The shares of all errors and of the steep pixels' that are covered, and a log score.

        That score is the intervals' width, plus a price for each miss. Honest ones minimise it.
        """
        with torch.inference_mode():
            reach = Z * getattr(self.bars, name)(constants)[0].numpy()
        beyond = self.errors[name] - reach
        fluid = np.isfinite(beyond)
        covered = ((beyond[where] < 0).mean() for where in (fluid, fluid & self.steep))
        score = np.log(np.mean((reach + beyond.clip(0) / MISSED)[fluid]))
        gross = (self.errors[name] > np.maximum(3 * reach / Z, 1)).any(0)
        score += GROSS_WEIGHT * (gross & self.bars.measured[0, 0].numpy()).mean()
        return float(next(covered)), float(next(covered)), float(score)


def _ensembles(seed: int) -> list[tuple]:
    generator, found = torch.Generator().manual_seed(seed), []
    for hurst, density, noise in product((1.0, 2.0), (0.003, 0.02), (0.02, 0.1)):
        flow = turbulent_flow((128, 128), hurst, inner=12, generator=generator)
        options: dict[str, Any] = {"density": density, "noise": noise, "generator": generator}
        pairs = [particle_pair(flow, **options) for _ in range(20)]
        found.append((*(torch.cat([p[k][0] for p in pairs]) for k in (0, 1)), flow[0].numpy()))
    return found


def solved(seed: int, more: dict[str, list[Pair]]) -> dict[str, list[Case]]:
    pairs = groups(seed) | more
    found = {name: [Case.of(torchfbm.estimate, *p) for p in own] for name, own in pairs.items()}
    some = [pair for own in pairs.values() for pair in own][::3]
    for preset in ("fast", "best"):
        solve = partial(torchfbm.estimate, preset=preset)
        found[f"a third of these, {preset} preset"] = [Case.of(solve, *pair) for pair in some]
    return found | {
        "ensembles": [Case.of(torchfbm.estimate_ensemble, *p) for p in _ensembles(seed)]
    }


def _score(cases: list[Case], name: str, constants: Constants) -> float:
    covered, steep, scores = np.array([case.judge(name, constants) for case in cases]).T
    surprise, there = (np.log((1 - share).clip(1e-3) / AIM) for share in (covered, steep))
    return float((scores + COVERAGE_WEIGHT * (surprise**2 + there.clip(0) ** 2 / 2)).mean())


def _cases_of(constant: str, cases: list[Case]) -> list[Case]:
    """Those that a constant is fitted on."""
    if constant.startswith("spot"):
        return [case for case in cases if case.bars.reports]
    pooled = constant.startswith("ensemble")
    return [case for case in cases if (case.bars.optimum.pooled is not None) == pooled]


def fit(cases: list[Case], constants: Constants = FITTED) -> Constants:
    for factor, field in product(FACTORS, fields(constants)):
        bar = "vorticity_std" if "vorticity" in field.name else "std"
        score = partial(_score, _cases_of(field.name, cases), bar)
        best = score(constants)
        for step in (factor, 1 / factor):
            while True:
                value = float(f"{getattr(constants, field.name) * step:.2g}")
                trial = replace(constants, **{field.name: value})
                if (found := score(trial)) > best - LEAST_GAIN:
                    break
                best, constants = found, trial
    return constants


def _coverage(cases: list[Case], name: str, constants: Constants) -> str:
    covered = 100 * np.array([case.judge(name, constants)[0] for case in cases])
    return f"{covered.mean():.1f}% ({covered.min():.0f} to {covered.max():.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--fit", action="store_true", help="fit the constants first")
    args, constants = parser.parse_args(), FITTED
    warnings.simplefilter("ignore", torchfbm.FlowWarning)
    if args.fit:
        print(constants := fit([case for cases in solved(1, {}).values() for case in cases]))
    more = {folder.name: [*truth_pairs(folder).values()] for folder in args.folders}
    rows = [
        [group, str(len(cases)), *(_coverage(cases, name, constants) for name in cases[0].errors)]
        for group, cases in solved(0, more).items()
    ]
    print(markdown(["pairs", "number", "`std` covers", "`vorticity_std` covers"], rows))


if __name__ == "__main__":
    main()
