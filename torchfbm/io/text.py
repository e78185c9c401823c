"""OpenPIV's text columns."""

import json
import re
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from .attributes import MESH_FORMAT, UNKNOWN, describe, read_units, unit_attributes
from .field import Calibration, FlowField, Units
from .files import FileError, PathLike, check_size, whole_file
from .mesh import Mesh

ATTRIBUTES = '{"format_version"'  # how the JSON at the end of the second line starts
LONGEST_LINE = 1 << 16  # characters that are read of a line of the header
DIGITS = 8  # of each number
MESH_DIGITS = 15  # of x and y, whose origin may be far away


def _heading(version: int, units: Units) -> str:
    length, speed, y_axis = (each or UNKNOWN for each in (units.length, units.speed, units.y_axis))
    return f"torchfbm format {version}; x, y in {length}; u, v in {speed}; y points {y_axis}; "


def write_text(path: PathLike, field: FlowField, mask_column: bool) -> None:
    """A single pair is in format 1. In later ones, the second line ends with attributes as JSON."""
    units, values = field.calibration, field.variables()
    x, y = np.meshgrid(*field.coordinates())
    columns = {"x": x, "y": y, "u": values["u"][0], "v": values["v"][0]}
    columns["flags"] = 1 - values["measured"][0]
    if mask_column:
        columns["mask"] = values["masked"][0]
    attributes = describe(field) | {"settings": "{}"}
    stated = field.time is not None or isinstance(units, Mesh)
    note = _heading(attributes["format_version"] if stated else 1, units)
    note += "flags is 1 where masked or not measured" + f"; {json.dumps(attributes)}" * stated
    place = MESH_DIGITS if isinstance(units, Mesh) else DIGITS
    forms = [f"%.{place if name in ('x', 'y') else DIGITS}g" for name in columns]
    with whole_file(path) as partial:
        table = np.column_stack([column.ravel() for column in columns.values()])
        header = "\t".join(columns) + "\n" + note
        np.savetxt(partial, table, forms, "\t", header=header, encoding="utf-8")


def _stated(path: PathLike, plain: Units) -> dict[str, Any]:
    """The attributes in our comment, anywhere in the header. Without any, units are `plain`."""
    with Path(path).open(encoding="utf-8-sig", errors="replace") as file:
        lines = iter(lambda: file.readline(LONGEST_LINE), "")
        header = "".join(takewhile(lambda line: line.lstrip()[:1] in "#", lines))
    _, start, rest = header.rpartition(ATTRIBUTES)
    stated = json.JSONDecoder().raw_decode(start + rest)[0] if start else {}
    heading = _heading(stated.get("format_version", 1), read_units(stated) if stated else plain)
    if heading not in header or not re.search(r"#\s*x\s+y\s+u\s+v\s+flags", header):
        raise ValueError("a comment that states its units or its columns is missing or changed")
    return stated


def _arrays(path: PathLike, rising: bool) -> dict[str, np.ndarray]:
    """The lines may have been sorted. `rising` says whether y grows from row to row."""
    with Path(path).open(encoding="utf-8-sig", errors="replace") as file:
        table = np.loadtxt(file, usecols=range(5), ndmin=2).T
    x, y, u, v, flags = table[:, np.lexsort([table[0], table[1] if rising else -table[1]])]
    across, down = np.unique(x), np.unique(y)
    if not np.array_equal(x, np.tile(across, len(down))):
        raise ValueError("its lines do not fill a grid; some were removed or repeated")
    columns = {"x": x, "y": y, "u": u, "v": v, "measured": flags == 0}
    return {name: column.reshape(len(down), -1) for name, column in columns.items()}


def load_mesh_text(path: PathLike, max_megapixels: float) -> dict[str, Any]:
    """The arrays and the attributes of a flow from vectors, whose file states all of them."""
    with Path(path).open("rb") as file:
        if f"{ATTRIBUTES}: {MESH_FORMAT}".encode() not in file.read(LONGEST_LINE):
            raise FileError(f"{path}: text is for other tools; read the .nc, .mat or .flo result")
        file.seek(0)
        check_size(path, 1, sum(not line.startswith(b"#") for line in file), max_megapixels)
    return _stated(path, Calibration()) | _arrays(path, rising=True)


def load_text(path: Path, units: Calibration, step: int) -> dict[str, Any]:
    """The arrays and the attributes. Format 1 does not state its `units` and `step`."""
    if stated := _stated(path, units):
        rising = stated["format_version"] == MESH_FORMAT or stated["y_axis"] == "down"
        return stated | _arrays(path, rising)
    arrays = _arrays(path, units.y_axis == "down")
    # With y up, the first row's y tells the frame's height. With y down it does not matter.
    height = round(arrays["y"].max() / units.length_factor) + 1 + step // 2 * (units.y_axis == "up")
    grid = {"grid_left": step // 2, "grid_top": step // 2, "grid_step": step, "grid_height": height}
    return {"format_version": 1, "settings": "{}", **unit_attributes(units), **grid, **arrays}
