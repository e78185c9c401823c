"""The tables and the figure of a benchmark."""

import math
import re
import statistics
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...plot.canvas import panels, plain, save
from ..base import markdown, write_csv, write_tables
from .cases import Case
from .scoring import ERRORS

OUTPUTS = ("results.csv", "pairs.csv", "table.md", "figure.png")
OVERALL = "all pairs"
LEAST_ERROR = 1e-4  # pixels; where the figure's logarithmic axis ends
MOST_DRAWN = 40  # classes; of more, the figure has those with the most pairs


class Row(NamedTuple):
    """`score` has the errors; or the `fault` of the pair's files, or the method's `failure`."""

    case: Case
    method: str
    noise: float
    score: dict[str, Any]

    @property
    def problem(self) -> str | None:
        if "fault" in self.score:
            return f"{self.case.name}: skipped; {self.score['fault']}"
        if "failure" in self.score:
            return f"{self.case.name}: {self.method} failed; {self.score['failure']}"
        return None


def _summary(rows: list[Row]) -> dict[str, Any]:
    """A failure leaves the errors empty, or a method would gain by failing on the hard pairs."""
    scores = [row.score for row in rows if not row.problem]
    whole = len(scores) == len(rows)
    return {
        "pairs": len(rows),
        "failed": len(rows) - len(scores),
        **{name: statistics.fmean(s[name] for s in scores) if whole else "" for name in ERRORS},
        "seconds": statistics.median(s["seconds"] for s in scores) if scores else "",
    }


def _literal(text: str) -> str:
    """A user's text, kept from being read as Markdown or HTML. Inner underscores are safe."""
    text = re.sub(r"[\\`*|<>\[\]&$~#!]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return " ".join(text.split())


class _Summaries(NamedTuple):
    """By noise, method and class. The class None is all pairs."""

    of: dict[tuple[float, str, str | None], dict[str, Any]]
    noises: list[float]
    methods: list[str]
    kinds: list[str]

    def count(self, kind: str | None) -> int:
        return self.of[self.noises[0], self.methods[0], kind]["pairs"]


def _table(found: _Summaries, noise: float) -> str:
    def cells(kind: str | None, key: str, form: str) -> list[str]:
        each = [found.of[noise, method, kind] for method in found.methods]
        return [f"failed on {s['failed']}" if s[key] == "" else format(s[key], form) for s in each]

    lines = [
        [OVERALL if kind is None else _literal(kind), found.count(kind), *cells(kind, "epe", ".4f")]
        for kind in (*found.kinds, None)
    ]
    lines.append(["seconds a pair", "", *cells(None, "seconds", ".3g")])
    added = f", with {100 * noise:g}% noise" if noise else ""
    header = ["class", "pairs", *map(_literal, found.methods)]
    return f"Mean end-point error in pixels{added}:\n\n{markdown(header, lines)}"


def _draw(found: _Summaries, path: Path) -> None:
    most = set(sorted(found.kinds, key=found.count, reverse=True)[:MOST_DRAWN])
    kinds = [*(kind for kind in found.kinds if kind in most), None]
    figure, axes = panels(len(found.noises), 2, 6.0, max(3.2, 1.2 + 0.3 * len(kinds)))
    shifts = np.linspace(-0.3, 0.3, len(found.methods) + 2)[1:-1]
    for noise, (by_class, by_time) in zip(found.noises, axes, strict=True):
        for index, (method, shift) in enumerate(zip(found.methods, shifts, strict=True)):
            each = [found.of[noise, method, kind] for kind in kinds]
            errors = [math.nan if s["failed"] else max(s["epe"], LEAST_ERROR) for s in each]
            style = {"marker": "osD^v"[index % 5], "color": f"C{index}", "linestyle": ""}
            by_class.plot(errors, np.arange(len(kinds)) + shift, **style)
            by_time.plot(each[-1]["seconds"] or math.nan, errors[-1], **style)
        labels = [OVERALL if kind is None else plain(kind[-40:]) for kind in kinds]
        by_class.set(yticks=range(len(kinds)), yticklabels=labels, ylim=(len(kinds) - 0.5, -0.5))
        by_class.set(xlabel="end-point error (px)", title=f"{100 * noise:g}% noise added")
        by_time.set(xlabel="seconds a pair", ylabel="end-point error (px)", title=OVERALL)
        failed = [bool(found.of[noise, method, None]["failed"]) for method in found.methods]
        names = zip(found.methods, failed, strict=True)
        by_time.legend(by_time.lines, [plain(n[-40:]) + " (failed on some)" * f for n, f in names])
        if not all(failed):
            by_class.set(xscale="log")
            by_time.set(xscale="log", yscale="log")
        for panel in (by_class, by_time):
            panel.grid(alpha=0.3)
    save(figure, path)


def report(rows: list[Row], notes: list[str], out: Path) -> str:
    """Write the `OUTPUTS`, and return the tables. The `notes` say what was left out."""
    unread = {row.case for row in rows if "fault" in row.score}
    rows = [row for row in rows if row.case not in unread]
    groups = defaultdict(list)
    for row in rows:
        for kind in (row.case.kind, None):
            groups[row.noise, row.method, kind].append(row)
    noises, methods, kinds = (list(dict.fromkeys(part)) for part in zip(*groups, strict=True))
    summaries = {key: _summary(group) for key, group in groups.items()}
    found = _Summaries(summaries, noises, methods, [kind for kind in kinds if kind is not None])
    columns = (*ERRORS, "seconds", "vectors", "failure")
    write_csv(
        out / "pairs.csv",
        [
            {"pair": case.name, "class": case.kind, "method": method, "noise": noise}
            | {name: score.get(name, "") for name in columns}
            for case, method, noise, score in rows
        ],
    )
    tables = "\n".join(_table(found, noise) for noise in noises)
    left_out = "\nLeft out:\n\n" * bool(notes) + "".join(f"- {_literal(n)}\n" for n in notes)
    classes = [
        {"class": kind, "method": method, "noise": noise, **summary}
        for (noise, method, kind), summary in summaries.items()
        if kind is not None
    ]
    write_tables(out, classes, tables + left_out)
    _draw(found, out / "figure.png")
    return tables
