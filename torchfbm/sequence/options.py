"""The options of `process` and of the commands, checked before anything is read."""

from collections.abc import Sequence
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


@dataclass(frozen=True, kw_only=True)
class Options(FrameFlags):
    """Flags that go together, and what follows from them."""

    def __post_init__(self) -> None:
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
