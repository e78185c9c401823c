"""The figure of `torchfbm check`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from scipy.ndimage import gaussian_filter

from ..flow.quality.halves import AGREED, Check
from ..io import FlowField
from ..io.flo import as_array
from .canvas import PANEL, panels, symmetric_limit
from .maps import draw_map

WINDOW = 32  # pixels a side, in which PIV's users count particles
BINS = 20


def _plain_ticks(axis: Any) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def _draw_correlation(axes: Axes, found: Check) -> None:
    wavelengths, (low, median, high) = as_array(found.wavelengths), as_array(found.correlation)
    axes.fill_between(wavelengths, low, high, color="0.85", label="half of the places")
    axes.semilogx(wavelengths, median, "k.-", label="median")
    axes.axhline(AGREED, color="0.5", linewidth=0.8)
    axes.axvline(
        found.stated, color="C3", linestyle=":", label=f"resolution, {found.stated:.0f} px"
    )
    axes.set(xlabel="wavelength (px)", ylabel="correlation of the vorticity", ylim=(-0.3, 1.03))
    axes.set_title("Agreement of the halves", loc="left")
    axes.legend(frameon=False)
    _plain_ticks(axes.xaxis)


def _draw_locking(axes: Axes, field: FlowField, found: Check) -> None:
    for name, part in zip("uv", field.flow[:, field.evidence], strict=True):
        fractions = part - np.rint(part)
        axes.hist(fractions, BINS, range=(-0.5, 0.5), density=True, histtype="step", label=name)
    axes.set(xlabel="displacement less its nearest whole pixel", ylabel="density")
    axes.set_title(f"Peak locking: a bias of {found.locking:.3f} px", loc="left")
    axes.legend(frameon=False)


def draw_check(field: FlowField, found: Check) -> Figure:
    """`field` holds the estimate of `found`."""
    height, width = field.flow.shape[1:]
    figure, grid = panels(3, 3, PANEL + 1, 0.9 + 3.7 * min(max(height / width, 0.5), 1.5))

    def draw(axes: Axes, values: Any, title: str, label: str, **colours: Any) -> None:
        shown = np.where(field.evidence, as_array(values), np.nan)
        draw_map(axes, field, shown, title, label, **colours)

    whole = field.variables(guesses=False)["vorticity"][0]
    top, titles = symmetric_limit(whole), ("all particles", "one half", "the other half")
    for axes, values, title in zip(grid[0], (whole, *found.vorticities), titles, strict=True):
        draw(axes, values, f"Vorticity, {title}", "1/frame", cmap="RdBu_r", vmin=-top, vmax=top)
    lengths = {"cmap": "viridis", "norm": LogNorm(found.stated / 3, 3 * found.stated)}
    draw(grid[1, 0], field.resolution, "Stated resolution", "wavelength (px)", **lengths)
    draw(grid[1, 1], found.agreement, "The halves agree down to", "wavelength (px)", **lengths)
    for axes in grid[1, :2]:
        _plain_ticks(axes.child_axes[0].yaxis)
    _draw_correlation(grid[1, 2], found)
    peaks, area = (
        gaussian_filter(x.astype(np.float32), WINDOW / 2)
        for x in (as_array(found.peaks), field.evidence)
    )
    title = f"Seeding, with particles of {found.diameter:.1f} px"
    label = f"particles in {WINDOW} × {WINDOW} px"
    draw(grid[2, 0], WINDOW**2 * peaks / np.maximum(area, 1e-3), title, label, vmin=0)
    _draw_locking(grid[2, 1], field, found)
    grid[2, 2].remove()
    return figure
