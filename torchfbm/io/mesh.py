"""The grid and the units of a flow that was found from vectors, and so knows no pixels."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

AXES, COMPONENTS = "xyz", "uvw"
# The size of each unit of length that is converted. The two signs for micro are different letters.
METRES = {"km": 1e3, "m": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "ft": 0.3048}
METRES |= {"in": 0.0254, **dict.fromkeys(("um", "\u00b5m", "\u03bcm"), 1e-6)}
PIXELS = ("px", "pix", "pixel", "pixels")
# A length over a time, as m/s, m s-1, m.s^-1 or m s⁻¹.
SPEED = re.compile(r"(\w+) ?/ ?(\w+)|(\w+)[ .*·](\w+?)(?:\^?-1|⁻¹)")


def check_unit(unit: str) -> None:
    if not unit.isprintable():
        raise ValueError(f"a unit must be one line of text, got {unit!r}")


def _ratio(length: str, other: str) -> float | None:
    """How many of the `other` unit make one `length`, if that is known."""
    if length == other or (length in PIXELS and other in PIXELS):
        return 1.0
    return METRES[length] / METRES[other] if length in METRES and other in METRES else None


def _bracketed(unit: str) -> str:
    return unit if unit.isalnum() else f"({unit})"


@dataclass(frozen=True, kw_only=True)
class Mesh:
    """Where a field's nodes lie, in place of a `Calibration`. Its arrays need no scaling.

    Attributes:
        origin: x, y and perhaps z of the first node.
        spacing: from node to node along each of them. Every coordinate grows with its index.
        length: the unit of both, or "" if it is not known.
        speed: the unit of the flow, likewise. It need not be built on `length`.
        y_axis: where y points in a picture: "up", "down", or None if that is not known.
    """

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    length: str = ""
    speed: str = ""
    y_axis: str | None = None

    length_factor = 1.0

    def __post_init__(self) -> None:
        for name in ("origin", "spacing"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))
        if len(self.origin) not in (2, 3) or not all(map(math.isfinite, self.origin)):
            raise ValueError(f"origin must be two or three finite numbers, got {self.origin}")
        if len(self.spacing) != len(self.origin) or not all(0 < h < math.inf for h in self.spacing):
            raise ValueError(f"spacing must be a number above 0 for each axis, got {self.spacing}")
        if self.y_axis not in ("down", "up", None):
            raise ValueError(f"y_axis must be 'down', 'up' or None, got {self.y_axis!r}")
        for unit in (self.length, self.speed):
            check_unit(unit)

    def _rate(self) -> tuple[str, float]:
        if not (self.length and self.speed):
            return "", 1.0
        if parts := SPEED.fullmatch(self.speed):
            length, time = filter(None, parts.groups())
            if ratio := _ratio(length, self.length):
                return f"1/{time}", ratio
        return f"{_bracketed(self.speed)}/{_bracketed(self.length)}", 1.0

    @property
    def rate(self) -> str:
        """The unit of a velocity's gradient: 1/s for mm with m/s, but (m/s)/px for px with m/s."""
        return self._rate()[0]

    @property
    def rate_factor(self) -> float:
        """What turns `speed` over `length` into `rate`."""
        return self._rate()[1]

    @property
    def factors(self) -> np.ndarray:
        """What turns a flow into velocity."""
        return np.ones((1,) * (1 + len(self.origin)))

    def coordinates(self, *size: int) -> tuple[np.ndarray, ...]:
        """x, y and perhaps z along the axes of arrays of this `size`."""
        axes = zip(self.origin, self.spacing, size[::-1], strict=True)
        return tuple(start + step * np.arange(count) for start, step, count in axes)

    def thinned(self, step: int) -> "Mesh":
        """The middle node of each block of `step` a side."""
        spacing = np.array(self.spacing)
        origin = self.origin + step // 2 * spacing
        return replace(self, origin=tuple(origin), spacing=tuple(step * spacing))
