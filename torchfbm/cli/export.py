"""torchfbm export: a result or a run, for ParaView."""

from argparse import Namespace
from pathlib import Path

from tqdm import tqdm

from ..io import FileError, read_field
from ..io.exports import write_vtk, write_vtk_series
from ..io.files import check_writable, naming
from ..sequence.folder import STATISTICS, RunFolder

SERIES = "flow.vtk.series"


def _export_run(args: Namespace) -> Path:
    folder, output = RunFolder.load(args.result), args.output
    if output.suffix.lower() in (".vtk", ".vti", ".vtu", ".pvd", ".series"):
        raise FileError(f"{output}: a run becomes one file for each pair; give a folder for them")
    entries = {f"{folder.file(entry.name).stem}.vtk": entry for entry in folder.done()}
    mean, statistics = output / "statistics.vtk", args.result / STATISTICS
    with naming(output, "write"):
        output.mkdir(parents=True, exist_ok=True)
    for name in (SERIES, mean.name, *entries):
        check_writable(output / name, args.overwrite)
    for name, entry in tqdm(entries.items(), unit="pair", leave=False, disable=None):
        write_vtk(output / name, folder.read(entry))
    if statistics.exists():
        write_vtk(mean, read_field(statistics, max_megapixels=args.max_megapixels))
    write_vtk_series(output / SERIES, {name: entry.time for name, entry in entries.items()})
    return output / SERIES


def _export_file(args: Namespace) -> Path:
    if args.output.suffix.lower() != ".vtk":
        raise FileError(f"{args.output}: the extension must be .vtk")
    field = read_field(args.result, max_megapixels=args.max_megapixels)
    check_writable(args.output, args.overwrite)
    write_vtk(args.output, field)
    return args.output


def run(args: Namespace) -> int:
    print(f"wrote {(_export_run if args.result.is_dir() else _export_file)(args)}")
    return 0
