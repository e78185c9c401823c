"""The end of a run: its older files are brought up to date, and summed into the statistics."""

import warnings
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from ..flow.result import FlowWarning
from ..io import FileError, FlowField, write_field
from ..io.attributes import unit_attributes
from ..io.catalogue import some
from ..io.field import FLAGS, VOID, thin
from ..io.files import WriteError
from .ensemble_run import EnsembleRun
from .faults import is_mismatch, with_jumps
from .folder import DROPPED, STATISTICS, UNITS, UNREAD, Entry
from .moments import Moments
from .run import Run


def _flag(run: Run, entry: Entry, stored: FlowField) -> str:
    """The plan knows the repeats and the gaps, and only the solve knows a mismatch."""
    if entry.name in run.options.keep:
        return ""
    if stored.flag in VOID:
        return stored.flag
    if entry.flag == "repeat":
        return entry.flag
    holds_no_flag = stored.time is None  # as neither .flo nor format 1 does
    return "mismatch" if holds_no_flag and is_mismatch(stored) else entry.flag


def _up_to_date(run: Run, entry: Entry) -> FlowField:
    """A pair's result, whose file is written again if its units, time or flag have changed."""
    stored, walls = run.folder.stored(entry), run.view.regions.walls
    step = run.options.step
    if stored.flow.shape[1:] != thin(np.empty(run.view.shape, bool), step).shape:
        raise FileError(f"{run.folder.file(entry.name)}: differs in size from the frames")
    if stored.walls is None and walls is not None:
        walls = thin(walls, step)
        stored = replace(stored, walls=walls, measured=stored.evidence & ~walls)
    field = replace(run.folder.labelled(stored, entry), flag=_flag(run, entry, stored))
    same = unit_attributes(stored.calibration) == unit_attributes(field.calibration)
    same &= stored.time is None or (stored.time, stored.clock) == (field.time, field.clock)
    if run.folder.kind != "flo" and not (same and stored.flag == field.flag):
        settings = field.settings | {name: run.settings[name] for name in UNITS}
        run.write(replace(field, settings=settings), entry)
    return field


def _first_sums(run: Run) -> Moments:
    folder, moments = run.folder, Moments()
    if run.summed and run.summed <= set(folder.entries):
        return run.moments
    run.summed.clear()  # a later look at the flows has flagged one of them
    plain = {entry.name for entry in folder.entries if not entry.flag and entry.span == 1}
    if folder.kind == "flo" and not moments.inherit(folder.path, plain - {*run.options.drop}):
        warnings.warn(
            f"{folder.path}: its older .flo files do not mark their guesses, which now count "
            "in the statistics; pass --overwrite to solve them again",
            stacklevel=2,
        )
    return moments


def _write_statistics(run: Run, moments: Moments, done: list[Entry]) -> None:
    path = run.folder.path / STATISTICS
    left_out = {entry.name: entry.flag for entry in done if entry.flag}
    if len(left_out) == len(done):
        path.unlink(missing_ok=True)
        return
    (mask, walls), step = run.view.regions, run.options.step
    masked = thin(np.zeros(run.view.shape, bool) if mask is None else ~mask, step)
    field = FlowField(
        **moments.mean(masked, None if walls is None else thin(walls, step), step),
        calibration=run.folder.units,
        grid=run.folder.grid,
        settings=run.settings | {"pairs": len(done) - len(left_out), "left_out": left_out},
    )
    write_field(path, field)


def _name_flagged(run: Run, done: list[Entry]) -> None:
    for flag, cause in FLAGS.items():
        if names := [entry.name for entry in done if entry.flag == flag]:
            message = f"{some(names)}: left out of the statistics, as {cause} ({flag})"
            if flag == "gap" and any(pair.gap and pair.first.time is None for pair in run.pairs):
                message += "; if the names' numbers say nothing of time, pass --series all"
            warnings.warn(message, FlowWarning, stacklevel=2)


def finish_ensemble(run: EnsembleRun) -> tuple[Entry, int]:
    """Returns its one entry with the final flag, and how many pairs could not be read."""
    folder = run.folder
    folder.entries = [folder.entries[0]._replace(flag=_up_to_date(run, folder.entries[0]).flag)]
    folder.save()
    run.tidy()
    return folder.entries[0], list(folder.left_out.values()).count(UNREAD)


def finish(run: Run) -> list[Entry]:
    """Returns the pairs that are done, each with its final flag."""
    folder, done = run.folder, []
    if run.settings["pairing"] == "consecutive" and run.options.gap == 1:
        folder.entries = with_jumps(folder)
    moments = _first_sums(run)
    for index in tqdm(range(len(folder.entries)), "statistics", leave=False, disable=None):
        entry = folder.entries[index]
        if entry in run.summed:
            done.append(entry)
            continue
        if not folder.file(entry.name).exists():
            continue
        try:
            field = _up_to_date(run, entry)
        except WriteError:
            raise
        except FileError as error:
            warnings.warn(f"{error}; remove it to solve that pair again", stacklevel=2)
            continue
        flag = field.flag or (DROPPED if entry.name in run.options.drop else "")
        folder.entries[index] = entry._replace(flag=flag)
        done.append(folder.entries[index])
        if not flag:
            moments.add(entry.name, field, entry.span)
    folder.save()
    _name_flagged(run, done)
    _write_statistics(run, moments, done)
    return done
