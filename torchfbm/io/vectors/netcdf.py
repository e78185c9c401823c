"""NetCDF files: PIVview's, our own, and any with variables for the positions and the velocity."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..files import check_bytes
from .headings import CLOCKS, DISPLACEMENTS, POSITIONS, VELOCITIES, family, heading, plain_unit
from .own import read_result
from .programs import OURS, PIVVIEW
from .sheet import Sheet, matrix_sheet
from .table import VectorTable, grid_points, tidied

# Bits of PIVview's flags. The others mean no result, disabled, filtered, interpolated or edited.
ACTIVE, MASKED, OTHER_PEAK = 1, 2, 64


def _open(path: Path, max_megabytes: float) -> Any:
    import h5py
    import xarray

    plain: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    if h5py.is_hdf5(path):
        try:
            with h5py.File(path) as file:
                arrays = [each for each in file.values() if isinstance(each, h5py.Dataset)]
                # A chunk is unpacked whole, and may be larger than its array.
                sizes = [max(a.size, math.prod(a.chunks or ())) * a.dtype.itemsize for a in arrays]
        except (OSError, KeyError) as error:
            raise ValueError(f"{error}; copy it again, or wait until it is written") from None
        check_bytes(sum(sizes), max_megabytes)
        return xarray.open_dataset(path, engine="h5netcdf", **plain)
    raw = path.read_bytes()
    if not raw.startswith((b"CDF\x01", b"CDF\x02")):
        raise ValueError("it is neither NetCDF-3 nor NetCDF-4; give it the extension of its format")
    try:
        # From memory, a header cannot ask for more than the file holds.
        return xarray.open_dataset(io.BytesIO(raw), engine="scipy", **plain)
    except (ValueError, TypeError, LookupError, OverflowError):
        raise ValueError(
            "it is truncated or damaged: it holds less than its header declares; copy it again"
        ) from None


def _pivview(dataset: Any) -> VectorTable:
    vectors = dataset["velocity" if "velocity" in dataset else "piv_data"]
    notes, sides = vectors.attrs, vectors.shape[-2::-1]
    ends = zip(notes["coord_min"], notes["coord_max"], sides, strict=False)
    points = grid_points(*(np.linspace(*each) for each in ends))
    flags = masked = None
    invalid: np.ndarray | bool = False
    if "piv_flags" in dataset:
        flags = dataset["piv_flags"].values.ravel()
        flags = flags.astype(f"u{flags.itemsize}").astype(np.int64)
        masked, invalid = (flags == 0) | (flags & MASKED > 0), flags & ~OTHER_PEAK != ACTIVE
    table = VectorTable(
        points=points,
        values=vectors.values.reshape(len(points), -1),
        length_unit=plain_unit(notes.get("coord_units", "")),
        velocity_unit=plain_unit(notes.get("units", "")),
        y_axis="up" if "lower-left" in dataset.attrs.get("image_coordinates", "") else None,
        flags=flags,
        masked=masked,
        program=PIVVIEW,
    )
    return tidied(table, invalid)


def _sheet(dataset: Any, max_megabytes: float) -> Sheet:
    """Each variable on the dimensions of u as a column, or else the columns of a lone matrix."""
    variables = {str(n): v for n, v in dataset.variables.items() if v.dtype.kind in "biuf"}
    keys = [heading(name).key for name in variables]
    leading = family(keys, VELOCITIES) or family(keys, DISPLACEMENTS) or family(keys, POSITIONS)
    if not leading:
        return matrix_sheet({name: each.values for name, each in variables.items()})
    sizes = list(variables.values())[keys.index(leading[0])].sizes
    kept = {name: each for name, each in variables.items() if set(each.dims) <= set(sizes)}
    for name in set(sizes) - set(kept):
        if heading(name).key in CLOCKS:  # Without a coordinate, its steps are counted.
            kept[name] = dataset[name].variable
    row = sum(each.dtype.itemsize for each in kept.values())
    check_bytes(math.prod(sizes.values()) * row, max_megabytes)
    stated = [plain_unit(str(each.attrs.get("units", ""))) for each in kept.values()]
    named = [h._replace(unit=u or h.unit) for h, u in zip(map(heading, kept), stated, strict=True)]
    return Sheet(
        columns=[each.set_dims(sizes).values.ravel() for each in kept.values()], headings=named
    )


def read_netcdf(path: Path, max_megabytes: float) -> VectorTable | Sheet:
    with _open(path, max_megabytes) as dataset:
        if "piv_data" in dataset:
            return _pivview(dataset)
        ours = str(dataset.attrs.get("source", "")).startswith(OURS)
        if not (ours and "format_version" in dataset.attrs):
            return _sheet(dataset, max_megabytes)
    return read_result(path, max_megabytes)
