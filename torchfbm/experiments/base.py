"""What an experiment provides, and the tools that they share."""

import csv
import importlib.util
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import torch

from ..io.files import whole_file

Result = dict[str, Any]
Results = dict[tuple[Any, ...], Result]
T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Experiment(ABC):
    """The fields are the keys of its config."""

    outputs: ClassVar[tuple[str, ...]] = ("results.csv", "table.md", "figure.png")

    seed: int = 0
    device: str = "cpu"  # for torchfbm's solves; inputs are drawn, and peers run, on the CPU

    def generator(self, offset: int = 0) -> torch.Generator:
        return torch.Generator().manual_seed(1000 * self.seed + offset)

    @abstractmethod
    def jobs(self) -> dict[str, tuple[Any, ...]]:
        """Each job's file name, and its arguments to `run`."""

    @abstractmethod
    def run(self, *arguments: Any) -> Result:
        """One job's numbers and tensors."""

    @abstractmethod
    def report(self, results: Results, out: Path) -> None:
        """Write `outputs`, given each job's result by its arguments."""


def need_scikit_image() -> None:
    if importlib.util.find_spec("skimage") is None:
        raise ValueError("this experiment's peers need scikit-image; run pip install '.[bench]'")


def timed(function: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


def bracket_minimum(error: Callable[[float], float], guess: float, factor: float = 2.5) -> float:
    """The positive x of least error: walk by `factor` until bracketed, then try a parabola."""
    errors: dict[float, float] = {}

    def at(step: float) -> float:
        if step not in errors:
            errors[step] = error(guess * factor**step)
        return errors[step]

    best = 0
    while (lower := min((best, best - 1, best + 1), key=at)) != best:
        best = lower
        if abs(best) > 20:
            raise ValueError(f"the error keeps falling beyond {guess * factor**best:.3g}")
    left, middle, right = at(best - 1), at(best), at(best + 1)
    if (bend := left - 2 * middle + right) > 0:
        at(best + (left - right) / (2 * bend))
    return guess * factor ** min(errors, key=errors.__getitem__)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return str(value)


def markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a name that starts like a formula, unless a quote comes first."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _header(rows: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    options: dict[str, Any] = {"newline": "", "encoding": "utf-8", "errors": "backslashreplace"}
    with whole_file(path) as partial, partial.open("w", **options) as file:
        writer = csv.DictWriter(file, _header(rows))
        writer.writeheader()
        writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)


def write_tables(out: Path, rows: Sequence[dict[str, Any]], text: str | None = None) -> None:
    """results.csv from `rows`, and table.md from `text` or else from the same rows."""
    write_csv(out / "results.csv", rows)
    header = _header(rows)
    text = text or markdown(header, [[row.get(key, "") for key in header] for row in rows])
    with whole_file(out / "table.md") as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
