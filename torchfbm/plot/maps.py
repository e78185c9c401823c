"""Panels that show a field over the frame. What is not known is left grey."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from ..io import FlowField
from .canvas import plain

ARROWS = 30  # along the longer side
SPEED = ListedColormap(colormaps["YlGn"](np.linspace(0, 0.65, 256)))  # light enough for arrows
UNKNOWN = "0.6"  # a grey that none of the colour maps holds


def draw_map(
    axes: Axes, field: FlowField, values: np.ndarray, title: str, label: str, **colours: Any
) -> None:
    """`values` on the field's axes, with a colour bar if there is a `label` for it."""
    length, (x, y) = field.calibration.length, field.coordinates()
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    axes.set(xlabel=plain(f"x ({length})"), ylabel=plain(f"y ({length})"), facecolor=UNKNOWN)
    axes.set_title(title, loc="left")
    axes.locator_params(nbins=5)
    extent = x[0] - dx, x[-1] + dx, y[-1] + dy, y[0] - dy
    picture = axes.imshow(values, extent=extent, interpolation_stage="rgba", **colours)
    if label:
        axes.figure.colorbar(picture, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=plain(label))


def draw_arrows(
    axes: Axes, field: FlowField, u: np.ndarray, v: np.ndarray, top: float, image: np.ndarray | None
) -> None:
    """Arrows over the speed, or over an `image`. A speed of `top` reaches to the next arrow."""
    units = field.calibration
    if image is None:
        label = f"speed ({units.speed})"
        draw_map(axes, field, np.hypot(u, v), "Velocity", label, cmap=SPEED, vmin=0, vmax=top)
    else:
        dark, bright = np.nanpercentile(image, (1, 99.7))
        backdrop = np.where(np.kron(field.masked, np.ones((field.grid.step,) * 2)), np.nan, image)
        draw_map(
            axes, field, backdrop, "Velocity", "", cmap="gray", vmin=dark, vmax=2 * bright - dark
        )
    step = max(max(u.shape) // ARROWS, 1)
    x, y = np.meshgrid(*field.coordinates())
    shown = np.zeros(u.shape, bool)
    shown[step // 2 :: step, step // 2 :: step] = True
    shown &= field.evidence
    if not shown.any():
        return
    arrows = axes.quiver(
        *(array[shown] for array in (x, y, u, v)),
        angles="xy",
        scale_units="xy",
        scale=top / (1.3 * step * (x[0, 1] - x[0, 0])),
        pivot="mid",
        width=0.0035,
        color="k" if image is None else "#ffb000",
    )
    typical = float(f"{top:.1g}")
    axes.quiverkey(arrows, 0.95, 1.03, typical, plain(f"{typical:g} {units.speed}"), labelpos="W")
