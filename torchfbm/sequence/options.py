"""The options of `process` and of the commands, checked before anything is read."""

import difflib
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral
from pathlib import Path
from typing import Any, Self

from ..core.checks import check_choice
from ..flow.presets import POOLING, PRESETS
from ..io import Calibration
from ..io.catalogue import ALL
from ..io.files import MAX_MEGAPIXELS
from ..io.pairing import PAIRINGS
from ..io.results import FORMATS

COLOURS = {"red": 1, "green": 2, "blue": 3}
ESTIMATION = ("preset", "uncertainty", "hurst", "weight", "divergent_share", "max_steps")
# What applies to a pair that is solved alone.
ALONE = (
    "hurst",
    "weight",
    "divergent_share",
    "max_steps",
    "warm_start",
    "share_prior",
    "reference_frame",
    "checkpoint",
)
COUNTS = ("first", "last", "gap", "step", "max_steps", "processes", "nodes")


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def _normalised(name: str, value: Any) -> Any:
    """A value from a flag, a config or Python, in one form."""
    if name in ("channel", "reference_frame") and str(value).isdecimal():
        return int(value)
    if name in ("mask", "walls", "masks", "background_image", "reference_frame", "checkpoint"):
        return Path(value) if isinstance(value, str | os.PathLike) else value
    if name == "channel":
        return COLOURS.get(value, value)
    if name == "roi":
        text = value if isinstance(value, str) else ",".join(map(str, value))
        if not re.fullmatch(r"\d+(,\d+){3}", text := text.replace(" ", "")):
            raise ValueError(f"--roi must be LEFT,TOP,WIDTH,HEIGHT in whole pixels, got {text}")
        return tuple(map(int, text.split(",")))
    if name in ("drop", "keep"):
        names: list[Any] = [value] if isinstance(value, str | int) else list(value)
        if not all(isinstance(each, str) for each in names):
            raise ValueError(f"{flag(name)} takes names as text; put quotes round {value}")
        return tuple(re.sub(rf"\.({'|'.join(FORMATS)})$", "", each) for each in names)
    if name in ("pixel_size", "dt", "pair_period", "hurst", "weight", "divergent_share"):
        return float(value)
    if name in COUNTS and _is_count(value):
        return int(value)
    return str(value) if name == "series" else value


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each field is a flag of `torchfbm sequence`, which docs/recordings.md describes."""

    pairing: str | None = None
    stacked: bool = False
    pattern_a: str | None = None
    pattern_b: str | None = None
    series: str | None = None
    channel: int | str | None = None
    first: int | None = None
    last: int | None = None
    gap: int = 1
    reference_frame: int | Path | None = None
    max_megapixels: float = MAX_MEGAPIXELS

    roi: tuple[int, int, int, int] | None = None
    mask: Any = None
    masks: Path | None = None
    invert_mask: bool = False
    walls: Any = None
    background: str | None = None
    background_image: Any = None

    preset: str = "accurate"
    checkpoint: Path | None = None
    uncertainty: bool = False
    particles: bool = False
    reference: str | None = None
    hurst: float | None = None
    weight: float | None = None
    divergent_share: float | None = None
    max_steps: int | None = None
    warm_start: bool = False
    share_prior: bool = False
    time_resolved: bool = False
    acceleration: bool = False
    ensemble: bool = False

    format: str = "nc"
    pixel_size: float | None = None
    dt: float | None = None
    pair_period: float | None = None
    length_unit: str = "m"
    time_unit: str = "s"
    y_axis: str | None = None
    step: int = 1
    mask_column: bool = False
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    overwrite: bool = False

    device: str = "cpu"
    processes: int = 1
    nodes: int = 1

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    @classmethod
    def of(cls, given: dict[str, Any]) -> Self:
        """From keywords, of which those that are None keep their defaults."""
        for name in set(given).difference(cls.names()):
            close = difflib.get_close_matches(name, cls.names(), 1)
            raise TypeError(
                f"unknown option {name!r}" + "".join(f"; did you mean {c!r}?" for c in close)
            )
        return cls(**{k: _normalised(k, value) for k, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        check_choice(self.format, FORMATS, "--format")
        check_choice(self.pairing, (None, *PAIRINGS), "--pairing")
        check_choice(self.background, (None, "min", "mean"), "--background")
        check_choice(self.preset, PRESETS, "--preset")
        check_choice(self.reference, (None, "midpoint", "first"), "--reference")
        for name in COUNTS:
            if (value := getattr(self, name)) is not None and not _is_count(value):
                raise ValueError(f"{flag(name)} must be a whole number above 0, got {value!r}")
        if self.channel not in (None, ALL) and not _is_count(self.channel):
            raise ValueError("--channel must be a number from 1, red, green, blue or all")
        if not isinstance(self.reference_frame, Path | None) and not _is_count(
            self.reference_frame
        ):
            raise ValueError("--reference-frame must be a file, or a frame's number from 1")
        if not isinstance(self.checkpoint, Path | None):
            raise ValueError("--checkpoint must be a file, or the name of shipped weights")
        if self.pair_period is not None and not 0 < self.pair_period < float("inf"):
            raise ValueError(f"--pair-period must be a number above 0, got {self.pair_period}")
        for broken, message in self._rules():
            if broken:
                raise ValueError(message)
        self.calibration()

    def _rules(self) -> list[tuple[Any, str]]:
        kind, patterns = self.format, self.pattern_a or self.pattern_b
        chained = self.gap > 1 or self.reference_frame is not None
        separate = self.stacked or patterns or self.pairing not in (None, "consecutive")
        pooled = flag("ensemble" if self.ensemble else "time_resolved")
        alone = self.given(ALONE)
        alone += [f"--preset {self.preset}"] * (self.preset not in POOLING)
        return [
            (self.time_resolved and self.ensemble, "choose either --time-resolved or --ensemble"),
            (
                (self.time_resolved or self.ensemble) and alone,
                f"{pooled} solves pairs together, and takes no {' or '.join(alone)}",
            ),
            (
                self.time_resolved and (separate or self.gap > 1),
                "--time-resolved pairs each frame with the next; drop --gap or the other pairing",
            ),
            (self.acceleration and not self.time_resolved, "--acceleration needs --time-resolved"),
            (
                self.acceleration and kind not in ("nc", "mat"),
                f"a .{kind} file cannot hold --acceleration; write .nc or .mat",
            ),
            (
                self.stacked and self.pairing,
                "--stacked pairs the halves of each image; drop --pairing",
            ),
            (
                patterns and not (self.pattern_a and self.pattern_b),
                "give both --pattern-a and --pattern-b",
            ),
            (
                patterns and (self.stacked or self.pairing not in (None, "ab")),
                "--pattern-a and --pattern-b make the pairs; drop --pairing or --stacked",
            ),
            (chained and separate, "--gap and --reference-frame apply to consecutive frames only"),
            (self.gap > 1 and self.reference_frame, "choose either --gap or --reference-frame"),
            ((self.last or 1 << 62) < (self.first or 1), "--last must not come before --first"),
            (
                self.background and self.background_image is not None,
                "choose either --background or --background-image",
            ),
            (
                self.invert_mask and self.mask is None and self.masks is None,
                "--invert-mask needs --mask or --masks",
            ),
            (
                self.uncertainty and kind not in ("nc", "mat"),
                f"a .{kind} file cannot hold --uncertainty; write .nc or .mat",
            ),
            (
                kind == "flo" and (self.pixel_size or self.dt or self.y_axis == "up"),
                "a .flo file is in pixels with y down; for units write .nc, .mat or .txt",
            ),
            (self.particles and self.preset != "best", "--particles needs --preset best"),
            (kind != "txt" and self.mask_column, "--mask-column applies to .txt files only"),
            (self.length_unit != "m" and not self.pixel_size, "--length-unit needs --pixel-size"),
            (self.time_unit != "s" and not (self.dt or self.pair_period), "--time-unit needs --dt"),
            ({*self.drop} & {*self.keep}, "a pair cannot be in both --drop and --keep"),
        ]

    def calibration(self, stamped: float | None = None) -> Calibration:
        """The units. Without `dt`, the time step is the `stamped` one, in seconds, if any."""
        units = Calibration(
            pixel_size=self.pixel_size,
            time_step=self.dt,
            length_unit=self.length_unit,
            time_unit=self.time_unit,
            y_axis=self.y_axis or ("up" if self.format == "txt" else "down"),
        )
        if stamped and self.dt is None and self.format != "flo":
            return replace(units, time_step=stamped, time_unit="s")
        return units

    def note_on(self, stamped: float | None) -> str:
        """What to tell the user if the `stamped` interval is the one in use."""
        if self.calibration(stamped) == self.calibration():
            return ""
        return f"interval: {stamped:.6g} s, from the time stamps; --dt overrides it"

    @property
    def estimation(self) -> dict[str, Any]:
        """The keywords for `estimate`."""
        return {
            "reference": self.reference or "midpoint",
            **{n: getattr(self, n) for n in ESTIMATION},
        }

    def given(self, names: Sequence[str]) -> list[str]:
        """The flags of those among the `names` that are in use."""
        values = {name: getattr(self, name) for name in names}
        return [flag(n) for n, value in values.items() if value is not None and value is not False]

    @property
    def images(self) -> list[Path]:
        """The files that are given as something other than frames."""
        given = self.mask, self.walls, self.background_image, self.reference_frame, self.checkpoint
        return [path for path in given if isinstance(path, Path)]
