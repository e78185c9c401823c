"""OpenPIV's text columns."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from .attributes import MESH_FORMAT, UNKNOWN, describe, unit_attributes
from .field import Calibration, FlowField
from .files import FileError, PathLike, check_size, whole_file
from .mesh import Mesh

ATTRIBUTES = '{"format_version"'  # how the JSON at the end of the second line starts
LONGEST_LINE = 1 << 16  # characters that are read of a line of the header
DIGITS = 8  # of each number
MESH_DIGITS = 15  # of x and y, whose origin may be far away


def write_text(path: PathLike, field: FlowField, mask_column: bool) -> None:
    """From format 2 on, the second line ends with the attributes as JSON.

    A single pair is still in format 1.
    """
    units, values = field.calibration, field.variables()
    x, y = np.meshgrid(*field.coordinates())
    columns = {"x": x, "y": y, "u": values["u"][0], "v": values["v"][0]}
    columns["flags"] = 1 - values["measured"][0]
    if mask_column:
        columns["mask"] = values["masked"][0]
    attributes = describe(field) | {"settings": "{}"}
    stated = field.time is not None or isinstance(units, Mesh)
    note = (
        f"torchfbm format {attributes['format_version'] if stated else 1}; "
        f"x, y in {units.length or UNKNOWN}; u, v in {units.speed or UNKNOWN}; "
        f"y points {attributes['y_axis']}; "
        "flags is 1 where masked or not measured" + f"; {json.dumps(attributes)}" * stated
    )
    place = MESH_DIGITS if isinstance(units, Mesh) else DIGITS
    forms = [f"%.{place if name in ('x', 'y') else DIGITS}g" for name in columns]
    with whole_file(path) as partial:
        table = np.column_stack([column.ravel() for column in columns.values()])
        header = "\t".join(columns) + "\n" + note
        np.savetxt(partial, table, forms, "\t", header=header, encoding="utf-8")


def _stated(path: PathLike) -> dict[str, Any]:
    """The attributes in the second line, if it has any."""
    with Path(path).open(encoding="utf-8", errors="replace") as file:
        note = (file.readline(LONGEST_LINE), file.readline(LONGEST_LINE))[1]
    _, start, rest = note.rpartition(ATTRIBUTES)
    return json.loads(start + rest) if start else {}


def _arrays(path: PathLike) -> dict[str, np.ndarray]:
    x, y, u, v, flags = np.loadtxt(path, usecols=range(5), ndmin=2, encoding="utf-8").T
    columns = {"x": x, "y": y, "u": u, "v": v, "measured": flags == 0}
    return {name: column.reshape(-1, len(np.unique(x))) for name, column in columns.items()}


def load_mesh_text(path: PathLike, max_megapixels: float) -> dict[str, Any]:
    """The arrays and the attributes of a flow from vectors, whose file states all of them."""
    if not Path(path).is_file() or (stated := _stated(path)).get("format_version", 0) < MESH_FORMAT:
        raise FileError(f"{path}: text is for other tools; read the .nc, .mat or .flo result")
    with Path(path).open("rb") as file:
        check_size(path, 1, sum(not line.startswith(b"#") for line in file), max_megapixels)
    return stated | _arrays(path)


def load_text(path: Path, units: Calibration, step: int) -> dict[str, Any]:
    """The arrays and the attributes. Format 1 does not state its `units` and `step`."""
    arrays = _arrays(path)
    if stated := _stated(path):
        return stated | arrays
    # With y up, the first row's y tells the frame's height. With y down it does not matter.
    height = (
        round(arrays["y"].max() / (units.pixel_size or 1)) + 1 + step // 2 * (units.y_axis == "up")
    )
    grid = {"grid_left": step // 2, "grid_top": step // 2, "grid_step": step, "grid_height": height}
    return {"format_version": 1, "settings": "{}", **unit_attributes(units), **grid, **arrays}
