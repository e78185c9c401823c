"""OpenPIV's text columns."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from .attributes import describe, unit_attributes
from .field import Calibration, FlowField
from .files import PathLike, whole_file


def write_text(path: PathLike, field: FlowField, mask_column: bool) -> None:
    """A pair of a recording is in format 2, whose second line ends with its attributes as JSON."""
    units, values = field.calibration, field.variables()
    x, y = np.meshgrid(*field.coordinates())
    columns = {"x": x, "y": y, "u": values["u"][0], "v": values["v"][0]}
    columns["flags"] = 1 - values["measured"][0]
    if mask_column:
        columns["mask"] = values["masked"][0]
    attributes = describe(field) | {"settings": "{}"}
    timed = field.time is not None
    note = (
        f"torchfbm format {attributes['format_version'] if timed else 1}; "
        f"x, y in {units.length}; u, v in {units.speed}; y points {units.y_axis}; "
        "flags is 1 where masked or not measured" + f"; {json.dumps(attributes)}" * timed
    )
    with whole_file(path) as partial:
        table = np.column_stack([column.ravel() for column in columns.values()])
        header = "\t".join(columns) + "\n" + note
        np.savetxt(partial, table, "%.8g", "\t", header=header, encoding="utf-8")


def load_text(path: Path, units: Calibration, step: int) -> dict[str, Any]:
    """The arrays and the attributes. Format 1 does not state its `units` and `step`."""
    with path.open(encoding="utf-8") as file:
        note = (file.readline(), file.readline())[1]
        x, y, u, v, flags = np.loadtxt(file, usecols=range(5), ndmin=2).T
    shape = (-1, len(np.unique(x)))
    arrays = {"u": u.reshape(shape), "v": v.reshape(shape), "measured": flags.reshape(shape) == 0}
    if stated := note.partition("not measured; ")[2]:
        return json.loads(stated) | arrays
    # With y up, the first row's y tells the frame's height. With y down it does not matter.
    height = round(y.max() / (units.pixel_size or 1)) + 1 + step // 2 * (units.y_axis == "up")
    grid = {"grid_left": step // 2, "grid_top": step // 2, "grid_step": step, "grid_height": height}
    return {"format_version": 1, "settings": "{}", **unit_attributes(units), **grid, **arrays}
