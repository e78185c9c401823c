"""A run's folder as one dataset over time."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..io import Calibration, FileError
from ..io.attributes import unit_attributes
from ..io.field import VOID
from ..io.files import PathLike
from ..io.netcdf import axes
from .folder import RunFolder

if TYPE_CHECKING:
    import xarray


class _Reader:
    """Reads one pair for dask, as an array whose fields are the variables."""

    def __init__(
        self, folder: RunFolder, guesses: bool, shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self.folder, self.guesses, self.shape, self.dtype = folder, guesses, shape, dtype

    def __call__(self, index: np.ndarray) -> np.ndarray:
        entry = self.folder.entries[index.item()]
        field = self.folder.read(entry)
        if field.masked.shape != self.shape:
            raise FileError(f"{self.folder.file(entry.name)}: differs in size from the others")
        variables = field.variables(guesses=self.guesses)
        found = {name: values for name, (values, *_) in variables.items()}
        block = np.empty((1, *self.shape), self.dtype)
        for name in self.dtype.names or ():
            block[name] = found.get(name, np.nan if self.dtype[name].kind == "f" else 0)
        return block


def open_run(folder: PathLike, *, guesses: bool = False) -> "xarray.Dataset":
    """Open the results of `process`, or of a command that fills a folder, as one lazy dataset.

    Any release's folder opens, in any format, finished or not. A pair is read when it is used.

    Args:
        folder: the run's folder.
        guesses: keep the flow where it was not measured, in place of NaN.

    Returns:
        An `xarray.Dataset` over `(time, y, x)`, in the run's units. It has `u`, `v`, `vorticity`,
        `masked` and `measured`, and `u_std`, `v_std`, `vorticity_std`, `resolution`, `ax` and `ay`
        if they were asked for. Along `time` lie each pair's `name`, its `interval`, its `flag`, and
        whether it is `counted` in the statistics. A run of `torchfbm reconstruct` has no
        `interval`, and may have `w`; its volumes are over `(time, z, y, x)`.
    """
    import dask.array
    import xarray

    run = RunFolder.load(Path(folder).absolute())
    entries, units = run.done(), run.units
    first = run.read(next((entry for entry in entries if entry.flag not in VOID), entries[0]))
    variables = first.variables()
    run.entries, shape = entries, first.masked.shape
    dtype = np.dtype([(name, values.dtype) for name, (values, *_) in variables.items()])
    pairs = dask.array.arange(len(entries), chunks=1).map_blocks(
        _Reader(run, guesses, shape, dtype),
        new_axis=tuple(range(1, 1 + len(shape))),
        chunks=(1, *shape),
        meta=np.empty((0,) * (1 + len(shape)), dtype),
    )
    data = {
        name: (
            ("time", *first.axes[::-1]),
            pairs[name].map_blocks(np.ascontiguousarray),
            {"units": unit, "long_name": meaning},
        )
        for name, (_, unit, meaning) in variables.items()
    }
    names, times, spans, flags = map(np.array, zip(*entries, strict=True))
    coordinates: dict[str, Any] = {
        "time": ("time", times, {"units": run.clock}),
        **axes(first),
        "name": ("time", names),
        "flag": ("time", flags),
        "counted": ("time", flags == ""),
    }
    if isinstance(units, Calibration):
        coordinates["interval"] = ("time", spans * (units.time_step or 1.0), {"units": units.time})
    return xarray.Dataset(data, coordinates, unit_attributes(units))
