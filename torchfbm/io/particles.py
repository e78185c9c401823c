"""Matched particles as a table of comma-separated values."""

import json
from pathlib import Path

import numpy as np

from ..terms.particles import Particles
from .field import Calibration
from .files import FileError, PathLike, whole_file
from .flo import as_array

FORMAT_VERSION = 1
PARTICLES = ".particles.csv"
COLUMNS = ("x", "y", "u", "v", "u_std", "v_std", "diameter", "brightness0", "brightness1")


def particles_beside(result: Path) -> Path:
    """The file for the particles of a `result` file."""
    return result.with_suffix(PARTICLES)


def _quoted(unit: str) -> str:
    """The user's text, with nothing that would start a new cell of a spreadsheet."""
    return json.dumps(unit, ensure_ascii=False).replace(",", r"\u002c").replace(";", r"\u003b")


def write_particles(
    path: PathLike,
    particles: Particles,
    *,
    calibration: Calibration | None = None,
    height: int | None = None,
) -> None:
    """Write the particles that the best preset matched in one pair to a table.

    Args:
        path: a `.csv` file.
        particles: the `particles` of a `FlowEstimate`.
        calibration: the units; by default pixels, with y down.
        height: the frames' height in pixels. It is needed if y points up, to count from their last
            row.
    """
    units = calibration or Calibration()
    if not isinstance(particles, Particles):
        raise TypeError(
            "particles must be those of one pair, from estimate(..., preset='best'); "
            f"got {type(particles).__name__}"
        )
    if Path(path).suffix.lower() != ".csv":
        raise FileError(f"{path}: the extension must be .csv")
    position, displacement, std, diameter, brightness = (
        as_array(values).astype(np.float64) for values in vars(particles).values()
    )
    if position.shape[1] != 2:
        raise ValueError("a file holds the particles of plane frames, not those of a volume")
    if units.y_axis == "up":
        if height is None:
            raise ValueError("y points up from the frames' last row, so give their height")
        position[:, 1] = height - 1 - position[:, 1]
    factors = units.factors.flatten()
    lengths, speeds = position * (units.pixel_size or 1), displacement * factors
    table = np.column_stack([lengths, speeds, std * np.abs(factors), diameter, brightness])
    note = (
        f"# torchfbm particles format {FORMAT_VERSION}: x and y in {_quoted(units.length)} with "
        f"y pointing {units.y_axis} - u and v in {_quoted(units.speed)} - diameter in px"
    )
    with whole_file(path) as partial:
        header = f"{note}\n{','.join(COLUMNS)}"
        np.savetxt(partial, table, "%.8g", ",", header=header, comments="", encoding="utf-8")
