"""A flow with all that a result file says about it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .flo import as_array

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """From pixels per frame to physical units. `y_axis` is "down", as in images, or "up"."""

    pixel_size: float | None = None
    time_step: float | None = None
    length_unit: str = "m"
    time_unit: str = "s"
    y_axis: str = "down"

    def __post_init__(self) -> None:
        for name in ("pixel_size", "time_step"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be a finite number above 0, got {value}")
        if self.y_axis not in ("down", "up"):
            raise ValueError(f"y_axis must be 'down' or 'up', got {self.y_axis!r}")
        for name in ("length_unit", "time_unit"):
            if not getattr(self, name).isprintable():
                raise ValueError(f"{name} must be one line of text, got {getattr(self, name)!r}")

    @property
    def length(self) -> str:
        return self.length_unit if self.pixel_size else "px"

    @property
    def time(self) -> str:
        return self.time_unit if self.time_step else "frame"

    @property
    def speed(self) -> str:
        return f"{self.length}/{self.time}"

    @property
    def factors(self) -> np.ndarray:
        """What turns a (2, H, W) displacement into velocity."""
        signs = np.array([1, 1 if self.y_axis == "down" else -1]).reshape(2, 1, 1)
        return signs * (self.pixel_size or 1.0) / (self.time_step or 1.0)

    def coordinates(self, height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """x of the columns and y of the rows. The origin is the centre of a corner pixel."""
        rows = np.arange(height) if self.y_axis == "down" else np.arange(height)[::-1]
        return np.arange(width) * (self.pixel_size or 1.0), rows * (self.pixel_size or 1.0)


@dataclass(frozen=True, kw_only=True)
class FlowField:
    """Tensors or arrays in image terms: (2, H, W) in pixels with y down, and (H, W) flags.

    `flow` is NaN where it is masked. `settings` holds whatever else is worth keeping, as JSON.
    """

    flow: Any
    std: Any = None
    measured: Any = None
    calibration: Calibration = Calibration()
    settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("flow", "std", "measured"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_array(values))
        if self.flow.ndim != 3 or len(self.flow) != 2:
            raise ValueError(f"flow must have shape (2, H, W), got {self.flow.shape}")

    @property
    def masked(self) -> np.ndarray:
        return ~np.isfinite(self.flow).all(0)

    def variables(self) -> dict[str, tuple[np.ndarray, str, str]]:
        """Each (H, W) quantity in physical terms, with its unit and description."""
        units, masked = self.calibration, self.masked
        u, v = np.where(masked, np.nan, self.flow * units.factors)
        x, y = units.coordinates(*u.shape)
        curl = np.gradient(v, x, axis=1) - np.gradient(u, y, axis=0)
        turn = "clockwise" if units.y_axis == "down" else "anticlockwise"
        physical = {
            "u": (u, units.speed, "velocity along x, to the right"),
            "v": (v, units.speed, f"velocity along y, {units.y_axis} the image"),
            "vorticity": (
                np.where(masked, np.nan, curl),
                f"1/{units.time}",
                f"dv/dx - du/dy, positive {turn} in the image",
            ),
        }
        if self.std is not None:
            spread = np.where(masked, np.nan, self.std * np.abs(units.factors))
            for name, values in zip("uv", spread, strict=True):
                physical[f"{name}_std"] = (values, units.speed, f"standard deviation of {name}")
        measured = ~masked if self.measured is None else self.measured & ~masked
        return {
            **{
                name: (a.astype(np.float32), unit, text)
                for name, (a, unit, text) in physical.items()
            },
            "masked": (masked.astype(np.int8), "1", "1 where the mask excludes the vector"),
            "measured": (measured.astype(np.int8), "1", "0 where the images gave no evidence"),
        }
