"""What the benchmarks score a plane flow by. The true flow is NaN where there is no fluid."""

from typing import NamedTuple

import numpy as np

Array = np.ndarray
Pair = tuple[Array, Array, Array]  # two frames and the true flow


class Scores(NamedTuple):
    flow: float  # the mean end-point error, in pixels
    vorticity: float  # its RMS error, over the RMS of the true one
    gradient: float  # the mean squared gradient, over the true one; dissipation is in proportion


def slopes(flow: Array) -> Array:
    """Central differences, (2, 2, H, W): those along y, and those along x."""
    return np.stack(np.gradient(flow, axis=(1, 2)))


def curl(flow: Array) -> Array:
    along_y, along_x = slopes(flow)
    return along_x[1] - along_y[0]


def end_point_error(flow: Array, truth: Array) -> float:
    return float(np.linalg.norm(flow - truth, axis=0)[np.isfinite(truth[0])].mean())


def scores(flow: Array, truth: Array) -> Scores:
    """The last two are NaN for a true flow that is uniform."""
    fluid = np.isfinite(slopes(truth)).all((0, 1))

    def ratio(field: Array, true: Array) -> float:
        power, true_power = (float(np.square(x[..., fluid]).mean()) for x in (field, true))
        return power / true_power if true_power else np.nan

    return Scores(
        end_point_error(flow, truth),
        ratio(curl(flow - truth), curl(truth)) ** 0.5,
        ratio(slopes(flow), slopes(truth)),
    )
