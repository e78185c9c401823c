"""What a result file says about its arrays, in the same words for every format."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import __version__
from .derived import derivatives
from .field import Calibration, FlowField, Grid, Units, Variables, derived_factors
from .files import FileError, PathLike
from .mesh import AXES, COMPONENTS, Mesh

# A file has the oldest format that can hold it, so that earlier releases open all that they can.
PIXEL_FORMAT, MESH_FORMAT = 2, 3
UNKNOWN = "unknown"  # the direction of y, if it is not known
INPUT = "input"  # the dimension of the vectors that were given, and their arrays' prefix
INPUT_MARKS = {
    "valid": "0 where the vector is invalid or masked in its file, or is off the grid",
    "masked": "1 where the vector's file masks it",
    "spurious": "1 where the vector was left out as spurious",
}
INPUT_MEANINGS = {
    **{axis: f"{axis} of a vector that was given" for axis in AXES},
    **INPUT_MARKS,
    "flags": "the flag that the vector has in its file",
}


def unit_attributes(units: Units) -> dict[str, Any]:
    if isinstance(units, Mesh):
        return {
            "y_axis": units.y_axis or UNKNOWN,
            "length_unit": units.length,
            "velocity_unit": units.speed,
            **{f"origin_{axis}": at for axis, at in zip(AXES, units.origin, strict=False)},
            **{f"spacing_{axis}": h for axis, h in zip(AXES, units.spacing, strict=False)},
        }
    scales = {"pixel_size": units.pixel_size, "time_step": units.time_step}
    return {
        "y_axis": units.y_axis,
        "length_unit": units.length,
        "time_unit": units.time,
        **{name: float(value) for name, value in scales.items() if value is not None},
    }


def input_variables(field: FlowField) -> Variables:
    """The arrays with an entry for each vector that was given."""
    return {
        f"{INPUT}_{name}": (
            field.inputs[name].astype(np.int8) if name in INPUT_MARKS else field.inputs[name],
            field.calibration.length if name in AXES else "1",
            meaning,
        )
        for name, meaning in INPUT_MEANINGS.items()
        if name in field.inputs
    }


def describe(field: FlowField) -> dict[str, Any]:
    """Numbers and text. What is at its default is left out."""
    placed = {f"grid_{name}": n for name, n in field.grid._asdict().items() if n is not None}
    return {
        "format_version": MESH_FORMAT if isinstance(field.calibration, Mesh) else PIXEL_FORMAT,
        "source": f"torchfbm {__version__}",
        **unit_attributes(field.calibration),
        **({} if field.grid == Grid() else placed),
        **({} if field.time is None else {"time": float(field.time), "clock": field.clock}),
        **({"flag": field.flag} if field.flag else {}),
        "settings": json.dumps(field.settings),
    }


def _scalar(value: Any) -> Any:
    return np.asarray(value).item() if np.size(value) else ""


def _read_mesh(stored: Mapping[str, Any]) -> Mesh:
    axes, y_axis = [a for a in AXES if f"origin_{a}" in stored], _scalar(stored["y_axis"])
    return Mesh(
        origin=tuple(_scalar(stored[f"origin_{axis}"]) for axis in axes),
        spacing=tuple(_scalar(stored[f"spacing_{axis}"]) for axis in axes),
        length=_scalar(stored["length_unit"]),
        speed=_scalar(stored["velocity_unit"]),
        y_axis=None if y_axis == UNKNOWN else y_axis,
    )


def _read_inputs(stored: Mapping[str, Any]) -> dict[str, np.ndarray]:
    names = (name for name in INPUT_MEANINGS if f"{INPUT}_{name}" in stored)
    found = {name: stored[f"{INPUT}_{name}"].ravel() for name in names}
    return {name: a.astype(bool) if name in INPUT_MARKS else a for name, a in found.items()}


def _check_nodes(path: PathLike, stored: Mapping[str, Any], field: FlowField) -> None:
    """A program that crops or sorts a dataset keeps its attributes, which then misplace it."""
    for axis, line, cell in zip(field.axes, field.coordinates(), field.cells, strict=True):
        if axis in stored and (abs(stored[axis].flat[[0, -1]] - line[[0, -1]]) > cell / 2).any():
            raise FileError(
                f"{path}: its {axis} does not follow from origin_{axis} and spacing_{axis}; "
                "it was changed after torchfbm wrote it"
            )


def read_units(stored: Mapping[str, Any]) -> Units:
    if _scalar(stored["format_version"]) == MESH_FORMAT:
        return _read_mesh(stored)
    names = ["y_axis"]
    names += ["pixel_size", "length_unit"] if "pixel_size" in stored else []
    names += ["time_step", "time_unit"] if "time_step" in stored else []
    return Calibration(**{name: _scalar(stored[name]) for name in names})


def derivatives_of_mean(flow: np.ndarray, count: np.ndarray, step: int) -> dict[str, np.ndarray]:
    """For statistics of format 1. A mean jumps where its `count` does, so they are NaN there."""
    seams = np.any([np.gradient(count, axis=a) for a in (0, 1) if count.shape[a] > 1], axis=0)
    return {name: np.where(seams, np.nan, d) for name, d in derivatives(flow, (step, step)).items()}


def _statistics(stored: Mapping[str, Any], units: Units, flow: np.ndarray) -> dict[str, Any]:
    factors = derived_factors(units) | {"count": 1, "masked": 1}
    found = {name: stored[name] / factor for name, factor in factors.items() if name in stored}
    if stored["format_version"] == 1:
        found |= derivatives_of_mean(flow, stored["count"], 1)
    return found


def to_field(path: PathLike, stored: Mapping[str, Any]) -> FlowField:
    """The field behind a file's arrays and attributes. Format 1 lacks the grid, time and flag."""
    if "format_version" not in stored:
        raise FileError(f"{path}: not a torchfbm result: it has no format_version")
    if (version := _scalar(stored["format_version"])) > MESH_FORMAT:
        raise FileError(f"{path}: has format {version}; upgrade torchfbm")
    units = read_units(stored)

    def unscaled(*names: str) -> np.ndarray:
        return (np.stack([stored[name] for name in names]) / units.factors).astype(np.float32)

    def times(name: str, factor: float) -> np.ndarray | None:
        return (stored[name] * np.float64(factor)).astype(np.float32) if name in stored else None

    components = COMPONENTS[: 2 + ("w" in stored)]
    flow, spreads = unscaled(*components), [f"{name}_std" for name in components]
    placed = {n: int(_scalar(stored[f"grid_{n}"])) for n in Grid._fields if f"grid_{n}" in stored}
    field = FlowField(
        flow=flow,
        std=np.abs(unscaled(*spreads)) if "u_std" in stored else None,
        acceleration=unscaled("ax", "ay") / units.rate_factor if "ax" in stored else None,
        resolution=times("resolution", 1 / units.length_factor),
        vorticity_std=times("vorticity_std", 1 / units.rate_factor),
        measured=stored["measured"].astype(bool),
        walls=stored["walls"].astype(bool) if "walls" in stored else None,
        calibration=units,
        settings=json.loads(_scalar(stored["settings"])),
        grid=Grid(**placed),
        statistics=_statistics(stored, units, flow) if "count" in stored else {},
        inputs=_read_inputs(stored),
        **{name: _scalar(stored[name]) for name in ("time", "clock", "flag") if name in stored},
    )
    if isinstance(units, Mesh):
        _check_nodes(path, stored, field)
    return field
