"""NetCDF-4 results.

The arrays stay plain float32, which every reader takes. Rounding each to a power of two leaves
its low bits zero, and the file's compression then removes them. A flow from vectors has no pixel
by which to judge the loss, and is not rounded.
"""

import io
import math
from dataclasses import replace
from typing import Any

import numpy as np

from .attributes import INPUT, describe, input_variables
from .field import FlowField, Variables, heading, scaled
from .files import PathLike, check_size, whole_file
from .mesh import Mesh

QUANTUM = 2.0**-10  # pixels, or per frame for the vorticity; at most half of it is lost
# The fewest steps within an array's RMS, so that a slow flow keeps its digits.
VELOCITY_STEPS, OTHER_STEPS = 1024, 128
RELATIVE = ("resolution", "vorticity_std")  # these span decades, so each value keeps its own digits
CHUNK = 512  # vectors a side; a reader of a small region unpacks no more than this
VOLUME_CHUNK = 64  # the same number of vectors, as a cube
# libdeflate's levels. The last takes five times as long for a few percent, so only a rough flow on
# a small frame gets it. A large one gets the first, or writing would take as long as solving.
QUICKEST, QUICK, THOROUGH = 1, 2, 9
ROUGH = 1.25  # bytes a value


def _is_rounded(field: FlowField) -> bool:
    return not (field.statistics or isinstance(field.calibration, Mesh))


def _rounded(name: str, values: np.ndarray, field: FlowField) -> np.ndarray:
    if values.dtype.kind != "f" or not _is_rounded(field):
        return values
    if name in RELATIVE:
        mantissa, exponent = np.frexp(values)
        return np.ldexp(np.rint(mantissa * OTHER_STEPS) / OTHER_STEPS, exponent)
    finite = np.isfinite(values)
    counted = values if finite.all() else values[finite]
    if not (power := np.einsum("i,i", counted.ravel(), counted.ravel(), dtype=np.float64)):
        return values
    units = field.calibration
    speed = float(units.factors[0, 0, 0])
    pixel = units.rate_factor if name == "vorticity" else speed
    steps = VELOCITY_STEPS if name in ("u", "v") else OTHER_STEPS
    largest = min(QUANTUM * pixel, math.sqrt(power / counted.size) / steps)
    quantum = 2.0 ** math.floor(math.log2(largest))
    rounded = np.rint(values / np.float64(quantum))
    rounded *= quantum
    return np.add(rounded, 0.0, dtype=np.float32)  # no -0


def as_stored(field: FlowField) -> FlowField:
    """The field with its flow as a file would give it back."""
    factors = field.calibration.factors
    velocity = scaled(np.where(field.masked, np.float32("nan"), field.flow), factors)
    rounded = np.stack([_rounded(*each, field) for each in zip("uv", velocity, strict=True)])
    return replace(field, flow=(rounded / factors).astype(np.float32))


def _fill(dataset: Any, values: np.ndarray, thorough: bool) -> None:
    """Shuffle and deflate as HDF5 would, but with libdeflate, whose output is a tenth smaller."""
    from imagecodecs import deflate_encode

    small = values.size <= CHUNK**2
    for window in dataset.iter_chunks():
        part, chunk = values[window], np.zeros(dataset.chunks, dataset.dtype)
        chunk[tuple(map(slice, part.shape))] = part
        shuffled = chunk.view(np.uint8).reshape(-1, chunk.itemsize).T.tobytes()
        corner = tuple(side.start for side in window)
        packed = deflate_encode(shuffled, level=QUICK if small else QUICKEST)
        if thorough and small and len(packed) > ROUGH * part.size:
            packed = deflate_encode(shuffled, level=THOROUGH)
        dataset.id.write_direct_chunk(corner, packed)


def axes(field: FlowField) -> dict[str, Any]:
    """The coordinates in the order of the arrays' axes, as xarray takes them."""
    units, lines = field.calibration, list(zip(field.axes, field.coordinates(), strict=True))
    return {
        axis: (axis, line, {"units": units.length, "long_name": heading(units, axis)})
        for axis, line in reversed(lines)
    }


def _declare(file: Any, field: FlowField, variables: Variables) -> None:
    """All but the values of the variables."""
    attributes, shape = describe(field), field.flow.shape[1:]
    time = attributes.pop("time", None)
    file.attrs.update(attributes)
    dimensions = tuple(field.axes[::-1])
    chunk = CHUNK if len(shape) == 2 else VOLUME_CHUNK
    file.dimensions = dict(zip(dimensions, shape, strict=True))
    for name, (_, values, notes) in axes(field).items():
        file.create_variable(name, (name,), data=values).attrs.update(notes)
    if time is not None:
        file.create_variable("time", (), data=np.float64(time)).attrs["units"] = field.clock
    for name, (values, unit, meaning) in variables.items():
        variable = file.create_variable(
            name,
            dimensions,
            values.dtype,
            fillvalue=np.float32("nan") if values.dtype.kind == "f" else None,
            chunks=tuple(math.ceil(n / math.ceil(n / chunk)) for n in shape),
            compression="gzip",
            shuffle=True,
        )
        variable.attrs.update({"units": unit, "long_name": meaning})
        if time is not None:
            variable.attrs["coordinates"] = "time"
    for name, (values, unit, meaning) in input_variables(field).items():
        if INPUT not in file.dimensions:
            file.dimensions[INPUT] = len(values)
        variable = file.create_variable(name, (INPUT,), data=values, compression="gzip")
        variable.attrs.update({"units": unit, "long_name": meaning})


def write_netcdf(path: PathLike, field: FlowField) -> None:
    import h5netcdf
    import h5py

    # It is made in memory, since HDF5 crashes the process after a write that fails.
    variables, content = field.variables(), io.BytesIO()
    # HDF5 1.10's layout halves the header, which counts on small frames.
    with h5netcdf.File(content, "w", libver=("v110", "v110")) as file:
        _declare(file, field, variables)
    with h5py.File(content, "r+") as file:
        for name, (values, *_) in variables.items():
            _fill(file[name], _rounded(name, values, field), thorough=_is_rounded(field))
    with whole_file(path) as partial:
        partial.write_bytes(content.getbuffer())


def load_netcdf(path: PathLike, max_megapixels: float) -> dict[str, Any]:
    """The arrays and the attributes."""
    import xarray

    plain: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    with xarray.open_dataset(path, engine="h5netcdf", **plain) as dataset:
        sizes = dataset.sizes
        check_size(path, sizes.get("z", 1) * sizes.get("y", 0), sizes.get("x", 0), max_megapixels)
        check_size(path, 1, sizes.get(INPUT, 0), max_megapixels)
        return {**dataset.attrs, **{str(k): data.values for k, data in dataset.variables.items()}}
