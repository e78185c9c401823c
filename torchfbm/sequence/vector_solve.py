"""From one snapshot of vectors to what its result file holds."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..flow.result import FlowWarning
from ..flow.vectors.reconstruct import reconstruct
from ..io import FileError, FlowField
from ..io.mesh import AXES, Mesh
from ..io.results import as_field
from ..terms import Vectors
from .snapshots import Snapshot
from .vector_options import VectorOptions

REACH = 0.99  # cells beyond the outer nodes; `reconstruct` takes points up to one cell away
TIE = 1e-6  # cells; a node as near as this to both a masked and an unmasked vector is not masked
# What the solver's notes say to a caller in Python, and the same for the user of the command.
WORDING = {"`outliers`": "`input_spurious`", "negate v": "negate v, as --flip-v does"}


def _masked_nodes(cells: np.ndarray, masked: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """The nodes whose nearest vector is masked. `cells` are the vectors' places among them."""
    nodes = np.moveaxis(np.indices(size)[::-1], 0, -1)
    to_masked, to_others = (KDTree(cells[part]).query(nodes)[0] for part in (masked, ~masked))
    return to_masked < to_others - TIE


def _stated_std(std: np.ndarray, values: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """A file's error bars. Programs write 0 or NaN where they have none."""
    std = np.broadcast_to(std.reshape(len(std), -1), values.shape)
    given = np.isfinite(std) & (std > 0)
    if not given.any():
        return None
    if lacking := (np.isfinite(values) & ~given).any(1).sum():
        notes.append(f"{lacking} vectors have no error bar, and get the median of the others")
    return np.where(given, std, np.median(std[given]))


def _reworded(note: str) -> str:
    for python, command in WORDING.items():
        note = note.replace(python, command)
    return note


def solve_snapshot(
    snapshot: Snapshot, mesh: Mesh, size: tuple[int, ...], options: VectorOptions
) -> FlowField:
    """Its notes are among the settings, and are not raised as warnings."""
    rows, notes = snapshot.rows, []
    cells = (rows["points"] - mesh.origin) / mesh.spacing
    valid = snapshot.valid & ((cells > -REACH) & (cells < np.add(size[::-1], REACH - 1))).all(1)
    if not valid.any():
        raise FileError(f"{snapshot.source}: has no valid vector on the run's grid")
    if beyond := snapshot.valid.sum() - valid.sum():
        notes.append(
            f"{beyond} vectors lie beyond the run's grid, and are left out; "
            "--overwrite starts again on a grid that holds them"
        )
    points, values = rows["points"][valid], rows["values"][valid]
    stated = "std" in rows and options.std is None
    std = _stated_std(rows["std"][valid], values, notes) if stated else options.std
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FlowWarning)
            result = reconstruct(
                Vectors(points, values, std=std, window=options.window),
                size,
                spacing=mesh.spacing,
                origin=mesh.origin,
                prior=options.prior,
                uncertainty=options.uncertainty,
                validate=not options.keep_spurious,
            )
    except ValueError as error:
        raise FileError(f"{snapshot.source}: {error}") from error
    found = as_field(result)
    notes += map(_reworded, result.notes)
    flow, spurious = found.flow.astype(np.float32), np.zeros(len(valid), bool)
    spurious[valid] = found.inputs.get("spurious", False)
    if "masked" in rows and rows["masked"].any():
        flow[:, _masked_nodes(cells, rows["masked"], size)] = np.nan
    inputs = dict(zip(AXES, rows["points"].T, strict=False))
    inputs |= {name: rows[name] for name in ("masked", "flags") if name in rows}
    origin = {"vectors": snapshot.source, "program": snapshot.program}
    return replace(
        found,
        flow=flow,
        calibration=mesh,
        inputs=inputs | {"valid": valid, "spurious": spurious},
        settings=options.settings | origin | found.settings | {"notes": notes},
    )
