"""From named columns to vectors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .flags import read_marks
from .headings import (
    CLOCKS,
    DEVIATIONS,
    DISPLACEMENTS,
    POSITIONS,
    TRACKS,
    VELOCITIES,
    family,
    taken_as_time,
    without_temperature,
)
from .order import check_whole_grid, y_direction
from .programs import OURS, Program, name_bare_grid, recognise
from .sheet import LISTED, Sheet
from .table import VectorTable, tidied
from .tracks import out_of_order, steps_of_tracks

NAME_THEM = "name the columns in order, as in columns='x,y,u,v', with '-' for those to skip"


def _settle_headings(sheet: Sheet, names: Sequence[str] | None) -> Program:
    program = recognise(sheet)
    if names is not None:
        sheet.rename(names)
    elif not sheet.headings:
        if program.name or not (found := name_bare_grid(sheet)):
            raise ValueError(f"its {len(sheet.columns)} columns have no names; {NAME_THEM}")
        return found
    elif len(sheet.headings) != len(sheet.columns):
        hint = "if the commas also mark decimals, save it with semicolons; otherwise "
        raise ValueError(
            f"{sheet.place(0)} has {len(sheet.columns)} cells under {len(sheet.headings)} "
            f"headings; {hint * (sheet.separator == ',')}{NAME_THEM}"
        )
    sheet.headings = without_temperature(sheet.headings)
    return program


def _common_unit(sheet: Sheet, keys: Sequence[str]) -> str:
    stated = {unit: key for key in keys if (unit := sheet.unit(key))}
    if len(stated) > 1:
        (one, first), (other, second), *_ = stated.items()
        raise ValueError(
            f"column {first!r} is in {one}, but {second!r} is in {other}; convert them to one unit"
        )
    return next(iter(stated), "")


def _per(length: str, time: str) -> str:
    return f"{length}/{time}" if length and time else ""


def _first_of(sheet: Sheet, keys: Sequence[str]) -> list[str]:
    """The first of the `keys` that the sheet has, or nothing."""
    return [key for key in keys if key in sheet.keys][:1]


def _clock_labels(sheet: Sheet, clock: str) -> tuple[str, str]:
    """The name of the column of times, and its unit."""
    name, _, unit = sheet.headings[sheet.index(clock)]
    return name, unit or "frame" * clock.startswith("frame")


def _deviations(sheet: Sheet, motion: Sequence[str]) -> list[str]:
    """The columns with the standard deviations of the leading components."""
    found: list[str] = []
    for key, letter in zip(motion, "uvw", strict=False):
        stems = (key, letter) if key.startswith("velocity") else (key,)
        if not (named := _first_of(sheet, [p.format(stem) for stem in stems for p in DEVIATIONS])):
            break
        found += named
    return found if len(found) >= 2 else []


def _refuse_rows(sheet: Sheet, wrong: np.ndarray, cause: str, note: str = "") -> None:
    if wrong.any():
        raise ValueError(f"{sheet.place(int(wrong.argmax()))} {cause}; correct or remove it{note}")


def _from_tracks(sheet: Sheet, program: Program, position: Sequence[str]) -> VectorTable:
    clock, track = _first_of(sheet, CLOCKS), _first_of(sheet, TRACKS)
    if not (position and clock and track):
        lacking = "x and y" if not position else "u and v, nor for a track and a frame or time,"
        names = ", ".join(each.name for each in sheet.headings[:LISTED] if each.name)
        raise ValueError(f"it has no columns for {lacking} among {names}; {NAME_THEM}")
    numbers = sheet.named([*position, *clock])
    points, time = numbers[:, :-1], numbers[:, -1]
    located = np.isfinite(points).all(1)
    name, tick = _clock_labels(sheet, clock[0])
    untimed = located & ~np.isfinite(time)
    _refuse_rows(sheet, untimed, "has a position but no time", taken_as_time(name))
    usable = located & ~read_marks(sheet, Program(), points).invalid
    table = VectorTable(points=points, values=points, time=time, time_unit=tick, time_column=name)
    tracks = sheet.labels(track[0])
    if clock == ["t"] and not tick and "frame" in sheet.keys:  # it may be a temperature
        early = out_of_order(time, sheet.named(["frame"])[:, 0], tracks)
        _refuse_rows(sheet, early, "is earlier than its track's frame before", taken_as_time(name))
    table = tidied(steps_of_tracks(table, tracks, usable, sheet.place))
    length = _common_unit(sheet, position[: table.points.shape[1]])
    speed = _per(length, tick)
    return replace(table, length_unit=length, velocity_unit=speed, y_axis=program.y_axis)


def _from_vectors(
    sheet: Sheet, program: Program, position: Sequence[str], motion: Sequence[str]
) -> VectorTable:
    displaced = any(motion[0] == names[0] for names in DISPLACEMENTS)
    spread, clock = _deviations(sheet, motion), _first_of(sheet, CLOCKS)
    interval = _first_of(sheet, ["dt"] * displaced)
    groups = [position, motion, spread, clock, interval]
    numbers = sheet.named([key for group in groups for key in group])
    points, values, std, time, dt = np.split(numbers, np.cumsum([len(g) for g in groups[:-1]]), 1)
    invalid, flags, masked = read_marks(sheet, program, values)
    located, known = np.isfinite(points).all(1), np.isfinite(values) & ~invalid[:, None]
    _refuse_rows(sheet, ~located & known.any(1), "has a vector but no position")
    std = np.pad(std, ((0, 0), (0, len(motion) - len(spread))), constant_values=np.nan)
    _refuse_rows(sheet, (known & (std < 0)).any(1), "has a negative standard deviation")
    if interval:
        _refuse_rows(sheet, known.any(1) & ~(dt[:, 0] > 0), "has a dt that is not above 0")
        values, std = (each / np.where(dt > 0, dt, np.nan) for each in (values, std))
    if not clock and program.time is not None:
        time = np.full((len(points), 1), program.time)
    name, tick = _clock_labels(sheet, clock[0]) if clock else ("", program.time_unit)
    y_axis = program.y_axis
    if program.fastest is not None and len(sheet):
        check_whole_grid(points, program.fastest, sheet.place(len(sheet) - 1))
        if program.name != OURS:
            y_axis = y_direction(points, program.fastest)
    table = VectorTable(
        points=points[located],
        values=values[located],
        y_axis=y_axis,
        flags=None if flags is None else flags[located],
        masked=None if masked is None else masked[located],
        std=std[located] if spread else None,
        time=time[located, 0] if time.shape[1] else None,
        time_unit=tick,
        time_column=name,
    )
    table = tidied(table, invalid[located])
    axes, components = table.points.shape[1], table.values.shape[1]
    speed = _common_unit(sheet, [*motion[:components], *spread[:components]]) or program.units[1]
    if speed.lower() == "ms" and not displaced:  # as in u_ms; no velocity is in milliseconds
        speed = "m/s"
    return replace(
        table,
        length_unit=_common_unit(sheet, position[:axes]) or program.units[0],
        velocity_unit=_per(speed, sheet.unit("dt")) if interval else speed,
    )


def to_table(sheet: Sheet, names: Sequence[str] | None) -> VectorTable:
    """The vectors of a sheet, whose columns `names` renames if it is given."""
    program = _settle_headings(sheet, names)
    position = family(sheet.keys, POSITIONS)
    motion = family(sheet.keys, VELOCITIES) or family(sheet.keys, DISPLACEMENTS)
    if position and motion:
        table = _from_vectors(sheet, program, position, motion)
    else:
        table = _from_tracks(sheet, program, position)
    if not len(table.points) and program.name != OURS:
        raise ValueError("it has headings but no rows of numbers; export it again")
    return replace(table, program=program.name)
