"""Flows on meshes whose derivatives are known exactly, and tables of their vectors."""

from pathlib import Path

import numpy as np
import torch

from torchfbm import FlowEstimate
from torchfbm.cli.main import main
from torchfbm.io import FlowField
from torchfbm.io.mesh import Mesh

ORIGIN, SPACING, SIZE = (-3.0, 10.5, 2.0), (0.5, 0.25, 2.0), (5, 18, 20)
# du_i/dx_j, all different, so that any mix-up of axes or components shows.
GRADIENT = np.array([[0.1, -0.7, 0.4], [0.5, 0.3, -0.2], [-0.9, 0.6, 0.8]])
CURL = (0.6 + 0.2, 0.4 + 0.9, 0.5 + 0.7)
SHAPES = {"plane": (2, 2), "stereo": (2, 3), "volume": (3, 3)}  # axes and components
UNITS = {"length": "mm", "speed": "m/s", "y_axis": "up"}


def linear(points, components):
    """The flow at `points`, (..., axes)."""
    return points @ GRADIENT[:components, : points.shape[-1]].T


def incompressible(points, components):
    """The linear flow without its uniform expansion."""
    axes = points.shape[-1]
    expansion = np.eye(components, axes) * GRADIENT[:axes, :axes].trace() / axes
    return linear(points, components) - points @ expansion.T


def nodes(axes):
    """x, y and perhaps z of each node, (*size, axes)."""
    return np.stack(np.indices(SIZE[-axes:])[::-1], -1) * SPACING[:axes] + ORIGIN[:axes]


def linear_field(shape="plane", units=UNITS, **more):
    axes, components = SHAPES[shape]
    mesh = Mesh(origin=ORIGIN[:axes], spacing=SPACING[:axes], **units)
    flow = np.moveaxis(linear(nodes(axes), components), -1, 0).astype(np.float32)
    return FlowField(flow=flow, calibration=mesh, **more)


def write_table(name, points, values, units=("mm", "m/s"), **columns):
    """A plain table of vectors, with further `columns` by name."""
    names = [f"{axis} [{units[0]}]" for axis in "xyz"[: points.shape[1]]]
    names += [f"{component} [{units[1]}]" for component in "uvw"[: values.shape[1]]]
    header = ",".join([*names, *columns]).replace(" []", "")
    Path(name).parent.mkdir(exist_ok=True)
    rows = np.column_stack([points, values, *columns.values()])
    np.savetxt(name, rows, "%.10g", ",", header=header, comments="")


def tracks(count=60, axes=2, seed=0):
    """Scattered points in a box of side 10."""
    return np.random.default_rng(seed).uniform(0, 10, (count, axes))


def reconstruct(words):
    return main(["reconstruct", *words.split()])


def fit_linear_flows(monkeypatch):
    """Put a least-squares linear flow in the solver's place. Returns a list of its calls."""
    calls = []

    def fit(data, size, *, spacing, origin, **options):
        calls.append({"data": data, **options})
        points, values = (np.asarray(x, float) for x in (data.points, data.values))
        slopes = np.linalg.lstsq(np.c_[points, np.ones(len(points))], values)[0]
        flow = (np.stack(np.indices(size)[::-1], -1) * spacing + origin) @ slopes[:-1] + slopes[-1]
        return FlowEstimate(
            flow=torch.from_numpy(flow).movedim(-1, 0),
            measured=torch.ones(size, dtype=torch.bool),
            **dict.fromkeys(("hurst", "weight", "divergent_share", "noise", "inner_scale"), 0.5),
            converged=True,
            notes=(),
            spacing=spacing,
            origin=origin,
        )

    monkeypatch.setattr("torchfbm.sequence.vector_solve.reconstruct", fit)
    return calls
