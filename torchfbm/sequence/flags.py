"""Each option of the commands, their settings files and `process`. It loads no torch."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.options import Declared, Group, count, listed, number, path, positive, text

FORMATS, Y_AXES = ("nc", "mat", "txt", "flo"), ("down", "up")
COLOURS = {"red": 1, "green": 2, "blue": 3, "all": "all"}

PAIRS, RECORDING, IMAGES = Group("pairs"), Group("the whole recording"), Group("images")
SOLVER = Group("estimation (the prior is fitted unless given)")
OUTPUT = Group("output (.flo is always in pixels, with y down)")
DEVICE, FILES = Group("device"), Group("files")
VECTORS = Group("vectors (numbers are in the file's own units)")
GRID, TIMES = (
    Group("grid (the file's own, or one over its points)"),
    Group("several files or times"),
)


def _image(value: Any) -> Any:
    """A file, or an array."""
    return path(value) if isinstance(value, str | os.PathLike) else value


def _frame(value: Any) -> int | Path:
    return count(value) if str(value).isdecimal() else path(value)


def _channel(value: Any) -> int | str:
    if not (str(value) in COLOURS or str(value).isdecimal()):
        raise ValueError("a number from 1, red, green, blue or all")
    return COLOURS.get(value) or count(value)  # type: ignore[return-value]


def _region(value: Any) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+(,\d+){3}", numbers := listed(value).replace(" ", "")):
        raise ValueError("LEFT,TOP,WIDTH,HEIGHT in whole pixels")
    return tuple(map(int, numbers.split(",")))


def _names(value: Any) -> tuple[str, ...]:
    """Pairs' names, or those of their files."""
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise ValueError("names as text, in quotes")
    return tuple(re.sub(rf"\.({'|'.join(FORMATS)})$", "", name) for name in names)


def _steps(value: Any) -> tuple[float, ...]:
    return tuple(map(positive, listed(value).split(",")))


@dataclass(frozen=True, kw_only=True)
class Common(Declared):
    uncertainty: bool = SOLVER("add error bars and resolution (.nc and .mat)")
    hurst: float | None = SOLVER("the flow's smoothness, from 0 to 3", number, "H")
    divergent_share: float | None = SOLVER("0 for an incompressible plane flow", number, "S")
    overwrite: bool = FILES("replace existing output")


@dataclass(frozen=True, kw_only=True)
class FrameFlags(Common):
    """Those of `torchfbm sequence`. The commands on one pair take some of the groups."""

    pairing: str | None = PAIRS(
        "1-2, 2-3; or 1-2, 3-4; or by names that differ in A and B; or as --stacked",
        ("consecutive", "pairs", "ab", "stacked"),
    )
    pattern_a: str | None = PAIRS('the first frames, such as "*_A.tif"', text, "PATTERN")
    pattern_b: str | None = PAIRS('the second frames, such as "*_B.tif"', text, "PATTERN")
    first: int | None = PAIRS("the first frame, or A/B pair, counted from 1", count, "N")
    last: int | None = PAIRS("the last one", count, "N")
    gap: int = PAIRS("pair each frame with the one this many later", count, "N", 1)
    reference_frame: int | Path | None = PAIRS("pair every frame with this one", _frame, "N|FILE")
    pair_period: float | None = PAIRS("the time from one separate pair to the next", positive, "T")

    format: str = RECORDING("the results' file format (nc)", FORMATS, default="nc")
    drop: tuple[str, ...] = RECORDING("pairs to leave out of the statistics", _names, "NAME", ())
    keep: tuple[str, ...] = RECORDING("pairs to count, though flagged", _names, "NAME", ())
    masks: Path | None = RECORDING("a folder, pattern or stack of a mask per frame or pair", path)
    background: str | None = RECORDING("subtract this image of the recording", ("min", "mean"))
    warm_start: bool = RECORDING("start each pair from the previous flow")
    share_prior: bool = RECORDING("fit the prior once for the whole recording")
    time_resolved: bool = RECORDING("solve neighbouring pairs together")
    acceleration: bool = RECORDING("with --time-resolved, add the fluid's acceleration")
    ensemble: bool = RECORDING("one flow from all pairs, for a steady flow")
    processes: int = RECORDING("processes on each machine, one for each GPU", count, "N", 1)
    nodes: int = RECORDING("machines that share the output", count, "N", 1)

    stacked: bool = IMAGES("each image holds two exposures, top then bottom")
    channel: int | str | None = IMAGES("a stack's 1, 2, ..., or red, green, blue", _channel)
    series: str | None = IMAGES("which camera or series to take; all joins them", text, "NAME")
    roi: tuple[int, ...] | None = IMAGES("the pixels to solve", _region, "LEFT,TOP,WIDTH,HEIGHT")
    background_image: Any = IMAGES("an image to subtract from the frames", _image, "FILE")
    mask: Any = IMAGES("an image or .npy array: black (0) on the pixels to exclude", _image)
    invert_mask: bool = IMAGES("exclude the mask's other pixels instead")
    walls: Any = IMAGES("an image that is white (not 0) on solid bodies, where flow is 0", _image)

    preset: str = SOLVER(
        "more accuracy, or more speed (accurate)", ("accurate", "fast", "best"), default="accurate"
    )
    checkpoint: Path | None = SOLVER("a learned prior or network: prior2, compact or a file", path)
    particles: bool = SOLVER("with --preset best, write NAME.particles.csv too")
    reference: str | None = SOLVER("where each vector sits (midpoint)", ("midpoint", "first"))
    weight: float | None = SOLVER("the prior's weight", number)
    max_steps: int | None = SOLVER("limit on the solver's steps", count, "N")

    pixel_size: float | None = OUTPUT("the length of one pixel", number, "L")
    dt: float | None = OUTPUT("the time from frame to frame (the files' own stamps)", number, "T")
    length_unit: str = OUTPUT("the unit of --pixel-size (m)", text, "UNIT", "m")
    time_unit: str = OUTPUT("the unit of --dt (s)", text, "UNIT", "s")
    y_axis: str | None = OUTPUT("where y points (down; up in .txt, as in OpenPIV)", Y_AXES)
    step: int = OUTPUT("keep one vector in this many, along each axis", count, "N", 1)
    mask_column: bool = OUTPUT("add OpenPIV's sixth column to .txt")

    device: str = DEVICE("where to solve (cpu)", ("auto", "cpu", "cuda", "mps"), default="cpu")
    max_megapixels: float = FILES("largest frame (64)", number, "N", 64.0)


@dataclass(frozen=True, kw_only=True)
class VectorFlags(Common):
    """Those of `torchfbm reconstruct`."""

    columns: str | None = VECTORS("a table's columns, such as track,frame,-,x,y", listed, "NAMES")
    decimal: str | None = VECTORS("a point or a comma, if in doubt", (".", ","), "SIGN")
    window: float | None = VECTORS("the side of the PIV window, to undo its blur", positive, "L")
    std: float | None = VECTORS("each component's error (the file's, or fitted)", positive, "S")
    keep_spurious: bool = VECTORS("leave out no vector that the file counts")
    flip_v: bool = VECTORS("negate v, for a file whose v runs against its y")
    length_unit: str | None = VECTORS("the name of the points' unit (the file's)", text, "UNIT")
    velocity_unit: str | None = VECTORS("the name of the vectors' unit (the file's)", text, "UNIT")
    y_axis: str | None = VECTORS("where y points in a picture (as the file says)", Y_AXES)

    spacing: tuple[float, ...] | None = GRID("from node to node", _steps, "H|HX,HY[,HZ]")
    refine: int = GRID("divide the usual spacing by this", count, "N", 1)

    format: str | None = TIMES("the results' file format (nc)", FORMATS[:3])
    series: str | None = TIMES("take the files with this in their name; all joins", text, "NAME")
    period: float | None = TIMES("the time from one flow to the next", positive, "T")
    time_unit: str | None = TIMES("the unit of --period (s), or of the files' times", text, "UNIT")
    ensemble: bool = TIMES("one flow from all vectors, for a steady flow")

    max_megabytes: float = FILES("largest file (256)", positive, "N", 256.0)
    # Twice 1024², so that a slip in --spacing is refused, and fills no memory.
    max_nodes: int = FILES("largest grid (2000000)", count, "N", 2_000_000)
