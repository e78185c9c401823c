"""The main paper's table and figures."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from ..analysis import radial_spectrum, vorticity
from ..data import Pair
from ..plot.canvas import panels, save, show, symmetric_limit
from .base import Results, markdown, write_tables

FIGURES = ("fields.png", "spectra.png", "vorticity.png", "sensitivity.png")
SCORES = ("rmse", "mbae", "sae")

# Figure 3 of the paper: RMSE / MBAE / SAE of methods A to E.
PUBLISHED = {
    0.01: "2.03/37.67/10.12 2.09/38.59/12.95 1.69/30.23/2.34 1.96/34.46/1.88 1.96/35.73/2.08",
    0.33: "1.50/19.60/5.08 1.55/20.44/11.55 1.15/15.18/3.20 1.35/17.41/1.01 1.36/17.52/1.11",
    0.5: "1.19/12.71/4.04 1.25/13.55/11.10 0.88/9.52/3.17 1.14/12.31/1.40 1.11/11.98/1.31",
    0.67: "0.89/7.77/4.16 0.93/8.37/10.67 0.68/6.08/10.16 0.87/7.55/0.84 0.85/7.51/1.00",
    1.0: "0.46/3.40/3.25 0.45/3.38/9.87 0.41/3.21/9.18 0.44/3.27/2.28 0.43/3.24/2.23",
}


def _table(results: Results, hursts: list[float], methods: list[str]) -> str:
    rows = []
    for hurst in hursts:
        ours = [results[hurst, method] for method in methods]
        cells = [
            "{rmse:.3f}/{mbae:.2f}/{sae:.2f}".format(**r) + ("" if r["converged"] else " (!)")
            for r in ours
        ]
        rows.append([f"{hurst:.2f}", "here", *cells])
        published = dict(zip("ABCDE", PUBLISHED.get(round(hurst, 2), "").split(), strict=False))
        if published:
            rows.append(["", "paper", *(published.get(method, "") for method in methods)])
    timings = [
        [f"{hurst:.2f}", *(f"{1e3 * results[hurst, m]['gradient_seconds']:.1f}" for m in timed)]
        for hurst in hursts
        if (timed := [method for method in methods if method in "ABCDE"])
    ]
    return (
        "RMSE (px) / MBAE (degrees) / SAE. (!) marks a solve that did not converge.\n\n"
        + markdown(["H", "", *methods], rows)
        + "\nMilliseconds per gradient.\n\n"
        + markdown(["H", *(method for method in methods if method in "ABCDE")], timings)
    )


def _fields(pairs: dict[float, Pair]) -> Figure:
    figure, axes = panels(4, len(pairs), 2.6, 2.7)
    for column, (hurst, pair) in zip(axes.T, pairs.items(), strict=True):
        curl = vorticity(pair.flow, periodic=True)
        show(column[0], pair.flow[0, 0], f"u, H = {hurst:.2g}", symmetric_limit(pair.flow))
        show(column[1], pair.flow[0, 1], "v", symmetric_limit(pair.flow))
        show(column[2], curl, "vorticity", symmetric_limit(curl))
        show(column[3], pair.frame0, "first frame")
    return figure


def _spectra(results: Results, pairs: dict[float, Pair], methods: list[str]) -> Figure:
    figure, axes = panels(1, len(pairs), 3.8, 3.8)
    for panel, (hurst, pair) in zip(axes[0], pairs.items(), strict=True):
        flows = torch.cat([pair.flow, *(results[hurst, method]["flow"] for method in methods)])
        k, (true, *estimated) = (
            x.unbind() if x.ndim > 1 else x for x in radial_spectrum(flows, True)
        )
        panel.loglog(k, true, "k", linewidth=2.5, label="truth")
        for method, spectrum in zip(methods, estimated, strict=True):
            panel.loglog(k, spectrum, linewidth=1, label=method)
        panel.set(title=f"H = {hurst:.2g}", xlabel="k (rad/px)", ylabel="E(k) (px³)")
        panel.set_ylim(float(true.min()) / 1e4, float(true.max()) * 3)
    axes[0, 0].legend(frameon=False, fontsize="small", loc="lower left")
    return figure


def _vorticity(results: Results, pairs: dict[float, Pair], methods: list[str]) -> Figure:
    figure, axes = panels(len(pairs), len(methods) + 1, 2.1, 2.3)
    for row, (hurst, pair) in zip(axes, pairs.items(), strict=True):
        curl = vorticity(pair.flow, periodic=True)
        limit = symmetric_limit(curl) / 2
        show(row[0], curl, f"truth, H = {hurst:.2g}", limit)
        for panel, method in zip(row[1:], methods, strict=True):
            show(panel, vorticity(results[hurst, method]["flow"], periodic=True), method, limit)
    return figure


def _sensitivity(results: Results, hursts: list[float], methods: list[str]) -> Figure:
    figure, axes = panels(len(SCORES), len(hursts), 3.4, 2.6)
    for column, hurst in zip(axes.T, hursts, strict=True):
        for panel, score in zip(column, SCORES, strict=True):
            for method in (method for method in methods if method in "ABCDE"):
                trials = results[hurst, method]["trials"]
                points = [[trial[key] for trial in trials] for key in ("weight", score)]
                panel.plot(*points, ".-", label=method)
            panel.set(xscale="log", ylabel=score.upper())
            panel.tick_params("x", which="minor", labelbottom=False)
        column[0].set_title(f"H = {hurst:.2g}")
        column[-1].set_xlabel("weight")
    if axes[0, 0].lines:
        axes[0, 0].legend(frameon=False, fontsize="small")
    return figure


def write(results: Results, pairs: dict[float, Pair], out: Path) -> None:
    hursts, methods = list(pairs), list(dict.fromkeys(method for _, method in results))
    rows = [
        {"hurst": hurst, "method": method, **{k: result[k] for k in ("weight", *SCORES, "seconds")}}
        for (hurst, method), result in results.items()
    ]
    write_tables(out, rows, _table(results, hursts, methods))
    figures = (
        _fields(pairs),
        _spectra(results, pairs, methods),
        _vorticity(results, pairs, methods),
        _sensitivity(results, hursts, methods),
    )
    for name, figure in zip(FIGURES, figures, strict=True):
        save(figure, out / name)
