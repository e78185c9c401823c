"""Result files: NetCDF, MATLAB, OpenPIV's text columns and .flo."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .field import FORMAT_VERSION, Calibration, FlowField
from .files import MAX_MEGAPIXELS, FileError, PathLike, check_size, naming, whole_file
from .flo import read_flo, write_flo

FORMATS = ("nc", "mat", "txt", "flo")

Variables = dict[str, tuple[np.ndarray, str, str]]


def format_of(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FORMATS:
        raise FileError(f"{path}: the extension must be one of .{', .'.join(FORMATS)}")
    return suffix


def _attributes(units: Calibration, settings: dict[str, Any]) -> dict[str, Any]:
    scales = {"pixel_size": units.pixel_size, "time_step": units.time_step}
    return {
        "format_version": FORMAT_VERSION,
        "source": f"torchfbm {__version__}",
        "y_axis": units.y_axis,
        "length_unit": units.length,
        "time_unit": units.time,
        **{name: float(value) for name, value in scales.items() if value is not None},
        "settings": json.dumps(settings),
    }


def write_netcdf(
    path: PathLike, variables: Variables, units: Calibration, settings: dict[str, Any]
) -> None:
    import xarray

    x, y = units.coordinates(*variables["u"][0].shape)
    dataset = xarray.Dataset(
        {
            name: (("y", "x"), values, {"units": unit, "long_name": meaning})
            for name, (values, unit, meaning) in variables.items()
        },
        coords={
            "x": ("x", x, {"units": units.length, "long_name": "x, to the right"}),
            "y": ("y", y, {"units": units.length, "long_name": f"y, {units.y_axis} the image"}),
        },
        attrs=_attributes(units, settings),
    )
    with whole_file(path) as partial:
        dataset.to_netcdf(partial, engine="h5netcdf")


def _write_mat(path: PathLike, field: FlowField) -> None:
    from scipy.io import savemat

    x, y = np.meshgrid(*field.calibration.coordinates(*field.flow.shape[1:]))
    arrays = {name: values for name, (values, *_) in field.variables().items()}
    with whole_file(path) as partial, partial.open("wb") as file:
        savemat(file, {"x": x, "y": y, **arrays, **_attributes(field.calibration, field.settings)})


def _write_text(path: PathLike, field: FlowField, step: int, mask_column: bool) -> None:
    units, values = field.calibration, field.variables()
    x, y = np.meshgrid(*units.coordinates(*field.flow.shape[1:]))
    columns = {"x": x, "y": y, "u": values["u"][0], "v": values["v"][0]}
    columns["flags"] = 1 - values["measured"][0]
    if mask_column:
        columns["mask"] = values["masked"][0]
    thinned = [column[step // 2 :: step, step // 2 :: step].ravel() for column in columns.values()]
    if not len(thinned[0]):
        raise FileError(f"{path}: a step of {step} leaves no vector; use a smaller one")
    header = (
        "\t".join(columns),
        f"torchfbm format {FORMAT_VERSION}; x, y in {units.length}; u, v in {units.speed}; "
        f"y points {units.y_axis}; flags is 1 where masked or not measured",
    )
    with whole_file(path) as partial:
        table = np.column_stack(thinned)
        np.savetxt(partial, table, "%.8g", "\t", header="\n".join(header), encoding="utf-8")


def write_field(
    path: PathLike, field: FlowField, *, step: int = 1, mask_column: bool = False
) -> None:
    """Write `field` in the format that the extension names: .nc, .mat, .txt or .flo.

    Text keeps every `step`-th vector. `mask_column` adds OpenPIV's sixth column to it, which
    pivpy 0.4 reads the wrong way round. A .flo file is in pixels with y down, always.
    """
    kind = format_of(path)
    if step < 1:
        raise ValueError(f"step must be at least 1, got {step}")
    if kind == "nc":
        write_netcdf(path, field.variables(), field.calibration, field.settings)
    elif kind == "mat":
        _write_mat(path, field)
    elif kind == "txt":
        _write_text(path, field, step, mask_column)
    else:
        write_flo(path, field.flow)


def _load(path: PathLike, max_megapixels: float) -> dict[str, Any]:
    """The arrays and attributes of a NetCDF or MATLAB file."""
    if format_of(path) == "mat":
        from scipy.io import loadmat, whosmat

        for _, shape, _ in whosmat(str(path)):
            check_size(path, shape[0], int(np.prod(shape[1:])), max_megapixels)
        return loadmat(str(path), squeeze_me=True)
    import xarray

    with xarray.open_dataset(path, engine="h5netcdf") as dataset:
        check_size(path, dataset.sizes.get("y", 0), dataset.sizes.get("x", 0), max_megapixels)
        return {**dataset.attrs, **{str(name): data.values for name, data in dataset.items()}}


def read_field(path: PathLike, *, max_megapixels: float = MAX_MEGAPIXELS) -> FlowField:
    """Read a .nc or .mat file that `write_field` wrote, or any .flo file."""
    if format_of(path) == "flo":
        return FlowField(flow=read_flo(path, max_megapixels=max_megapixels))
    if format_of(path) == "txt":
        raise FileError(f"{path}: text is for other tools; read the .nc, .mat or .flo result")
    with naming(path):
        stored = _load(path, max_megapixels)
        if "format_version" not in stored:
            raise FileError(f"{path}: not a torchfbm result: it has no format_version")
        if stored["format_version"] > FORMAT_VERSION:
            raise FileError(f"{path}: has format {stored['format_version']}; upgrade torchfbm")
        names = ["y_axis"]
        names += ["pixel_size", "length_unit"] if "pixel_size" in stored else []
        names += ["time_step", "time_unit"] if "time_step" in stored else []
        units = Calibration(**{name: np.asarray(stored[name]).item() for name in names})

        def in_pixels(suffix: str) -> np.ndarray:
            return (np.stack([stored[c + suffix] for c in "uv"]) / units.factors).astype(np.float32)

        return FlowField(
            flow=in_pixels(""),
            std=np.abs(in_pixels("_std")) if "u_std" in stored else None,
            measured=stored["measured"].astype(bool),
            calibration=units,
            settings=json.loads(stored["settings"]),
        )
