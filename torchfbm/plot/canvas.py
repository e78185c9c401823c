"""Making, filling and saving a figure."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..io.files import FileError, PathLike, whole_file
from ..io.outputs import FIGURE_DPI, FIGURE_SOFTWARE, check_output

PANEL = 4.2  # inches


def check_figure(
    path: Path,
    overwrite: bool,
    inputs: Iterable[PathLike | None] = (),
    frame_size: tuple[int, ...] | None = None,
) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise FileError(f"{path}: a figure's extension must be .png, .pdf or .svg")
    check_output(path, overwrite, inputs, frame_size)


def save(figure: Figure, path: Path) -> None:
    tags = {"Software": FIGURE_SOFTWARE} if path.suffix.lower() == ".png" else None
    with whole_file(path) as partial:
        figure.savefig(partial, dpi=FIGURE_DPI, metadata=tags)


def panels(
    rows: int, columns: int, width: float = PANEL, height: float = PANEL
) -> tuple[Figure, Any]:
    figure = Figure((columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def symmetric_limit(values: Any, percentile: float = 99.5) -> float:
    sizes = np.abs(np.asarray(values))
    sizes = sizes[np.isfinite(sizes)]
    return (float(np.percentile(sizes, percentile)) if sizes.size else 0.0) or 1.0


def plain(text: str) -> str:
    """A user's text, kept from being read as maths."""
    return text.replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    """A label, which is the name alone if the unit is not known."""
    return f"{name} ({unit})" if unit else name


def show(axes: Axes, values: Any, title: str, limit: float | None = None) -> Any:
    """A picture without ticks: grey, or in diverging colours up to ±`limit`."""
    colours: dict[str, Any] = {"cmap": "gray"}
    if limit is not None:
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    axes.set(title=title, xticks=[], yticks=[])
    return axes.imshow(np.asarray(values).squeeze(), **colours)
