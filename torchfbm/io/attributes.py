"""What a result file says about its arrays, in the same words for every format."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import __version__
from .field import FORMAT_VERSION, Calibration, FlowField, Grid, derivatives, derived_factors
from .files import FileError, PathLike


def unit_attributes(units: Calibration) -> dict[str, Any]:
    scales = {"pixel_size": units.pixel_size, "time_step": units.time_step}
    return {
        "y_axis": units.y_axis,
        "length_unit": units.length,
        "time_unit": units.time,
        **{name: float(value) for name, value in scales.items() if value is not None},
    }


def describe(field: FlowField) -> dict[str, Any]:
    """Numbers and text. What is at its default is left out."""
    placed = {f"grid_{name}": n for name, n in field.grid._asdict().items() if n is not None}
    return {
        "format_version": FORMAT_VERSION,
        "source": f"torchfbm {__version__}",
        **unit_attributes(field.calibration),
        **({} if field.grid == Grid() else placed),
        **({} if field.time is None else {"time": float(field.time), "clock": field.clock}),
        **({"flag": field.flag} if field.flag else {}),
        "settings": json.dumps(field.settings),
    }


def _scalar(value: Any) -> Any:
    return np.asarray(value).item() if np.size(value) else ""


def read_units(stored: Mapping[str, Any]) -> Calibration:
    names = ["y_axis"]
    names += ["pixel_size", "length_unit"] if "pixel_size" in stored else []
    names += ["time_step", "time_unit"] if "time_step" in stored else []
    return Calibration(**{name: _scalar(stored[name]) for name in names})


def derivatives_of_mean(flow: np.ndarray, count: np.ndarray, step: int) -> dict[str, np.ndarray]:
    """For statistics of format 1. A mean jumps where its `count` does, so they are NaN there."""
    seams = np.any([np.gradient(count, axis=a) for a in (0, 1) if count.shape[a] > 1], axis=0)
    return {name: np.where(seams, np.nan, d) for name, d in derivatives(flow, step).items()}


def _statistics(stored: Mapping[str, Any], units: Calibration, flow: np.ndarray) -> dict[str, Any]:
    factors = derived_factors(units) | {"count": 1, "masked": 1}
    found = {name: stored[name] / factor for name, factor in factors.items() if name in stored}
    if stored["format_version"] == 1:
        found |= derivatives_of_mean(flow, stored["count"], 1)
    return found


def to_field(path: PathLike, stored: Mapping[str, Any]) -> FlowField:
    """The field behind a file's arrays and attributes. Format 1 lacks the grid, time and flag."""
    if "format_version" not in stored:
        raise FileError(f"{path}: not a torchfbm result: it has no format_version")
    if (version := _scalar(stored["format_version"])) > FORMAT_VERSION:
        raise FileError(f"{path}: has format {version}; upgrade torchfbm")
    units = read_units(stored)

    def in_pixels(*names: str) -> np.ndarray:
        return (np.stack([stored[name] for name in names]) / units.factors).astype(np.float32)

    def times(name: str, factor: float) -> np.ndarray | None:
        return (stored[name] * np.float64(factor)).astype(np.float32) if name in stored else None

    flow = in_pixels("u", "v")
    placed = {n: int(_scalar(stored[f"grid_{n}"])) for n in Grid._fields if f"grid_{n}" in stored}
    return FlowField(
        flow=flow,
        std=np.abs(in_pixels("u_std", "v_std")) if "u_std" in stored else None,
        acceleration=in_pixels("ax", "ay") * (units.time_step or 1) if "ax" in stored else None,
        resolution=times("resolution", 1 / (units.pixel_size or 1)),
        vorticity_std=times("vorticity_std", units.time_step or 1),
        measured=stored["measured"].astype(bool),
        walls=stored["walls"].astype(bool) if "walls" in stored else None,
        calibration=units,
        settings=json.loads(_scalar(stored["settings"])),
        grid=Grid(**placed),
        statistics=_statistics(stored, units, flow) if "count" in stored else {},
        **{name: _scalar(stored[name]) for name in ("time", "clock", "flag") if name in stored},
    )
