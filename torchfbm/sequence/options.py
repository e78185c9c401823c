"""The options of `process` and of the commands, checked before anything is read."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..core.options import flag
from ..flow.presets import POOLING
from ..io import Calibration
from .flags import FrameFlags

ESTIMATION = ("preset", "uncertainty", "hurst", "weight", "divergent_share", "max_steps")
# What applies to a pair that is solved alone.
ALONE = (*ESTIMATION[2:], "warm_start", "share_prior", "reference_frame", "checkpoint")
# Options that exclude each other, and those that need one of some others.
EITHER = {"time_resolved": "ensemble", "stacked": "pairing", "gap": "reference_frame"}
EITHER |= {"background": "background_image"}
NEEDS = {"acceleration": ["time_resolved"], "invert_mask": ["mask", "masks"]}
NEEDS |= {"length_unit": ["pixel_size"], "time_unit": ["dt", "pair_period"]}


@dataclass(frozen=True, kw_only=True)
class Options(FrameFlags):
    """Flags that go together, and what follows from them."""

    def __post_init__(self) -> None:
        if message := next(self._conflicts(), None):
            raise ValueError(message)
        self.calibration()

    def _conflicts(self) -> Iterator[str]:
        for both in map(self.given, EITHER.items()):
            if len(both) == 2:
                yield f"choose either {' or '.join(both)}"
        for name, others in NEEDS.items():
            if self.given([name]) and not self.given(others):
                yield f"{flag(name)} needs {' or '.join(map(flag, others))}"
        alone = self.given(ALONE) + [f"--preset {self.preset}"] * (self.preset not in POOLING)
        for pooled in self.given(["time_resolved", "ensemble"]) if alone else ():
            yield f"{pooled} solves pairs together, and takes no {' or '.join(alone)}"
        for extra in self.given(["acceleration", "uncertainty"]):
            if self.format not in ("nc", "mat"):
                yield f"a .{self.format} file cannot hold {extra}; write .nc or .mat"
        patterns = list(filter(None, [self.pattern_a, self.pattern_b]))
        separate = self.stacked or patterns or self.pairing not in (None, "consecutive")
        if self.time_resolved and (separate or self.gap > 1):
            yield "--time-resolved pairs each frame with the next; drop --gap or the other pairing"
        if len(patterns) == 1:
            yield "give both --pattern-a and --pattern-b"
        if patterns and (self.stacked or self.pairing not in (None, "ab")):
            yield "--pattern-a and --pattern-b make the pairs; drop --pairing or --stacked"
        if separate and self.given(["gap", "reference_frame"]):
            yield "--gap and --reference-frame apply to consecutive frames only"
        if self.first and self.last and self.last < self.first:
            yield "--last must not come before --first"
        if self.format == "flo" and (self.pixel_size or self.dt or self.y_axis == "up"):
            yield "a .flo file is in pixels with y down; for units write .nc, .mat or .txt"
        if self.particles and self.preset != "best":
            yield "--particles needs --preset best"
        if self.mask_column and self.format != "txt":
            yield "--mask-column applies to .txt files only"
        if {*self.drop} & {*self.keep}:
            yield "a pair cannot be in both --drop and --keep"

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

    @property
    def images(self) -> list[Path]:
        """The files that are given as something other than frames."""
        given = self.mask, self.walls, self.background_image, self.reference_frame, self.checkpoint
        return [path for path in given if isinstance(path, Path)]
