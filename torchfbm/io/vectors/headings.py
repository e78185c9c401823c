"""What a column's heading means: its quantity and its unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

LENGTHS = {
    **{unit: unit for unit in ("km", "m", "cm", "mm", "nm", "in", "ft")},
    **dict.fromkeys(("px", "pix", "pixel", "pixels"), "px"),
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "microns"), "\u00b5m"),
}
TIMES = {
    **{unit: unit for unit in ("h", "min", "ms", "ns")},
    **dict.fromkeys(("s", "sec", "second", "seconds"), "s"),
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs"), "\u00b5s"),
    **dict.fromkeys(("frame", "frames"), "frame"),
}
UNITS = LENGTHS | TIMES
CASED = ("Mm", "Ms", "NM", "Nm")  # megametres, megaseconds and nautical miles
DEGREES = re.compile(
    r"(\u00b0|\u00ba|deg(rees?)?)?[ _]?([CFK\u2103\u2109]|celsius|fahrenheit|kelvin)?", re.I
)
# A unit without brackets, as in "X mm", "x/mm" and "u_m_per_s", must be a known one.
BARE_UNIT = re.compile(
    rf"(.+?)(?: in |[ _/]+)({'|'.join(UNITS)})(?:(?:[ _]per[ _]|[_/])({'|'.join(TIMES)}))?", re.I
)
BRACKETED = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))")
LONGEST = 200  # characters of a heading; a longer cell is prose, and slow to match


def _spelled(*patterns: str, letters: str = "xyz") -> list[tuple[str, ...]]:
    return [tuple(pattern.format(letter) for letter in letters) for pattern in patterns]


PLANE = ["x", "y", "u", "v"]
# Each entry names the three components, in lower case and without spaces or punctuation.
POSITIONS = _spelled("{}", "pos{}", "{}pos", "position{}", "{}position", "{}coordinate")
POSITIONS += _spelled("coordinate{}") + _spelled("points{}", letters="012")
VELOCITIES = _spelled("{}", "velocity{}", "{}velocity", "{}component", letters="uvw")
VELOCITIES += _spelled("v{}", "u{}", "vel{}", "{}vel", "velocity{}", "{}velocity")
VELOCITIES += _spelled("u{}", "velocity{}", letters="012")
DISPLACEMENTS = _spelled("d{}", "delta{}", "disp{}", "displacement{}", "{}displacement")
DEVIATIONS = ("{}std", "std{}", "sigma{}", "{}sigma", "{}err", "uncertainty{}", "{}uncertainty")
# In these two, an earlier name wins.
CLOCKS = ("time", "positiont", "t", "frame", "framenumber", "timestep")
TRACKS: tuple[str, ...] = ("trackid", "track", "trajectoryid", "trajectory", "trajid")
TRACKS += ("particleid", "particle", "id")
COMPONENTS = frozenset(sum(POSITIONS + VELOCITIES + DISPLACEMENTS, ()))


class Heading(NamedTuple):
    """A column's name as the file spells it, the same as a key to look up, and its unit."""

    name: str
    key: str
    unit: str


def plain_unit(text: str) -> str:
    """A unit without brackets. Known ones get one spelling, unless their case tells them apart."""
    text = text.strip(" \t\"'[]()")
    parts = [part.strip() for part in re.sub(r"[ .*]+(\w+)\^?-1$", r"/\1", text).split("/")]
    if all(part.lower() in UNITS for part in parts):
        return "/".join(part if part in CASED else UNITS[part.lower()] for part in parts)
    return "" if text == "-" else text


def _key(name: str) -> str:
    """Signs that change the quantity stay in the key, as in u', |V| and du/dx."""
    return re.sub(r"[\s_.:?-]", "", name.lower())


def _can_have(key: str, suffix: str) -> bool:
    """No component is a time, so the end of u_min is no unit. That of u_ms is short for m/s."""
    return key not in COMPONENTS or suffix in (*LENGTHS, "ms")


def heading(text: str) -> Heading:
    name, unit = " ".join(text[:LONGEST].split()).strip('"# '), ""
    if name.startswith("'"):  # Otherwise a prime at the end is part of the name.
        name = name.strip("'")
    if found := BRACKETED.fullmatch(name):
        name, unit = found[1], found[2] or found[3] or ""
    elif (found := BARE_UNIT.fullmatch(name)) and _can_have(_key(found[1]), found[2].lower()):
        name, unit = found[1], "/".join(filter(None, found.groups()[1:]))
    return Heading(name, _key(name), plain_unit(unit))


def without_temperature(headings: Sequence[Heading]) -> list[Heading]:
    """The headings, in which a t is no time if it is in degrees, or bare beside a t in seconds."""
    timed = any(each.key == "t" and each.unit in TIMES for each in headings)
    return [
        each._replace(key="temperature")
        if each.key == "t" and (DEGREES.fullmatch(each.unit) if each.unit else timed)
        else each
        for each in headings
    ]


def taken_as_time(name: str) -> str:
    """The end of a refusal that concerns the times, if their column may be a temperature."""
    note = f". Column {name!r} was taken as the time; if it is not, skip it with '-' in columns="
    return note if name.lower() == "t" else ""


def family(keys: Sequence[str], families: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    """The keys of the two or three components of one of the `families`, or none."""
    found = [names for names in families if names[0] in keys and names[1] in keys]
    if len(found) > 1:
        first, second = (", ".join(names[:2]) for names in found[:2])
        raise ValueError(
            f"it has both {first} and {second}; say which to read by naming the columns in order "
            "with columns=, with '-' for those to skip"
        )
    return tuple(name for name in found[0] if name in keys) if found else ()


def known_count(names: Sequence[str]) -> int:
    """How many of the names are known quantities, or 0 unless x and y are among them."""
    keys = {heading(name).key for name in set(names)}
    if not any(x in keys and y in keys for x, y, _ in POSITIONS):
        return 0
    return len(keys & COMPONENTS.union(CLOCKS, TRACKS))
