"""Folders that a long run fills bit by bit, and that remember the settings behind them."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .files import PARTIAL, FileError, naming, whole_file

MANIFEST = "run.json"
# The formats of a recording's folder, from images and from vectors. An experiment's is in format 1.
PIXEL_FORMAT, MESH_FORMAT = 2, 3
READERS = 2  # counts the releases that read other grey levels from some file than those before
OVERWRITTEN_FOR = "overwritten_for"  # a key: the SLURM tasks that one --overwrite has served
REMEDY = "choose another folder, or pass --overwrite to start again"


def write_json(path: Path, content: Any) -> None:
    with whole_file(path) as partial:
        partial.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def read_manifest(folder: Path) -> dict[str, Any] | None:
    path = folder / MANIFEST
    if not path.exists():
        return None
    with naming(path):
        manifest = json.loads(path.read_text(encoding="utf-8-sig"))
        if manifest["format_version"] > MESH_FORMAT:
            raise FileError(f"{path}: has format {manifest['format_version']}; upgrade torchfbm")
        settings, outputs = dict(manifest["settings"]), list(manifest["outputs"])
        return {**manifest, "settings": settings, "outputs": outputs}


def amend_manifest(folder: Path, entries: dict[str, Any]) -> None:
    write_json(folder / MANIFEST, (read_manifest(folder) or {}) | entries)


def check_settings(
    folder: Path, earlier: dict[str, Any], settings: dict[str, Any], free: Collection[str] = ()
) -> None:
    """Refuse `settings` that differ from the `earlier` ones, but for those named in `free`."""
    settings = json.loads(json.dumps(settings))
    for key in {**settings, **earlier}:
        if (old := earlier.get(key)) != (new := settings.get(key)) and key not in free:
            raise FileError(f"{folder}: holds results for {key} = {old}, not {new}; {REMEDY}")


def claim(
    folder: Path,
    settings: dict[str, Any],
    outputs: Collection[str],
    overwrite: bool,
    *,
    free: Collection[str] = (),
    record: dict[str, Any] | None = None,
) -> None:
    """Start a run that will write `outputs`, or confirm that `folder` holds a start of this one.

    The caller must hold the folder. `overwrite` removes those outputs, and an earlier run's.
    The settings named in `free` may differ from the earlier run's. `record` is a recording's.
    """
    earlier = read_manifest(folder) or {"outputs": []}
    known = set(earlier["outputs"])
    if overwrite:
        for name in known.union(outputs):
            (folder / Path(name).name).unlink(missing_ok=True)
        known = set()
    elif any((folder / name).exists() for name in known):  # or that run never got going
        check_settings(folder, earlier["settings"], settings, free)
    for name in outputs:
        if name not in known and (folder / name).exists():
            raise FileError(f"{folder / name}: exists, and is not from this run; {REMEDY}")
    for leftover in folder.glob(f"{PARTIAL}*"):
        leftover.unlink(missing_ok=True)
    manifest = {"format_version": 1, "settings": settings, "outputs": sorted(known.union(outputs))}
    if OVERWRITTEN_FOR in earlier:
        manifest[OVERWRITTEN_FOR] = earlier[OVERWRITTEN_FOR]
    if record is not None:
        version = MESH_FORMAT if "mesh" in record else PIXEL_FORMAT
        manifest |= {"format_version": version, "recording": record, "readers": READERS}
    write_json(folder / MANIFEST, manifest)
