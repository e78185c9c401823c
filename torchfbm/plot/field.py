"""A result as a figure, with a choice of panels."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from ..io import FlowField
from ..io.derived import stresses
from ..io.field import FLAGS, TURNS
from ..io.mesh import Mesh
from .canvas import PANEL, panels, plain, symmetric_limit, with_unit
from .maps import draw_arrows, draw_map, mark_spurious
from .profile import Line, draw_profile
from .slices import Slice
from .spectrum import FEWEST, draw_spectrum

SIGNED = ("vorticity", "divergence", "normal", "uv", "uw", "vw")
TITLES = {name: f"Reynolds stress {name[0]}'{name[1]}'" for name in stresses(3)}
TITLES["normal"] = "Through the plane"
COUNTERS = ("pair", "frame", "file")  # clocks that count, and measure no time


def quantities(field: FlowField) -> dict[str, tuple[np.ndarray, str]]:
    """All that can be drawn over a plane, with its unit. A guess is NaN."""
    variables = field.variables(divergence=True, guesses=False)
    found = {name: (values, unit) for name, (values, unit, _) in variables.items()}
    speed, names = field.calibration.speed, field.components
    found["velocity"] = np.hypot(*(found[name][0] for name in names[:2])), speed
    if field.std is not None:
        found["uncertainty"] = np.hypot.reduce([found[f"{n}_std"][0] for n in names]), speed
    if len(names) == 3:
        found["normal"] = found[names[2]]
    return found


def limit_of(name: str, values: np.ndarray) -> float:
    """The end of a quantity's colours. A few doubtful spots must not darken all the uncertainty."""
    return symmetric_limit(values, 98 if name in ("uncertainty", "resolution") else 99.5)


def _panels(field: FlowField, show: Sequence[str] | None) -> list[str]:
    from_vectors, third = isinstance(field.calibration, Mesh), len(field.flow) == 3
    if show is None:
        extra = ["uncertainty"] * (field.std is not None)
        extra += ["spectrum"] * (not from_vectors or min(field.flow.shape[1:]) >= FEWEST)
        show = ["velocity", *["normal"] * third, "vorticity"]
        show += ["count", "stresses"] if field.statistics else extra
    remedy = f"{'reconstruct' if from_vectors else 'estimate'} it with --uncertainty"
    if "stresses" in show and not field.statistics:
        raise ValueError("the stresses are those of a whole run; plot its statistics.nc")
    if "normal" in show and not third:
        raise ValueError("this result holds no component normal to its plane")
    if "uncertainty" in show and field.std is None:
        raise ValueError(f"this result holds no uncertainty; {remedy}")
    if "resolution" in show and field.resolution is None:
        cause = "only planes have one" if isinstance(field, Slice) else remedy
        raise ValueError(f"this result holds no resolution; {cause}")
    every = stresses(len(field.flow))
    return [name for asked in show for name in (every if asked == "stresses" else [asked])]


def _captions(name: str, unit: str, field: FlowField) -> tuple[str, str]:
    """A map's title, and the label of its colours."""
    units = field.calibration
    counted = "times" if isinstance(units, Mesh) else "pairs"
    labels = {
        "normal": with_unit(field.components[-1], unit),
        "uncertainty": with_unit("standard deviation", unit),
        "resolution": with_unit("wavelength half kept", unit),
        "count": counted,
    }
    if isinstance(field, Slice):
        labels["vorticity"] = with_unit(f"about {field.normal}", unit)
    else:  # where the direction of y is not known, it is drawn up
        turn = f"{TURNS[units.y_axis or 'up']} positive"
        labels["vorticity"] = f"{unit}, {turn}" if unit else turn
    titles = TITLES | {"count": f"{counted.capitalize()} measured"}
    return titles.get(name, name.capitalize()), labels.get(name, unit or name)


def _notes(field: FlowField) -> list[str]:
    """Where and when a plane is, and what is wrong with it."""
    notes = [field.place] if isinstance(field, Slice) else []
    if field.time is not None:
        when = "{1} {0:g}" if field.clock in COUNTERS else "t = {0:.6g} {1}"
        notes.append(when.format(field.time, field.clock).strip())
    return notes + [f"{field.flag}: {FLAGS.get(field.flag, 'left out')}"] * bool(field.flag)


def draw_field(
    field: FlowField,
    image: np.ndarray | None = None,
    show: Sequence[str] | None = None,
    line: Line | None = None,
    limits: Mapping[str, float] | None = None,
) -> Figure:
    """The panels in `show`, and a profile along `line`. `limits` fixes the colours' ranges."""
    names, values = _panels(field, show) + ["profile"] * bool(line), quantities(field)
    height, width = np.multiply(field.flow.shape[1:], field.cells[::-1])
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
            speed = max(limits.get("velocity", 1.0), limits.get("normal", 0)) if limits else None
            draw_profile(axes, field, line, speed)
            continue
        array, unit = values[name]
        top = limits.get(name, 1.0) if limits else limit_of(name, array)
        if name == "velocity":
            u, v = (values[component][0] for component in field.components[:2])
            draw_arrows(axes, field, u, v, top, image)
            mark_spurious(axes, field)
        else:
            cmap, low = ("RdBu_r", -top) if name in SIGNED else ("viridis", 0)
            title, label = _captions(name, unit, field)
            draw_map(axes, field, array, title, label, cmap=cmap, vmin=low, vmax=top)
        if line:
            axes.plot(line[::2], line[1::2], "C1--", scalex=False, scaley=False)
    if notes := _notes(field):
        figure.suptitle(plain("; ".join(notes)))
    return figure
