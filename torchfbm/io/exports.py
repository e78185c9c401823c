"""Results in the forms of other tools: VTK for ParaView, and pivpy's layout."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .attributes import UNKNOWN
from .derived import CURLS
from .field import FlowField
from .files import PathLike, whole_file
from .runs import write_json

VTK_TYPES = {"f": ("float", ">f4"), "i": ("int", ">i4")}


def _vtk_header(field: FlowField) -> str:
    """A plane is a volume of one layer."""
    units, lines = field.calibration, [*field.coordinates(), np.zeros(1)][:3]
    spacing = [cell * units.length_factor for cell in (*field.cells, field.cells[0])[:3]]
    title = (
        f"torchfbm: lengths in {units.length or UNKNOWN}, velocity in {units.speed or UNKNOWN}, "
        f"y {units.y_axis or UNKNOWN}"
    )
    return (
        f"# vtk DataFile Version 3.0\n{ascii(title)[1:-1][:255]}\nBINARY\n"
        f"DATASET STRUCTURED_POINTS\nDIMENSIONS {' '.join(str(len(line)) for line in lines)}\n"
        f"ORIGIN {' '.join(f'{line.min():.12g}' for line in lines)}\n"
        f"SPACING {''.join(f'{cell:.12g} ' for cell in spacing)}\n"
        f"POINT_DATA {field.flow[0].size}\n"
    )


def write_vtk(path: PathLike, field: FlowField) -> None:
    """A legacy VTK image with the vector `velocity`, which is NaN wherever nothing is known."""
    y, count = field.coordinates()[1], field.flow[0].size
    rows = slice(None, None, 1 if y[0] <= y[-1] else -1)  # VTK's y increases
    variables = field.variables(divergence=True, guesses=False)
    arrays = {name: values[..., rows, :] for name, (values, *_) in variables.items()}
    u, v = arrays.pop("u"), arrays.pop("v")
    velocity = np.stack([u, v, arrays.pop("w", np.zeros_like(u))], -1)
    if len(field.axes) == 3:
        arrays["vorticity"] = np.stack([arrays.pop(name) for name in CURLS[3]], -1)
    with whole_file(path) as partial, partial.open("wb") as file:
        file.write(f"{_vtk_header(field)}VECTORS velocity float\n".encode())
        file.write(velocity.astype(">f4").tobytes() + f"\nFIELD fields {len(arrays)}".encode())
        for name, values in arrays.items():
            kind, dtype = VTK_TYPES[values.dtype.kind]
            file.write(f"\n{name} {values.size // count} {count} {kind}\n".encode())
            file.write(values.astype(dtype).tobytes())
        file.write(b"\n")


def write_vtk_series(path: Path, times: Mapping[str, float]) -> None:
    """The index by which ParaView opens the files beside it as one time series."""
    files = [{"name": name, "time": time} for name, time in times.items()]
    write_json(path, {"file-series-version": "1.0", "files": files})


def to_pivpy(dataset: Any) -> Any:
    """Put a result in the layout that pivpy works on.

    Args:
        dataset: a run from `open_run`, or a `.nc` result that xarray has opened. It must be a
            plane.

    Returns:
        A dataset in memory, with `u`, `v` and `chc` over `(y, x, t)`. `chc` is 1 on the vectors
        that are known. A third component stays as `w`.
    """
    import xarray

    if "z" in dataset.dims:
        raise ValueError("pivpy takes planes; choose one of this volume, as by dataset.isel(z=0)")
    components = [name for name in "uvw" if name in dataset]
    if "time" not in dataset.dims:
        dataset = dataset.expand_dims("time")
    dataset = dataset[[n for n in (*components, "measured", "walls") if n in dataset]].compute()
    known = (dataset["measured"] > 0) | (dataset.get("walls", 0) > 0) & dataset["u"].notnull()
    arrays = {name: dataset[name].where(known).astype(float) for name in components}
    converted = xarray.Dataset({**arrays, "chc": known.astype(float)}).reset_coords(drop=True)
    converted = converted.assign_coords(time=dataset["time"].variable).rename(time="t")
    for name in components:
        converted[name].attrs = dict(dataset[name].attrs)
    converted["chc"].attrs = {}
    converted.attrs = {"delta_t": float(dataset.attrs.get("time_step", 1.0)), "files": []}
    return converted.transpose("y", "x", "t").sortby("y")
