"""torchfbm's own result files as vectors."""

from pathlib import Path

import numpy as np

from ..field import FlowField
from ..results import read_field
from .programs import OURS
from .table import VectorTable, grid_points, tidied

VECTOR_BYTES = 8  # two components in float32, the least that a result holds for each pixel


def from_field(field: FlowField) -> VectorTable:
    """The measured vectors of a field, in its physical units."""
    variables, points = field.variables(), grid_points(*field.coordinates())
    components = [name for name in "uvw" if name in variables]

    def stacked(*names: str) -> np.ndarray:
        return np.stack([variables[name][0].ravel() for name in names], 1)

    measured, masked = stacked("measured", "masked").T.astype(bool)
    deviations = [f"{name}_std" for name in components]
    table = VectorTable(
        points=points,
        values=stacked(*components),
        length_unit=field.calibration.length,
        velocity_unit=variables["u"][1],
        y_axis=field.calibration.y_axis,
        flags=(~measured).astype(np.int64),
        masked=masked,
        std=stacked(*deviations) if variables.keys() >= set(deviations) else None,
        time=None if field.time is None else np.full(len(points), float(field.time)),
        time_unit="" if field.time is None else field.clock,
        program=OURS,
    )
    return tidied(table, ~measured)


def read_result(path: Path, max_megabytes: float) -> VectorTable:
    return from_field(read_field(path, max_megapixels=max_megabytes / VECTOR_BYTES))
