"""Result files: NetCDF, MATLAB, OpenPIV's text columns and .flo."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .attributes import INPUT_MARKS, describe, input_variables, to_field
from .field import FOUND, FlowField, Units
from .files import MAX_MEGAPIXELS, FileError, PathLike, check_size, naming, whole_file
from .flo import as_array, read_flo, write_flo
from .mesh import PIXELS, Mesh
from .netcdf import load_netcdf, write_netcdf
from .text import load_mesh_text, write_text

FORMATS = ("nc", "mat", "txt", "flo")
FITTED = ("hurst", "weight", "divergent_share", "converged", "notes")
FITTED_TO_VECTORS = ("noise", "inner_scale")


def format_of(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FORMATS:
        raise FileError(f"{path}: the extension must be one of .{', .'.join(FORMATS)}")
    return suffix


def _is_in_pixels(mesh: Mesh) -> bool:
    """Whether the nodes are the pixels of an image, and the flow may be their displacement."""
    length, _, time = mesh.speed.partition("/")
    plain = {mesh.length, length} <= {"", *PIXELS} and time in ("", "frame")
    return plain and (mesh.origin, mesh.spacing) == ((0, 0), (1, 1)) and mesh.y_axis != "up"


def check_holds(path: PathLike, units: Units, components: int) -> None:
    """Refuse a format that has no room for such a flow."""
    if (kind := format_of(path)) in ("nc", "mat") or not isinstance(units, Mesh):
        return
    if components > 2:
        what = "a volume" if len(units.origin) == 3 else "three components"
        raise FileError(f"{path}: a .{kind} file cannot hold {what}; write .nc or .mat")
    if kind == "flo" and not _is_in_pixels(units):
        raise FileError(
            f"{path}: a .flo file has a vector on every pixel from (0, 0), in pixels with y down; "
            "for this grid and its units write .nc, .mat or .txt"
        )


def spot_share(result: Any) -> float:
    """The mean `spot_weight` over the measured pixels of what `estimate` returned."""
    weights = as_array(result.spot_weight)[as_array(result.measured)]
    return float(weights.mean()) if weights.size else 0.0


def _on_mesh(result: Any, arrays: dict[str, Any], settings: dict[str, Any]) -> FlowField:
    """What `reconstruct` returned."""
    return FlowField(
        **arrays,
        calibration=Mesh(origin=result.origin, spacing=result.spacing),
        settings=settings | {name: getattr(result, name) for name in FITTED_TO_VECTORS},
        inputs={} if result.outliers is None else {"spurious": as_array(result.outliers)},
    )


def as_field(result: Any) -> FlowField:
    """A `FlowField` from itself, from the `FlowEstimate` of one flow, or from a bare flow."""
    if isinstance(result, FlowField):
        return result
    arrays = {"flow": as_array(getattr(result, "flow", result))}
    for name in FOUND:
        if not callable(values := getattr(result, name, None)) and values is not None:
            arrays[name] = as_array(values)
    settings = {name: getattr(result, name) for name in FITTED if hasattr(result, name)}
    if getattr(result, "spacing", None) is not None:
        return _on_mesh(result, arrays, settings)
    if getattr(result, "tie", None) is not None:
        settings["tie"] = result.tie
    if getattr(result, "spot_weight", None) is not None:
        settings["spot_share"] = spot_share(result)
    if arrays["flow"].ndim == 4 and arrays["flow"].shape[:2] == (1, 2):
        arrays = {name: values[0] for name, values in arrays.items()}
        settings = {k: v.item() if hasattr(v, "item") else v for k, v in settings.items()}
    elif arrays["flow"].ndim != 3:
        raise ValueError(
            f"a file holds the plane flow of one pair, (2, H, W), got {arrays['flow'].shape}"
        )
    return FlowField(**arrays, settings=settings)  # type: ignore[arg-type]


def _write_mat(path: PathLike, field: FlowField) -> None:
    from scipy.io import savemat

    nodes = np.meshgrid(*field.coordinates()[::-1], indexing="ij")[::-1]
    variables = field.variables() | input_variables(field)
    arrays = dict(zip(field.axes, nodes, strict=True)) | {n: a for n, (a, *_) in variables.items()}
    stored = arrays | describe(field)
    # MATLAB indexes by logicals alone, and rounds whatever meets an integer.
    for name, value in stored.items():
        if np.asarray(value).dtype.kind in "iu":
            is_flag = name.removeprefix("input_") in ("measured", "walls", *INPUT_MARKS)
            stored[name] = np.asarray(value, bool if is_flag else float)
    with whole_file(path) as partial, partial.open("wb") as file:
        savemat(file, stored, do_compression=True)


def _with_units(field: FlowField, **names: Any) -> FlowField:
    if not (given := {key: name for key, name in names.items() if name is not None}):
        return field
    if not isinstance(field.calibration, Mesh):
        raise ValueError(
            "length_unit, velocity_unit and y_axis are for a result of reconstruct; "
            "give a flow from images its units by io.FlowField(flow=..., calibration=...)"
        )
    return replace(field, calibration=replace(field.calibration, **given))


def write_field(
    path: PathLike,
    field: Any,
    *,
    step: int = 1,
    mask_column: bool = False,
    length_unit: str | None = None,
    velocity_unit: str | None = None,
    y_axis: str | None = None,
) -> None:
    """Write a result file, in the format that its extension names.

    A `.flo` file is in pixels with y down, and is unknown wherever nothing was measured. Only
    `.nc` and `.mat` hold three components or a volume.

    Args:
        path: a `.nc`, `.mat`, `.txt` or `.flo` file.
        field: the `FlowEstimate` of one pair, or of `reconstruct`; or an `io.FlowField`, which can
            carry physical units.
        step: keep one vector in every `step` along each axis.
        mask_column: add OpenPIV's sixth column to a `.txt` file.
        length_unit: for a result of `reconstruct`, the name of its points' unit, such as `"mm"`.
        velocity_unit: likewise that of its values, such as `"m/s"`.
        y_axis: likewise where its y points in a picture, `"up"` or `"down"`. These three describe
            the flow, and change none of its values.

    Example:
        >>> import torch, xarray
        >>> from torchfbm import io
        >>> units = io.Calibration(pixel_size=0.001, time_step=0.002)
        >>> io.write_field("flow.nc", io.FlowField(flow=torch.ones(2, 8, 8), calibration=units))
        >>> u = xarray.load_dataset("flow.nc").u
        >>> round(float(u.mean()), 3), u.units
        (0.5, 'm/s')
    """
    kind, field = format_of(path), as_field(field)
    if step // 2 >= min(field.flow.shape[1:]):
        raise FileError(f"{path}: a step of {step} leaves no vector; use a smaller one")
    field = _with_units(field, length=length_unit, speed=velocity_unit, y_axis=y_axis).thinned(step)
    check_holds(path, field.calibration, len(field.flow))
    if kind == "nc":
        write_netcdf(path, field)
    elif kind == "mat":
        _write_mat(path, field)
    elif kind == "txt":
        write_text(path, field, mask_column)
    else:
        write_flo(path, field.without_guesses().flow)


def _load_mat(path: PathLike, max_megapixels: float) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    for _, shape, _ in whosmat(str(path)):
        check_size(path, shape[0], int(np.prod(shape[1:])), max_megapixels)
    return loadmat(str(path))


def read_field(path: PathLike, *, max_megapixels: float = MAX_MEGAPIXELS) -> FlowField:
    """Read a result file.

    Args:
        path: a `.nc` or `.mat` file that torchfbm wrote, a `.txt` result of `reconstruct`, or any
            `.flo` file.
        max_megapixels: the largest frame to accept. A larger one is refused before it is read.

    Returns:
        An `io.FlowField`, whose `flow` is `(2, H, W)`, in pixels with y down. That of
        `reconstruct` is as it was returned: in the vectors' own units, with their components.
    """
    kind = format_of(path)
    if kind == "flo":
        return FlowField(flow=read_flo(path, max_megapixels=max_megapixels))
    load = {"nc": load_netcdf, "mat": _load_mat, "txt": load_mesh_text}[kind]
    with naming(path):
        return to_field(path, load(path, max_megapixels))
