"""What every reader of vectors returns."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, kw_only=True, eq=False)
class VectorTable:
    """Measured vectors at points, with what their file says about them.

    Attributes:
        points: `(n, 2)` or `(n, 3)`, float64: x, y and z in the file's own coordinates. A plane at
            constant z has two columns.
        values: `(n, 2)`, or `(n, 3)` for stereo and volumes. Each component is positive along its
            own coordinate. It is NaN where the file leaves it out, and where the program marks the
            vector as invalid, masked or interpolated.
        length_unit: the unit of `points`, or `""` if the file does not say.
        velocity_unit: the unit of `values` and `std`, or `""`. It need not match `length_unit`,
            and is a length where the file holds displacements.
        y_axis: where y points in the image: `"up"`, `"down"`, or None if the file does not tell.
        flags: `(n,)`, the program's own code for each vector, or None.
        masked: `(n,)`, True where a mask excluded the vector, as opposed to a failed measurement.
            None if the file does not tell the two apart.
        std: the standard deviation of each of the `values`, or None.
        time: `(n,)`, the time or the frame of each vector, or None.
        time_unit: the unit of `time`, which is `"frame"` for a column of frames, or `""`.
        time_column: the name of the column that was taken as `time`, or `""`.
        program: the name of the program that wrote the file, or `""` for a plain table.
    """

    points: np.ndarray
    values: np.ndarray
    length_unit: str = ""
    velocity_unit: str = ""
    y_axis: str | None = None
    flags: np.ndarray | None = None
    masked: np.ndarray | None = None
    std: np.ndarray | None = None
    time: np.ndarray | None = None
    time_unit: str = ""
    time_column: str = ""
    program: str = ""


def tidied(table: VectorTable, invalid: np.ndarray | bool = False) -> VectorTable:
    """The table in float64, NaN where `invalid` or masked, and without an idle z or w."""
    points = np.asarray(table.points, np.float64)
    hidden = np.reshape(invalid | (False if table.masked is None else table.masked), (-1, 1))
    values = np.where(hidden | np.isinf(table.values), np.nan, table.values).astype(np.float64)
    std = None if table.std is None else np.where(np.isnan(values), np.nan, table.std)
    flat = (points[:, 2:] == points[:1, 2:]).all()
    components = 2 if flat and not np.nan_to_num(values[:, 2:]).any() else 3

    def fitted(array: np.ndarray) -> np.ndarray:
        whole = np.full((len(array), components), np.nan)
        whole[:, : array.shape[1]] = array[:, :components]
        return whole

    return replace(
        table,
        points=np.ascontiguousarray(points[:, :2] if flat else points),
        values=fitted(values),
        std=None if std is None else fitted(std),
    )


def grid_points(*axes: np.ndarray) -> np.ndarray:
    """The nodes of the grid with these x, y and perhaps z, `(n, d)`, with x running fastest."""
    nodes = np.meshgrid(*axes[::-1], indexing="ij")[::-1]
    return np.stack([node.ravel() for node in nodes], 1)
