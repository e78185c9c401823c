"""A flow with all that a result file says about it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .derived import derivatives, formulas, stresses
from .flo import as_array
from .mesh import AXES, COMPONENTS, Mesh, check_unit

FLAGS = {
    "repeat": "a frame repeats",
    "gap": "frames are missing in between",
    "mismatch": "the frames do not match",
}
VOID = ("repeat", "mismatch")  # nothing in such a pair is a measurement
FOUND = ("std", "measured", "acceleration", "resolution", "vorticity_std")  # beside a flow
ARRAYS = ("flow", "walls", *FOUND)  # of a `FlowField`
TURNS = {"down": "clockwise", "up": "anticlockwise"}  # of positive vorticity, by where y points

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
            check_unit(getattr(self, name))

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
    def rate(self) -> str:
        return f"1/{self.time}"

    @property
    def length_factor(self) -> float:
        return self.pixel_size or 1.0

    @property
    def rate_factor(self) -> float:
        return 1 / (self.time_step or 1.0)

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


Units = Calibration | Mesh


def thin(array: np.ndarray, step: int, axes: int = 2) -> np.ndarray:
    """The middle entry of each block of `step` a side, over the last `axes`."""
    kept = (slice(step // 2, None, step),) * axes
    return array[(slice(None),) * (array.ndim - axes) + kept]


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


def derived_factors(units: Units) -> dict[str, float]:
    """What turns each derivative and stress from the arrays' own units into `units`."""
    rate = units.rate_factor
    if isinstance(units, Mesh):
        return dict.fromkeys(formulas(len(units.origin)), rate) | dict.fromkeys(stresses(3), 1.0)
    factors = units.factors.flatten()
    products = {name: factors[i] * factors[j] for name, (i, j) in stresses(2).items()}
    return {"vorticity": rate * np.sign(factors[1]), "divergence": rate, **products}


def heading(units: Units, axis: str) -> str:
    """An axis with its direction, as far as that is known."""
    if isinstance(units, Calibration):
        return "x, to the right" if axis == "x" else f"y, {units.y_axis} the image"
    return f"y, {units.y_axis}" if axis == "y" and units.y_axis else axis


def scaled(values: np.ndarray, factors: Any) -> np.ndarray:
    """Their product as float32, without a whole array of double precision in between."""
    return np.multiply(values, factors, out=np.empty(values.shape, np.float32), dtype=np.float64)


@dataclass(frozen=True, kw_only=True)
class FlowField:
    """A flow with all that a result file says about it.

    It takes tensors or arrays, and holds arrays. Those from images are always in pixels with y
    down; `calibration` is applied when the field is written or drawn.

    A result of `reconstruct` has no pixels. Its arrays are in the vectors' own units and axes, and
    may have three components, `(3, H, W)`, or fill a volume, `(3, D, H, W)`.

    Attributes:
        flow: `(2, H, W)`, NaN where it is masked.
        std: `(2, H, W)`, the standard deviation of each component.
        measured: `(H, W)`, False where the flow is a guess.
        calibration: the `io.Calibration` that gives the physical units. For a result of
            `reconstruct` it holds instead the `origin` and `spacing` of the nodes, the units
            `length` and `speed`, and `y_axis`.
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
        inputs: what became of each vector that `reconstruct` was given: arrays `(n,)` by name, such
            as `spurious`.
    """

    flow: Any
    std: Any = None
    measured: Any = None
    calibration: Units = Calibration()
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
    inputs: dict[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ARRAYS:
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_array(values))
        shape = self.flow.shape
        if isinstance(self.calibration, Calibration):
            if len(shape) != 3 or shape[0] != 2:
                raise ValueError(f"flow must have shape (2, H, W), got {shape}")
        elif len(shape) != 1 + len(self.cells) or not len(self.cells) <= shape[0] <= 3:
            expected = "(2 or 3, H, W)" if len(self.cells) == 2 else "(3, D, H, W)"
            raise ValueError(f"flow must have shape {expected}, got {shape}")
        elif self.acceleration is not None or self.grid != Grid():
            raise ValueError("acceleration and grid are in pixels, which this flow does not have")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"inputs": {}} | state)  # which a pickle of an earlier release lacks

    @property
    def cells(self) -> tuple[float, ...]:
        """From node to node along x, y and perhaps z, in the arrays' own unit of length."""
        units = self.calibration
        return units.spacing if isinstance(units, Mesh) else (self.grid.step,) * 2

    @property
    def axes(self) -> str:
        """The names of the coordinates, from the arrays' last axis to their first."""
        return AXES[: self.flow.ndim - 1]

    @property
    def components(self) -> str:
        return COMPONENTS[: len(self.flow)]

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
        """The middle vector of each block of `step` a side."""
        if step < 1:
            raise ValueError(f"step must be at least 1, got {step}")
        arrays, axes = {name: getattr(self, name) for name in ARRAYS}, len(self.axes)
        changes: dict[str, Any] = {
            name: thin(a, step, axes) for name, a in arrays.items() if a is not None
        }
        if isinstance(self.calibration, Mesh):
            changes["calibration"] = self.calibration.thinned(step)
        else:
            changes["grid"] = self.grid.thinned(step, self.flow.shape[1])
        statistics = {name: thin(values, step, axes) for name, values in self.statistics.items()}
        return replace(self, **changes, statistics=statistics)

    def coordinates(self) -> tuple[np.ndarray, ...]:
        """Where the vectors sit. In a frame, that is from the centre of a corner pixel.

        Returns:
            x of the columns, `(W,)`, and y of the rows, `(H,)`, in the calibration's unit. A volume
            also has z, `(D,)`.
        """
        if isinstance(self.calibration, Mesh):
            return self.calibration.coordinates(*self.flow.shape[1:])
        (left, top, step, height), (rows, columns) = self.grid, self.flow.shape[1:]
        x, y = self.calibration.coordinates(height or rows, left + step * columns)
        return x[left::step], y[top::step][:rows]

    def _motion(self, hidden: np.ndarray, divergence: bool) -> Variables:
        """The velocity and its gradients."""
        units, factors = self.calibration, derived_factors(self.calibration)
        flow = np.where(hidden, np.float32("nan"), self.flow)
        velocity = zip(self.components, AXES, scaled(flow, units.factors), strict=False)
        found = {n: (a, units.speed, f"velocity along {heading(units, x)}") for n, x, a in velocity}
        gradients = derivatives(flow, self.cells) | self.statistics
        for name, meaning in formulas(len(self.axes)).items():
            if name == "vorticity" and units.y_axis:
                meaning += f", positive {TURNS[units.y_axis]}"
                meaning += " in the image" * isinstance(units, Calibration)
            if name != "divergence" or divergence or name in self.statistics:
                found[name] = (scaled(gradients[name], factors[name]), units.rate, meaning)
        return found

    def _extras(self) -> Variables:
        """What is there only on request."""
        units, found = self.calibration, {}
        if self.std is not None:
            for name, values in zip(self.components, self.std * np.abs(units.factors), strict=True):
                found[f"{name}_std"] = (values, units.speed, f"standard deviation of {name}")
        if self.vorticity_std is not None:
            spread = self.vorticity_std * units.rate_factor
            found["vorticity_std"] = (spread, units.rate, "standard deviation of the vorticity")
        if self.resolution is not None:
            meaning = "wavelength of which half the amplitude is kept"
            found["resolution"] = (self.resolution * units.length_factor, units.length, meaning)
        if self.acceleration is not None:
            rates = self.acceleration * units.factors * units.rate_factor
            for axis, values in zip("xy", rates, strict=True):
                meaning = f"material acceleration along {axis}"
                found[f"a{axis}"] = (values, f"{units.speed}^2", meaning)
        return found

    def variables(self, divergence: bool = False, guesses: bool = True) -> Variables:
        """Each quantity on the nodes in physical terms, with its unit and description.

        Without `guesses`, the quantities are NaN wherever the flow is not known.
        """
        units, masked, statistics = self.calibration, self.masked, self.statistics
        hidden = masked if guesses else ~self.known
        physical = self._motion(hidden, divergence)
        for name, (values, unit, meaning) in self._extras().items():
            physical[name] = (np.where(hidden, np.nan, values), unit, meaning)
        for name in stresses(len(self.flow)):
            if name in statistics:
                values = scaled(statistics[name], derived_factors(units)[name])
                meaning = f"Reynolds stress, the mean of {name[0]}'{name[1]}'"
                physical[name] = (values, units.speed and f"({units.speed})^2", meaning)
        data, results = ("vectors", "times") if isinstance(units, Mesh) else ("images", "pairs")
        # A mean is known wherever it is a number, and is masked only where the mask says so.
        flags = {
            "masked": (statistics.get("masked", masked), "1 where the mask excludes the vector"),
            "measured": (self.evidence, f"0 where the {data} gave no evidence"),
        }
        if self.walls is not None:
            flags["walls"] = (self.walls, "1 on solid bodies at rest")
        found: Variables = {name: (a.astype(np.int8), "1", t) for name, (a, t) in flags.items()}
        if "count" in statistics:
            count = statistics["count"].astype(np.int32)
            found["count"] = (count, "1", f"{results} in which the vector was measured")
        return {n: (np.asarray(a, np.float32), u, t) for n, (a, u, t) in physical.items()} | found
