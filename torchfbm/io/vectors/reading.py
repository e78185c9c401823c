"""The choice of a reader for a file."""

import stat
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..files import MAX_MEGABYTES, FileError, PathLike, check_bytes, naming
from .columns import to_table
from .delimited import read_delimited
from .matlab import read_matlab
from .netcdf import read_netcdf
from .own import read_result
from .rows import to_lines
from .sheet import Sheet
from .table import VectorTable
from .tecplot import is_tecplot, read_tecplot
from .vc7 import read_vc7

TEXT = (".csv", ".tsv", ".txt", ".dat", ".tec", ".vec", ".v3d")
SUFFIXES = (*TEXT, ".vc7", ".nc", ".mat", ".flo")


def _read(path: Path, max_megabytes: float) -> VectorTable | Sheet:
    suffix = path.suffix.lower()
    if suffix == ".vc7":
        return read_vc7(path.read_bytes(), max_megabytes)
    if suffix == ".nc":
        return read_netcdf(path, max_megabytes)
    if suffix == ".mat":
        return read_matlab(path, max_megabytes)
    if suffix == ".flo":  # It cannot tell a mask from a failure, and many programs write it.
        return replace(read_result(path, max_megabytes), flags=None, masked=None, program="")
    lines = to_lines(path.read_bytes())
    return read_tecplot(lines) if is_tecplot(lines) else read_delimited(lines)


def read_vectors(
    path: PathLike,
    *,
    columns: str | Sequence[str] | None = None,
    decimal: str | None = None,
    max_megabytes: float = MAX_MEGABYTES,
) -> VectorTable:
    """Read the vectors that a PIV or tracking program measured.

    The file may come from DaVis, Insight, OpenPIV, PIVlab, PIVview or torchfbm, or be a table with
    named columns. Trajectories without velocities give each step's displacement over its duration,
    at its midpoint. Coordinates and units stay the file's own. A file that is damaged, or that
    could be read in two ways, raises an `io.FileError`.

    Args:
        path: a `.csv`, `.tsv`, `.txt`, `.dat`, `.tec`, `.vec`, `.v3d`, `.vc7`, `.nc`, `.mat` or
            `.flo` file.
        columns: names for a table's columns in order, in place of its own, such as
            `"track,frame,-,x [mm],y [mm]"` or a list. `"-"` skips a column, and those beyond the
            last name are skipped too.
        decimal: `"."` or `","`, for text in which 1,234 could be either of two numbers.
        max_megabytes: the largest size to accept, on disk and unpacked. A larger file is refused
            before it is parsed.

    Returns:
        An `io.VectorTable`, with `points` and `values` of shape `(n, 2)` or `(n, 3)`.

    Example:
        >>> from pathlib import Path
        >>> from torchfbm import io
        >>> rows = ["x [mm];y [mm];u [m/s];v [m/s];valid", "0;0;1,5;0,25;1", "2;0;9;9;0"]
        >>> _ = Path("vectors.csv").write_text("\\n".join(rows))
        >>> table = io.read_vectors("vectors.csv")
        >>> table.values.tolist(), table.velocity_unit
        ([[1.5, 0.25], [nan, nan]], 'm/s')
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if not max_megabytes > 0:
        raise ValueError(f"max_megabytes must be above 0, got {max_megabytes}")
    names = columns.split(",") if isinstance(columns, str) else columns
    path = Path(path)
    with naming(path):
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise FileError(f"{path}: is a folder or a device; give a file of vectors")
        if path.suffix.lower() not in SUFFIXES:
            raise FileError(f"{path}: the extension must be one of {', '.join(SUFFIXES)}")
        check_bytes(status.st_size, max_megabytes, "its size")
        found = _read(path, max_megabytes)
        if isinstance(found, Sheet):
            return to_table(replace(found, decimal=decimal), names)
        if names is not None:
            raise ValueError("it is not a table, and names its own components; leave out columns=")
        return found
