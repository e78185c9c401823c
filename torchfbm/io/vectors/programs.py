"""Which program wrote a table, and what that says about its columns and units.

Every one of these programs writes v along its own y, so no sign changes here.
"""

import json
import re
from dataclasses import dataclass

import numpy as np

from .headings import PLANE, heading, plain_unit
from .order import line_length
from .sheet import Sheet

DAVIS, INSIGHT, OPENPIV, PIVLAB, PIVVIEW = "DaVis", "Insight", "OpenPIV", "PIVlab", "PIVview"
OURS = "torchfbm"
PIVLAB_TYPES = (0, 1, 2, 3)
OPENPIV_FLAGS = (0, 1, 2)
TEXT_FORMAT, PARTICLES_FORMAT = 3, 1  # the newest of our own formats that these patterns know

OUR_TEXT = re.compile(
    r"torchfbm format (\d+); x, y(?:, z)? in (.*?); u, v(?:, w)? in (.*?); y points (\w+)", re.I
)
OUR_PARTICLES = re.compile(
    r'torchfbm particles format (\d+): x and y in "+(.*?)"+ with y pointing (up|down) - '
    r'u and v in "+(.*?)"+ - diameter',
    re.I,
)
DAVIS_TEXT = re.compile(r'#DaVis[^"\n]{0,80}?\b(\d+)[\s,;]+(\d+)[\s,;]+(".*)', re.I)


@dataclass(frozen=True)
class Program:
    """What a file says beside its columns.

    Attributes:
        name: the program, or `""`.
        units: those of length and velocity, for columns without their own.
        y_axis: the direction of y, if it is stated.
        fastest: the axis that runs fastest, if the rows are a grid from the top of the image.
        time, time_unit: the time of all the vectors, and its unit.
    """

    name: str = ""
    units: tuple[str, str] = ("", "")
    y_axis: str | None = None
    fastest: int | None = None
    time: float | None = None
    time_unit: str = ""


def _check_version(version: str, newest: int) -> None:
    if int(version) > newest:
        raise ValueError(f"it has format {version}; upgrade torchfbm")


def _unescaped(text: str) -> str:
    return str(json.loads(f'"{text}"'))


def _ours(sheet: Sheet) -> Program | None:
    if found := OUR_TEXT.search(sheet.notes):
        _check_version(found[1], TEXT_FORMAT)
        time = re.search(r'"time"+: ([-+.\de]+)', sheet.notes)
        length, speed, y_axis = ("" if text == "unknown" else text for text in found.groups()[1:])
        clock = re.search(r'"clock"+: "+(.*?)"+[,;\t }]', sheet.notes)
        stamp, tick = float(time[1]) if time else None, _unescaped(clock[1]) if clock else ""
        return Program(OURS, (length, speed), y_axis.lower() or None, 0, stamp, tick)
    if found := OUR_PARTICLES.search(sheet.notes):
        _check_version(found[1], PARTICLES_FORMAT)
        length, speed = _unescaped(found[2]), _unescaped(found[4])
        return Program(OURS, (length, speed), found[3].lower())
    return None


def _davis(sheet: Sheet) -> Program | None:
    if found := DAVIS_TEXT.search(sheet.notes):
        if len(sheet) != (count := int(found[1]) * int(found[2])):
            raise ValueError(
                f"its header declares {count} vectors, but it has {len(sheet)}: it is truncated "
                "or was edited; export it again"
            )
        quoted = [plain_unit(text) for text in re.findall(r'"([^"]*)"', found[3])]
        if len(quoted) < 6 or quoted[1] != quoted[3]:
            raise ValueError("its header gives no common unit for x and y; export it again")
        if not sheet.headings and (names := {4: "xyuv", 5: "xyuvw"}.get(len(sheet.columns))):
            sheet.rename(names)
        return Program(DAVIS, (quoted[1], quoted[-1]), fastest=0)
    is_zoned = re.search(r'(?i)ZONE\s+T\s*=\s*"Frame \d+"', sheet.notes)
    return Program(DAVIS, fastest=0) if is_zoned and {"vx", "isvalid"} & set(sheet.keys) else None


def _units_from_notes(sheet: Sheet, pattern: str) -> None:
    units = {heading(name).key: unit for name, unit in re.findall(pattern, sheet.notes)}
    sheet.headings = [
        each._replace(unit=each.unit or plain_unit(units.get(each.key, "")))
        for each in sheet.headings
    ]


def _pivview(sheet: Sheet) -> Program | None:
    if not re.search(r"(?i)Software:.*PIVview|status flag: 0=Disabled", sheet.notes):
        return None
    _units_from_notes(sheet, r"(?i)var *\d+: '(\w+)'.*\[(.*)\]")
    return Program(PIVVIEW, y_axis="up")


def _pivlab(sheet: Sheet) -> Program | None:
    titled = re.search(r"(?i)PIVlab.*(ASCII chart|TECPLOT) output", sheet.notes)
    named = sheet.keys[:4] == PLANE and all(each.unit for each in sheet.headings[:4])
    # Old releases write the vector's type as the fifth column, and give it no heading.
    if named and len(sheet.columns) == len(sheet.headings) + 1:
        types = set(str(sheet.columns[4]).split()) <= set(map(str, PIVLAB_TYPES))
        if types and (titled or line_length(sheet.numbers(range(4)), 1)):
            sheet.headings.insert(4, heading("vector type"))
    if not (titled or "vectortype" in sheet.keys):
        return None
    if "isnan" in sheet.keys:  # Tecplot's rows are sorted by y, wherever it points.
        _units_from_notes(sheet, r"(?i)\b([xyuvw]) \[(.*?)\]")
        return Program(PIVLAB)
    if not sheet.headings and len(sheet.columns) in (4, 5):
        sheet.rename([*PLANE, "vector type"][: len(sheet.columns)])
    return Program(PIVLAB, fastest=1)


def _by_headings(sheet: Sheet) -> Program | None:
    keys = set(sheet.keys)
    if "chc" in keys and re.search(r"(?i)VARIABLES\s*=", sheet.notes):
        return Program(INSIGHT, fastest=0)
    # OpenPIV's headings are a comment. A table that was saved again may be in another order.
    commented = re.search(r"(?i)# x\b", sheet.notes)
    if keys >= set(PLANE) and keys & {"flags", "sig2noise", "mask"} and commented:
        return Program(OPENPIV, fastest=0)
    if keys >= {*PLANE, "mask"} and keys & {"flags", "sig2noise"}:
        return Program(OPENPIV)
    if keys >= {"particle", "frame", "mass"}:
        return Program("trackpy", y_axis="down")
    return None


def recognise(sheet: Sheet) -> Program:
    """The program that wrote a sheet, whose headings get what that program leaves out."""
    for attempt in (_ours, _davis, _pivview, _pivlab, _by_headings):
        if program := attempt(sheet):
            return program
    return Program()


def _bare_marks(table: np.ndarray) -> tuple[list[str], Program] | None:
    """The names of the columns after x, y, u and v, and the program that writes them so."""
    x, y, u, _, fifth, *sixth = table.T
    if all(np.array_equal(np.unique(np.diff(np.unique(each))), [1]) for each in (x, y)):
        return None  # These may count tracks and frames.
    if line_length(table, 1):
        typed = not sixth and np.isin(fifth, PIVLAB_TYPES).all() and (fifth == 1).any()
        return (["vector type"], Program(PIVLAB, fastest=1)) if typed else None
    # Of six columns, a constant third may be z.
    if not line_length(table, 0) or (sixth and (not np.isin(sixth, (0, 1)).all() or not np.ptp(u))):
        return None
    if np.isin(fifth, OPENPIV_FLAGS).all():  # With no 0 among them, 1 may well mean valid.
        return None if fifth.all() else (["flags", "mask"], Program(OPENPIV, fastest=0))
    # The ratio of the highest peak to the next is at least 1, or 0 where there is no peak.
    ratios = not ((fifth < 1) & (fifth != 0)).any()
    return (["sig2noise", "mask"], Program(OPENPIV, fastest=0)) if ratios else None


def name_bare_grid(sheet: Sheet) -> Program | None:
    """Name the columns of a grid without headings, if it is laid out as by OpenPIV or PIVlab."""
    width = len(sheet.columns)
    if width not in (5, 6) or not (found := _bare_marks(sheet.numbers(range(width)))):
        return None
    sheet.rename([*PLANE, *found[0]][:width])
    return found[1]
