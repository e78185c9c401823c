"""Result files: NetCDF, MATLAB, OpenPIV's text columns and .flo."""

from pathlib import Path
from typing import Any

import numpy as np

from .attributes import describe, to_field
from .field import FOUND, FlowField
from .files import MAX_MEGAPIXELS, FileError, PathLike, check_size, naming, whole_file
from .flo import as_array, read_flo, write_flo
from .netcdf import load_netcdf, write_netcdf
from .text import write_text

FORMATS = ("nc", "mat", "txt", "flo")
FITTED = ("hurst", "weight", "divergent_share", "converged", "notes")


def format_of(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FORMATS:
        raise FileError(f"{path}: the extension must be one of .{', .'.join(FORMATS)}")
    return suffix


def spot_share(result: Any) -> float:
    """The mean `spot_weight` over the measured pixels of what `estimate` returned."""
    weights = as_array(result.spot_weight)[as_array(result.measured)]
    return float(weights.mean()) if weights.size else 0.0


def as_field(result: Any) -> FlowField:
    """A `FlowField` from itself, from what `estimate` returns for one pair, or from a bare flow."""
    if isinstance(result, FlowField):
        return result
    arrays = {"flow": as_array(getattr(result, "flow", result))}
    for name in FOUND:
        if not callable(values := getattr(result, name, None)) and values is not None:
            arrays[name] = as_array(values)
    settings = {name: getattr(result, name) for name in FITTED if hasattr(result, name)}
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

    x, y = np.meshgrid(*field.coordinates())
    arrays = {name: values for name, (values, *_) in field.variables().items()}
    with whole_file(path) as partial, partial.open("wb") as file:
        savemat(file, {"x": x, "y": y, **arrays, **describe(field)}, do_compression=True)


def write_field(path: PathLike, field: Any, *, step: int = 1, mask_column: bool = False) -> None:
    """Write a result file, in the format that its extension names.

    A `.flo` file is in pixels with y down, and is unknown wherever nothing was measured.

    Args:
        path: a `.nc`, `.mat`, `.txt` or `.flo` file.
        field: the `FlowEstimate` of one pair; or an `io.FlowField`, which can carry physical units.
        step: keep one vector in every `step` along each axis.
        mask_column: add OpenPIV's sixth column to a `.txt` file.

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
    field = field.thinned(step)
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
        path: a `.nc` or `.mat` file that torchfbm wrote, or any `.flo` file.
        max_megapixels: the largest frame to accept. A larger one is refused before it is read.

    Returns:
        An `io.FlowField`, whose `flow` is `(2, H, W)`, in pixels with y down.
    """
    kind = format_of(path)
    if kind == "flo":
        return FlowField(flow=read_flo(path, max_megapixels=max_megapixels))
    if kind == "txt":
        raise FileError(f"{path}: text is for other tools; read the .nc, .mat or .flo result")
    with naming(path):
        return to_field(path, (_load_mat if kind == "mat" else load_netcdf)(path, max_megapixels))
