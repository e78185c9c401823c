"""A result as a figure, with a choice of panels."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from ..io import FlowField
from ..io.field import FLAGS
from .canvas import PANEL, panels, plain, symmetric_limit
from .maps import draw_arrows, draw_map
from .profile import Line, draw_profile
from .spectrum import draw_spectrum

STRESSES = ("uu", "vv", "uv")
SIGNED = ("vorticity", "divergence", "uv")
TITLES = {name: f"Reynolds stress {name[0]}'{name[1]}'" for name in STRESSES}
TITLES["count"] = "Pairs measured"


def quantities(field: FlowField) -> dict[str, tuple[np.ndarray, str]]:
    """All that can be drawn over the frame, with its unit. A guess is NaN."""
    variables = field.variables(divergence=True, guesses=False)
    found = {name: (values, unit) for name, (values, unit, _) in variables.items()}
    for name, suffix in (("velocity", ""), ("uncertainty", "_std")):
        if f"u{suffix}" in found:
            (u, unit), (v, _) = found[f"u{suffix}"], found[f"v{suffix}"]
            found[name] = np.hypot(u, v), unit
    return found


def limit_of(name: str, values: np.ndarray) -> float:
    """The end of a quantity's colours. A few doubtful spots must not darken all the uncertainty."""
    return symmetric_limit(values, 98 if name in ("uncertainty", "resolution") else 99.5)


def _panels(field: FlowField, show: Sequence[str] | None) -> list[str]:
    if show is None:
        extra = ["uncertainty"] * (field.std is not None) + ["spectrum"]
        show = ["velocity", "vorticity", *(["count", "stresses"] if field.statistics else extra)]
    if "stresses" in show and not field.statistics:
        raise ValueError("the stresses are those of a whole run; plot its statistics.nc")
    if "uncertainty" in show and field.std is None:
        raise ValueError("this result holds no uncertainty; estimate it with --uncertainty")
    if "resolution" in show and field.resolution is None:
        raise ValueError("this result holds no resolution; estimate it with --uncertainty")
    return [name for asked in show for name in (STRESSES if asked == "stresses" else [asked])]


def _label(name: str, unit: str, field: FlowField) -> str:
    turn = "clockwise" if field.calibration.y_axis == "down" else "anticlockwise"
    labels = {
        "vorticity": f"{unit}, {turn} positive",
        "uncertainty": f"standard deviation ({unit})",
        "resolution": f"wavelength half kept ({unit})",
    }
    return {**labels, "count": "pairs"}.get(name, unit)


def draw_field(
    field: FlowField,
    image: np.ndarray | None = None,
    show: Sequence[str] | None = None,
    line: Line | None = None,
    limits: Mapping[str, float] | None = None,
) -> Figure:
    """The panels in `show`, and a profile along `line`. `limits` fixes the colours' ranges."""
    names, values = _panels(field, show) + ["profile"] * bool(line), quantities(field)
    height, width = field.flow.shape[1:]
    columns = 2 if len(names) == 4 else min(len(names), 3)
    tall = 0.9 + 3.7 * min(max(height / width, 0.5), 1.5)
    figure, grid = panels(-(-len(names) // columns), columns, PANEL + 1, tall)
    for spare in grid.flat[len(names) :]:
        spare.remove()
    for axes, name in zip(grid.flat, names, strict=False):
        if name == "spectrum":
            draw_spectrum(axes, field)
            continue
        if name == "profile" and line:
            draw_profile(axes, field, line, limits.get("velocity", 1.0) if limits else None)
            continue
        array, unit = values[name]
        top = limits.get(name, 1.0) if limits else limit_of(name, array)
        if name == "velocity":
            draw_arrows(axes, field, values["u"][0], values["v"][0], top, image)
        else:
            cmap, low = ("RdBu_r", -top) if name in SIGNED else ("viridis", 0)
            title, label = TITLES.get(name, name.capitalize()), _label(name, unit, field)
            draw_map(axes, field, array, title, label, cmap=cmap, vmin=low, vmax=top)
        if line:
            axes.plot(line[::2], line[1::2], "C1--", scalex=False, scaley=False)
    when = "{1} {0:g}" if field.clock in ("pair", "frame") else "t = {0:.6g} {1}"
    notes = [] if field.time is None else [when.format(field.time, field.clock)]
    notes += [f"{field.flag}: {FLAGS.get(field.flag, 'left out')}"] * bool(field.flag)
    if notes:
        figure.suptitle(plain("; ".join(notes)))
    return figure
