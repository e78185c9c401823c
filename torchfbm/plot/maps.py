"""Panels that show a field over the frame. What is not known is left grey."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from ..io import FlowField
from .canvas import plain, with_unit

ARROWS = 30  # along the longer side
SPEED = ListedColormap(colormaps["YlGn"](np.linspace(0, 0.65, 256)))  # light enough for arrows
UNKNOWN = "0.6"  # a grey that none of the colour maps holds


def draw_map(
    axes: Axes, field: FlowField, values: np.ndarray, title: str, label: str, **colours: Any
) -> None:
    """`values` on the field's axes, with a colour bar if there is a `label` for it."""
    length, (x, y) = field.calibration.length, field.coordinates()
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    xlabel, ylabel = (plain(with_unit(axis, length)) for axis in field.axes)
    axes.set(xlabel=xlabel, ylabel=ylabel, facecolor=UNKNOWN)
    axes.set_title(title, loc="left")
    axes.locator_params(nbins=5)
    extent = x[0] - dx, x[-1] + dx, y[-1] + dy, y[0] - dy
    picture = axes.imshow(values, extent=extent, interpolation_stage="rgba", **colours)
    if dy > 0 and field.calibration.y_axis != "down":  # the first row is the lowest
        axes.invert_yaxis()
    if label:
        axes.figure.colorbar(picture, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=plain(label))


def mark_spurious(axes: Axes, field: FlowField) -> None:
    """A cross on each given vector that was left out, if the result knows where they were."""
    inputs = field.inputs
    if {"x", "y", "spurious"} <= inputs.keys():
        x, y = (inputs[axis][inputs["spurious"]] for axis in "xy")
        axes.plot(x, y, "C3x", markersize=5, scalex=False, scaley=False)


def draw_arrows(
    axes: Axes, field: FlowField, u: np.ndarray, v: np.ndarray, top: float, image: np.ndarray | None
) -> None:
    """Arrows over the speed, or over an `image`. A speed of `top` reaches to the next arrow."""
    units = field.calibration
    if image is None:
        label = with_unit("speed" if len(field.flow) == 2 else "speed in the plane", units.speed)
        draw_map(axes, field, np.hypot(u, v), "Velocity", label, cmap=SPEED, vmin=0, vmax=top)
    else:
        dark, bright = np.nanpercentile(image, (1, 99.7))
        backdrop = np.where(np.kron(field.masked, np.ones((field.grid.step,) * 2)), np.nan, image)
        draw_map(
            axes, field, backdrop, "Velocity", "", cmap="gray", vmin=dark, vmax=2 * bright - dark
        )
    # The arrows are about as far apart along both axes, whatever the cells' shape.
    cells = np.array(field.cells[::-1])
    apart = max((cells * u.shape).max() / ARROWS, cells.max())
    rows, columns = np.maximum(apart / cells + 1e-9, 1).astype(int)
    x, y = np.meshgrid(*field.coordinates())
    shown = np.zeros(u.shape, bool)
    shown[rows // 2 :: rows, columns // 2 :: columns] = True
    shown &= field.evidence
    if not shown.any():
        return
    arrows = axes.quiver(
        *(array[shown] for array in (x, y, u, v)),
        angles="xy",
        scale_units="xy",
        scale=top / (1.3 * columns * (x[0, 1] - x[0, 0])),
        pivot="mid",
        width=0.0035,
        color="k" if image is None else "#ffb000",
    )
    typical = float(f"{top:.1g}")
    axes.quiverkey(arrows, 0.95, 1.03, typical, plain(f"{typical:g} {units.speed}"), labelpos="W")
