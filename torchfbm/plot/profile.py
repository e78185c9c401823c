"""The velocity along a line."""

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import RegularGridInterpolator

from ..io import FlowField
from .canvas import plain

Line = tuple[float, ...]  # x0, y0, x1, y1, in the units of the field's axes


def sample_line(field: FlowField, line: Line) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The distance along the line, and u and v there, linearly interpolated. Unknown is NaN."""
    (x, y), (start, end) = field.coordinates(), np.reshape(line, (2, 2))
    low, high, spacing = np.array([x.min(), y.min()]), np.array([x.max(), y.max()]), x[1] - x[0]
    length = float(np.hypot(*(end - start)))
    if not length > 0 or not all(
        ((p >= low - spacing) & (p <= high + spacing)).all() for p in (start, end)
    ):
        raise ValueError(
            f"--profile needs two different points with x from {low[0]:g} to {high[0]:g} and y "
            f"from {low[1]:g} to {high[1]:g} {field.calibration.length}"
        )
    count = round(length / spacing) + 1
    points = np.linspace(start, end, max(count, 2)).clip(low, high)[:, ::-1]
    variables = field.variables(guesses=False)
    found: dict[str, np.ndarray] = {}
    for name in ("u", "v", "u_std", "v_std"):
        if name in variables:
            found[name] = RegularGridInterpolator((y, x), variables[name][0].astype(float))(points)
    return np.linspace(0, length, len(points)), found


def draw_profile(axes: Axes, field: FlowField, line: Line, top: float | None = None) -> None:
    units, (distance, values) = field.calibration, sample_line(field, line)
    for name, colour in zip("uv", ("C0", "C3"), strict=True):
        axes.plot(distance, values[name], colour, label=name)
        if (std := values.get(f"{name}_std")) is not None:
            band = values[name] - std, values[name] + std
            axes.fill_between(distance, *band, color=colour, alpha=0.25, linewidth=0)
    axes.set_title("Profile from ({:g}, {:g}) to ({:g}, {:g})".format(*line), loc="left")
    axes.set(xlabel=plain(f"distance ({units.length})"), ylabel=plain(f"velocity ({units.speed})"))
    axes.set_xlim(0, distance[-1])
    axes.locator_params("x", nbins=5)
    if top:
        axes.set_ylim(-1.2 * top, 1.2 * top)
    axes.legend(frameon=False)
