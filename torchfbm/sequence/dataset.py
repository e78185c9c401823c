"""A run's folder as one dataset over time."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..io import FileError
from ..io.attributes import unit_attributes
from ..io.field import VOID
from ..io.files import PathLike
from ..io.netcdf import axes
from .folder import Entry, RunFolder

if TYPE_CHECKING:
    import xarray


class _Reader:
    """Reads one pair's arrays, in a thread or a process of dask's."""

    def __init__(self, folder: RunFolder, guesses: bool, like: dict[str, np.ndarray]) -> None:
        self.folder, self.guesses = folder, guesses
        self.forms = {name: (values.shape, values.dtype) for name, values in like.items()}

    def __call__(self, entry: Entry) -> dict[str, np.ndarray]:
        field = self.folder.read(entry)
        shown = (field if self.guesses else field.without_guesses()).variables()
        found = {name: values for name, (values, *_) in shown.items()}
        found["masked"] = field.masked.astype(np.int8)
        if found["u"].shape != self.forms["u"][0]:
            raise FileError(
                f"{self.folder.file(entry.name)}: differs in size from the other results"
            )
        return {
            name: found[name]
            if name in found
            else np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)
            for name, (shape, dtype) in self.forms.items()
        }


def open_run(folder: PathLike, *, guesses: bool = False) -> "xarray.Dataset":
    """The results of `process` or `torchfbm sequence`, as one lazy dataset over time, y and x.

    Any release's folder opens, in any format, finished or not. A pair is read when it is used.

    Args:
        folder: the run's folder.
        guesses: keep the flow where it was not measured, in place of NaN.

    Returns:
        `u`, `v`, `vorticity`, `masked`, `measured`, and `u_std` and `v_std` if they were found.
        Along `time` lie each pair's `name`, its `interval`, its `flag`, and whether it is
        `counted` in the statistics.
    """
    import dask
    import dask.array
    import xarray

    run = RunFolder.load(Path(folder).absolute())
    entries, units = run.done(), run.units
    first = run.read(next((entry for entry in entries if entry.flag not in VOID), entries[0]))
    variables = first.variables()
    run.entries, run.changes, run.background = [], {}, []  # each task carries the folder
    reader = _Reader(run, guesses, {name: values for name, (values, *_) in variables.items()})
    pairs = [dask.delayed(reader, traverse=False)(dask.delayed(e, traverse=False)) for e in entries]
    data = {
        name: (
            ("time", "y", "x"),
            dask.array.stack([dask.array.from_delayed(p[name], a.shape, a.dtype) for p in pairs]),
            {"units": unit, "long_name": meaning},
        )
        for name, (a, unit, meaning) in variables.items()
    }
    names, times, spans, flags = map(np.array, zip(*entries, strict=True))
    coordinates: dict[str, Any] = {
        "time": ("time", times, {"units": run.clock}),
        **axes(first),
        "name": ("time", names),
        "interval": ("time", spans * (units.time_step or 1.0), {"units": units.time}),
        "flag": ("time", flags),
        "counted": ("time", flags == ""),
    }
    return xarray.Dataset(data, coordinates, unit_attributes(units))
