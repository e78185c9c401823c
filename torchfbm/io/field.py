"""A flow with all that a result file says about it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .flo import as_array

FORMAT_VERSION = 2
FLAGS = {
    "repeat": "a frame repeats",
    "gap": "frames are missing in between",
    "mismatch": "the frames do not match",
}
VOID = ("repeat", "mismatch")  # nothing in such a pair is a measurement
FOUND = ("std", "measured", "acceleration", "resolution", "vorticity_std")  # beside a flow
ARRAYS = ("flow", "walls", *FOUND)  # of a `FlowField`

Variables = dict[str, tuple[np.ndarray, str, str]]


@dataclass(frozen=True, kw_only=True)
class Calibration:
    r"""The step from pixels per frame to physical units.

    .. math:: \text{velocity} = \text{displacement} \cdot \text{pixel size} / \text{time step}

    Attributes:
        pixel_size: the length of one pixel. Without it, lengths stay in pixels.
        time_step: the time between the two frames. Without it, times stay in frames.
        length_unit: the name of the unit of `pixel_size`.
        time_unit: the name of the unit of `time_step`.
        y_axis: where y points: `"down"`, as in images, or `"up"`.
    """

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

    def over(self, span: float) -> "Calibration":
        """The units of a pair that is `span` time steps long."""
        if span == 1:
            return self
        return replace(self, time_step=span * (self.time_step or 1.0), time_unit=self.time)

    def coordinates(self, height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """x of the columns and y of the rows. The origin is the centre of a corner pixel."""
        rows = np.arange(height) if self.y_axis == "down" else np.arange(height)[::-1]
        return np.arange(width) * (self.pixel_size or 1.0), rows * (self.pixel_size or 1.0)


def thin(array: np.ndarray, step: int) -> np.ndarray:
    """The middle entry of each `step` by `step` block of the last two axes."""
    return array[..., step // 2 :: step, step // 2 :: step]


class Grid(NamedTuple):
    """Where the vectors sit in a frame: the first one's column and row, and the step between them.

    `height` is the whole frame's, from whose last row y counts if it points up.
    """

    left: int = 0
    top: int = 0
    step: int = 1
    height: int | None = None

    def thinned(self, step: int, rows: int) -> "Grid":
        """Where `thin` leaves the vectors of a field with this many `rows`."""
        if step == 1:
            return self
        shift = self.step * (step // 2)
        return Grid(self.left + shift, self.top + shift, self.step * step, self.height or rows)

    def crop(self, image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """A whole frame's pixels under a field of this `shape`: a block for each vector."""
        top, left = self.top - self.step // 2, self.left - self.step // 2
        padded = np.pad(image, (0, self.step), mode="edge")
        return padded[top : top + self.step * shape[0], left : left + self.step * shape[1]]


def derived_factors(units: Calibration) -> dict[str, float]:
    """What turns each derivative and stress from pixels and frames, with y down, into `units`."""
    (along, across), rate = units.factors.flatten(), 1 / (units.time_step or 1)
    stresses = {"uu": along**2, "vv": across**2, "uv": along * across}
    return {"vorticity": rate * np.sign(across), "divergence": rate, **stresses}


def derivatives(flow: np.ndarray, step: float = 1) -> dict[str, np.ndarray]:
    """The vorticity and divergence of a flow with y down: NaN on and beside a NaN."""
    if min(flow.shape[1:]) < 2:
        return dict.fromkeys(("vorticity", "divergence"), np.full(flow.shape[1:], np.nan))
    u, v = flow

    def slope(component: np.ndarray, axis: int) -> np.ndarray:
        return np.gradient(component, step, axis=axis)

    return {
        "vorticity": slope(v, 1) - slope(u, 0) + 0 * u,
        "divergence": slope(u, 1) + slope(v, 0) + 0 * u,
    }


def scaled(values: np.ndarray, factors: Any) -> np.ndarray:
    """Their product as float32, without a whole array of double precision in between."""
    return np.multiply(values, factors, out=np.empty(values.shape, np.float32), dtype=np.float64)


@dataclass(frozen=True, kw_only=True)
class FlowField:
    """A flow with all that a result file says about it.

    It takes tensors or arrays, and holds arrays. They are always in pixels with y down;
    `calibration` is applied when the field is written or drawn.

    Attributes:
        flow: `(2, H, W)`, NaN where it is masked.
        std: `(2, H, W)`, the standard deviation of each component.
        measured: `(H, W)`, False where the flow is a guess.
        calibration: the `io.Calibration` that gives the physical units.
        settings: whatever else is worth keeping, as JSON.
        walls: `(H, W)`, True on solid bodies, where the flow is known to be 0 without being
            measured.
        grid: where the vectors sit, if the field is cropped or thinned.
        time: its place in a recording.
        clock: the unit of `time`.
        flag: `"repeat"`, `"gap"` or `"mismatch"` on a pair that the statistics leave out.
        statistics: for a mean flow, what cannot be derived from it, in pixels and frames.
        acceleration: `(2, H, W)`, the fluid's own, in pixels per frame squared.
        resolution: `(H, W)`, the wavelength of which the flow keeps half the amplitude.
        vorticity_std: `(H, W)`, the standard deviation of the vorticity from pixel to pixel.
    """

    flow: Any
    std: Any = None
    measured: Any = None
    calibration: Calibration = Calibration()
    settings: dict[str, Any] = field(default_factory=dict)
    walls: Any = None
    grid: Grid = Grid()
    time: float | None = None
    clock: str = "frame"
    flag: str = ""
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    acceleration: Any = None
    resolution: Any = None
    vorticity_std: Any = None

    def __post_init__(self) -> None:
        for name in ARRAYS:
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_array(values))
        if self.flow.ndim != 3 or len(self.flow) != 2:
            raise ValueError(f"flow must have shape (2, H, W), got {self.flow.shape}")

    @property
    def masked(self) -> np.ndarray:
        """`(H, W)`, True where the flow is NaN."""
        return ~np.isfinite(self.flow).all(0)

    @property
    def evidence(self) -> np.ndarray:
        """Where a vector is a measurement."""
        usable = ~self.masked & (self.flag not in VOID)
        return usable if self.measured is None else usable & self.measured.astype(bool)

    @property
    def known(self) -> np.ndarray:
        """Where a vector is a measurement, or is on a wall."""
        return self.evidence if self.walls is None else self.evidence | self.walls & ~self.masked

    def without_guesses(self) -> "FlowField":
        return replace(self, flow=np.where(self.known, self.flow, np.float32("nan")))

    def thinned(self, step: int) -> "FlowField":
        """The middle vector of each `step` by `step` block."""
        if step < 1:
            raise ValueError(f"step must be at least 1, got {step}")
        arrays = {name: getattr(self, name) for name in ARRAYS}
        thinned: dict[str, Any] = {
            name: thin(a, step) for name, a in arrays.items() if a is not None
        }
        return replace(
            self,
            **thinned,
            grid=self.grid.thinned(step, self.flow.shape[1]),
            statistics={name: thin(values, step) for name, values in self.statistics.items()},
        )

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the vectors sit, from the centre of a corner pixel of the frame.

        Returns:
            x of the columns, `(W,)`, and y of the rows, `(H,)`, in the calibration's unit.
        """
        (left, top, step, height), (rows, columns) = self.grid, self.flow.shape[1:]
        x, y = self.calibration.coordinates(height or rows, left + step * columns)
        return x[left::step], y[top::step][:rows]

    def variables(self, divergence: bool = False, guesses: bool = True) -> Variables:
        """Each (H, W) quantity in physical terms, with its unit and description.

        Without `guesses`, the quantities are NaN wherever the flow is not known.
        """
        units, masked = self.calibration, self.masked
        hidden = masked if guesses else ~self.known
        flow = np.where(hidden, np.float32("nan"), self.flow)
        factors, per_time = derived_factors(units), f"1/{units.time}"
        derived = {**derivatives(flow, self.grid.step), **self.statistics}
        for name in factors.keys() & derived.keys():
            derived[name] = scaled(derived[name], factors[name])
        u, v = scaled(flow, units.factors)
        turn = "clockwise" if units.y_axis == "down" else "anticlockwise"
        physical = {
            "u": (u, units.speed, "velocity along x, to the right"),
            "v": (v, units.speed, f"velocity along y, {units.y_axis} the image"),
            "vorticity": (
                derived["vorticity"],
                per_time,
                f"dv/dx - du/dy, positive {turn} in the image",
            ),
        }
        if divergence or "divergence" in self.statistics:
            physical["divergence"] = (derived["divergence"], per_time, "du/dx + dv/dy")
        if self.std is not None:
            spread = np.where(hidden, np.nan, self.std * np.abs(units.factors))
            for name, values in zip("uv", spread, strict=True):
                physical[f"{name}_std"] = (values, units.speed, f"standard deviation of {name}")
        if self.vorticity_std is not None:
            spread = np.where(hidden, np.nan, self.vorticity_std * factors["divergence"])
            physical["vorticity_std"] = (spread, per_time, "standard deviation of the vorticity")
        if self.resolution is not None:
            lengths = np.where(hidden, np.nan, self.resolution * (units.pixel_size or 1))
            meaning = "wavelength of which half the amplitude is kept"
            physical["resolution"] = (lengths, units.length, meaning)
        if self.acceleration is not None:
            rates = self.acceleration * units.factors / (units.time_step or 1)
            for axis, values in zip("xy", np.where(hidden, np.nan, rates), strict=True):
                meaning = f"material acceleration along {axis}"
                physical[f"a{axis}"] = (values, f"{units.speed}^2", meaning)
        for name in ("uu", "vv", "uv"):
            if name in derived:
                meaning = f"Reynolds stress, the mean of {name[0]}'{name[1]}'"
                physical[name] = (derived[name], f"({units.speed})^2", meaning)
        # A mean is known wherever it is a number, and is masked only where the mask says so.
        flags = {
            "masked": (derived.get("masked", masked), "1 where the mask excludes the vector"),
            "measured": (self.evidence, "0 where the images gave no evidence"),
        }
        if self.walls is not None:
            flags["walls"] = (self.walls, "1 on solid bodies at rest")
        found: Variables = {
            n: (np.asarray(a, np.float32), u, t) for n, (a, u, t) in physical.items()
        }
        found |= {name: (a.astype(np.int8), "1", text) for name, (a, text) in flags.items()}
        if "count" in derived:
            count = derived["count"].astype(np.int32)
            found["count"] = (count, "1", "pairs in which the vector was measured")
        return found
