"""A result file as a figure: arrows, vorticity, uncertainty and spectrum."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import distance_transform_edt, gaussian_filter

from ..analysis import radial_spectrum
from ..analysis.errors import fit_line
from ..io import FlowField
from .canvas import PANEL, panels, symmetric_limit

ARROWS = 30  # along the longer side


def _plain(text: str) -> str:
    """A user's unit, kept from being read as maths."""
    return text.replace("$", r"\$")


def _map(axes: Axes, field: FlowField, values: np.ndarray, title: str, **colours: Any) -> Any:
    units = field.calibration
    x, y = units.coordinates(*values.shape)
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    axes.set(xlabel=_plain(f"x ({units.length})"), ylabel=_plain(f"y ({units.length})"))
    axes.set_title(title, loc="left")
    axes.set_facecolor("0.6")
    return axes.imshow(values, extent=(x[0] - dx, x[-1] + dx, y[-1] + dy, y[0] - dy), **colours)


def _colour_bar(axes: Axes, picture: Any, label: str) -> None:
    axes.figure.colorbar(picture, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=_plain(label))


def _draw_arrows(axes: Axes, field: FlowField, image: np.ndarray | None) -> None:
    units, values = field.calibration, field.variables()
    u, v = values["u"][0], values["v"][0]
    speed = np.hypot(u, v)
    if image is None:
        picture = _map(axes, field, speed, "Velocity", cmap="YlGn", vmin=0)
        _colour_bar(axes, picture, f"speed ({units.speed})")
    else:
        dark, bright = np.nanpercentile(image, (1, 99.7))
        backdrop = np.where(field.masked, np.nan, image)
        _map(axes, field, backdrop, "Velocity", cmap="gray", vmin=dark, vmax=2 * bright - dark)
    step = max(max(u.shape) // ARROWS, 1)
    x, y = np.meshgrid(*units.coordinates(*u.shape))
    shown = np.zeros(u.shape, bool)
    shown[step // 2 :: step, step // 2 :: step] = True
    shown &= values["measured"][0] > 0
    typical = float(f"{symmetric_limit(speed):.1g}")
    arrows = axes.quiver(
        *(array[shown] for array in (x, y, u, v)),
        angles="xy",
        scale_units="xy",
        scale=symmetric_limit(speed) / (1.3 * step * (units.pixel_size or 1)),
        pivot="mid",
        width=0.0035,
        color="k" if image is None else "#ffb000",
    )
    axes.quiverkey(arrows, 0.95, 1.03, typical, _plain(f"{typical:g} {units.speed}"), labelpos="W")


def _draw_spectrum(axes: Axes, field: FlowField) -> None:
    flow, masked, units = field.flow.astype(np.float64), field.masked, field.calibration
    if masked.any():
        # A smooth fill adds less false power than the mask's edges would.
        rows, columns = distance_transform_edt(masked, return_distances=False, return_indices=True)
        nearest = flow[:, rows, columns]
        flow = np.where(masked, gaussian_filter(nearest, (0, 3, 3)), nearest)
    k, energy = (x.squeeze() for x in radial_spectrum(torch.from_numpy(flow)[None]))
    axes.set_title("Energy spectrum", loc="left")
    # Past the estimate's resolution the prior makes the spectrum plunge; stop where it sets in.
    enstrophy = (energy * k**2).cumsum(0)
    resolved = min(max(int((enstrophy < 0.95 * enstrophy[-1]).sum()), 5), len(k) - 1)
    if not (energy[:resolved] > 0).all():
        axes.text(0.5, 0.5, "uniform flow", ha="center", transform=axes.transAxes)
        return
    length = units.pixel_size or 1.0
    k, energy = k / length, energy * length * float(units.factors[0, 0, 0]) ** 2
    band = slice(max(int(energy[: resolved - 3].argmax()), resolved // 8, 1), resolved)
    slope, intercept = fit_line(k[band].log(), energy[band].log())
    axes.loglog(k, energy, "k", label="estimate")
    axes.loglog(k[band], intercept.exp() * k[band] ** slope, "C3--", label=f"slope {slope:.2f}")
    axes.set_xlim(0.8 * float(k[0]), min(4 * float(k[resolved]), float(k[-1])))
    axes.set_ylim(float(energy[resolved]) / 1e4, 3 * float(energy.max()))
    axes.set_xlabel(_plain(f"k (rad/{units.length})"))
    axes.set_ylabel(_plain(f"E(k) ({units.length}³/{units.time}²)"))
    axes.legend(frameon=False)


def draw_field(field: FlowField, image: np.ndarray | None = None) -> Figure:
    """Arrows over the image, vorticity, uncertainty if there is any, and the spectrum."""
    values, units = field.variables(), field.calibration
    height, width = field.flow.shape[1:]
    shape = (1, 3) if field.std is None else (2, 2)
    tall = 0.9 + 3.7 * min(max(height / width, 0.5), 1.5)
    figure, grid = panels(*shape, PANEL + 1, tall)
    axes = grid.flatten()
    _draw_arrows(axes[0], field, image)
    curl = values["vorticity"][0]
    limit = symmetric_limit(curl)
    picture = _map(axes[1], field, curl, "Vorticity", cmap="RdBu_r", vmin=-limit, vmax=limit)
    turn = "clockwise" if units.y_axis == "down" else "anticlockwise"
    _colour_bar(axes[1], picture, f"1/{units.time}, {turn} positive")
    if field.std is not None:
        spread = np.hypot(values["u_std"][0], values["v_std"][0])
        top = float(np.nanpercentile(spread, 98))
        picture = _map(axes[2], field, spread, "Uncertainty", cmap="viridis", vmin=0, vmax=top)
        _colour_bar(axes[2], picture, f"standard deviation ({units.speed})")
    _draw_spectrum(axes[-1], field)
    return figure
