"""The velocity along a line."""

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import RegularGridInterpolator

from ..io import FlowField
from .canvas import plain, with_unit

Line = tuple[float, ...]  # x0, y0, x1, y1, in the units of the field's axes


def sample_line(field: FlowField, line: Line) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The distance along the line, and the flow there, linearly interpolated. Unknown is NaN."""
    (x, y), (start, end) = field.coordinates(), np.reshape(line, (2, 2))
    low, high = np.array([x.min(), y.min()]), np.array([x.max(), y.max()])
    spacing = np.abs([x[1] - x[0], y[1] - y[0]])
    length = float(np.hypot(*(end - start)))
    if not length > 0 or not all(
        ((p >= low - spacing) & (p <= high + spacing)).all() for p in (start, end)
    ):
        ranges = (f"{a} from {low[i]:g} to {high[i]:g}" for i, a in enumerate(field.axes))
        span = f"{' and '.join(ranges)} {field.calibration.length}".strip()
        raise ValueError(f"--profile needs two different points with {span}")
    count = round(length / spacing.min()) + 1
    points = np.linspace(start, end, max(count, 2)).clip(low, high)[:, ::-1]
    variables = field.variables(guesses=False)
    found: dict[str, np.ndarray] = {}
    for name in (*field.components, *(f"{each}_std" for each in field.components)):
        if name in variables:
            found[name] = RegularGridInterpolator((y, x), variables[name][0].astype(float))(points)
    return np.linspace(0, length, len(points)), found


def draw_profile(axes: Axes, field: FlowField, line: Line, top: float | None = None) -> None:
    units, (distance, values) = field.calibration, sample_line(field, line)
    for name, colour in zip(sorted(field.components), ("C0", "C3", "C2"), strict=False):
        axes.plot(distance, values[name], colour, label=name)
        if (std := values.get(f"{name}_std")) is not None:
            band = values[name] - std, values[name] + std
            axes.fill_between(distance, *band, color=colour, alpha=0.25, linewidth=0)
    axes.set_title("Profile from ({:g}, {:g}) to ({:g}, {:g})".format(*line), loc="left")
    axes.set_xlabel(plain(with_unit("distance", units.length)))
    axes.set_ylabel(plain(with_unit("velocity", units.speed)))
    axes.set_xlim(0, distance[-1])
    axes.locator_params("x", nbins=5)
    if top:
        axes.set_ylim(-1.2 * top, 1.2 * top)
    axes.legend(frameon=False)
