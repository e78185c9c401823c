"""Measured vectors with a known truth, for `benchmarks.vectors`."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.io import loadmat
from scipy.ndimage import map_coordinates, uniform_filter

import torchfbm
from torchfbm.terms import Vectors

TURBULENT = (
    "DNS_turbulence_00001",
    "DNS_turbulence_00002",
    "SQG_00001",
    "SQG_00003",
    "SQG_00005",
    "JHTDB_isotropic1024_hd_00001",
    "JHTDB_mhd1024_hd_00001",
    "JHTDB_channel_hd_00001",
)
DENSITY = 0.02  # points a pixel
WINDOW, STRIDE, WINDOW_NOISE = 17, 8, 0.02
CHANNEL, RADIUS, CENTRE = (1.1, 0.41), 0.05, 0.2  # of the cylinder's flow, in metres


@dataclass(frozen=True)
class Case:
    """`values` at `points`, and the `truth` at the `probes`. `grid` is for `reconstruct`."""

    points: np.ndarray
    values: np.ndarray
    probes: np.ndarray
    truth: np.ndarray
    grid: dict[str, Any]
    options: dict[str, Any] = field(default_factory=dict)  # of `Vectors`

    def reconstruct(self, **extras: Any) -> torchfbm.FlowEstimate:
        data = Vectors(self.points, self.values, **self.options)
        return torchfbm.reconstruct(data, **self.grid | extras)

    def error(self, found: Any) -> float:
        """The mean length of the errors of the vectors `found` at the probes."""
        return float(np.linalg.norm(np.asarray(found) - self.truth, axis=1).mean())

    def speed_error(self, found: Any) -> float:
        """SPICY's score: the relative L2 error of the speed."""
        speed, true = (np.linalg.norm(x, axis=1) for x in (found, self.truth))
        return float(np.linalg.norm(speed - true) / np.linalg.norm(true))


def crop(path: Path, side: int, rng: np.random.Generator) -> np.ndarray:
    """A random square of the flow in a .flo file, (2, side, side)."""
    flow = torchfbm.io.read_flo(path).astype(float)
    top, left = (rng.integers(n - side + 1) for n in flow.shape[-2:])
    return flow[:, top : top + side, left : left + side]


def _on_pixels(flow: np.ndarray, points: np.ndarray, values: np.ndarray, **options: Any) -> Case:
    pixels = np.indices(flow.shape[1:])[::-1].reshape(2, -1).T.astype(float)
    return Case(points, values, pixels, flow.reshape(2, -1).T, {"size": flow.shape[1:]}, options)


def tracks(
    flow: np.ndarray, rng: np.random.Generator, noise: float = 0.0, count: int | None = None
) -> Case:
    count = count or round(DENSITY * flow[0].size)
    points = rng.uniform(size=(count, 2)) * (np.array(flow.shape[:0:-1]) - 1)
    values = np.stack([map_coordinates(x, points.T[::-1], mode="nearest") for x in flow], 1)
    return _on_pixels(flow, points, values + noise * rng.normal(size=values.shape))


def windows(flow: np.ndarray, rng: np.random.Generator, shared: float = 0.0) -> Case:
    """The means over windows that lie within the frame, as a PIV program gives them.

    Beside its own noise, each has a `shared` one of this size: the mean of its pixels' errors.
    """
    lines = [np.arange(WINDOW // 2, n - WINDOW // 2, STRIDE) for n in flow.shape[1:]]
    y, x = (index.ravel() for index in np.meshgrid(*lines, indexing="ij"))
    seen = flow + WINDOW * shared * rng.normal(size=flow.shape) if shared else flow
    values = uniform_filter(seen, (1, WINDOW, WINDOW))[:, y, x].T
    values += WINDOW_NOISE * rng.normal(size=values.shape)
    return _on_pixels(flow, np.stack([x, y], 1).astype(float), values, window=WINDOW)


def doppler(flow: np.ndarray, rng: np.random.Generator, radars: int) -> Case:
    """Twice as many points, each seen along the beam of one of the radars at the frame's foot."""
    case = tracks(flow, rng, count=round(2 * DENSITY * flow[0].size))
    sites = np.array([[-0.2, -0.2], [1.2, -0.2]])[:radars] * flow.shape[-1]
    along = case.points - sites[rng.integers(radars, size=len(case.points))]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    speeds = (along * case.values).sum(1) + 0.05 * rng.normal(size=len(along))
    return replace(case, values=speeds, options={"along": along})


def spoiled(case: Case, rng: np.random.Generator, share: float = 0.05) -> Case:
    """With this share of the vectors replaced by any within 3 px of the mean, on each axis."""
    values = case.values.copy()
    chosen = rng.choice(len(values), round(share * len(values)), replace=False)
    values[chosen] = values.mean(0) + rng.uniform(-3, 3, (len(chosen), values.shape[1]))
    return replace(case, values=values)


def _box(points: np.ndarray, nodes: int) -> dict[str, Any]:
    spacing = np.ptp(points, axis=0) / (nodes - 1)
    return {"size": (nodes,) * 3, "spacing": tuple(spacing), "origin": points.min(0)}


def _split(points: np.ndarray, values: np.ndarray, used: int, rng: Any, grid: Any) -> Case:
    given, rest = np.split(rng.permutation(len(points)), [used])
    return Case(points[given], values[given], points[rest], values[rest], grid)


def channel(fields: Path, rng: np.random.Generator) -> Case:
    points, values = (np.load(fields / f"channel/train_{name}1.npy") for name in ("ini", "iniv"))
    return _split(points.astype(float), values.astype(float), 1000, rng, _box(points, 32))


def convection(fields: Path, rng: np.random.Generator) -> Case:
    """All but a thousand of the tracers."""
    path = fields / "convection/PARTICLE_00541500.nc"
    table = torchfbm.io.read_vectors(path, columns="z,y,x,w,v,u")
    points, values = np.asarray(table.points), np.asarray(table.values)
    return _split(points, values, len(points) - 1000, rng, _box(points, 96))


def cylinder(fields: Path, rng: np.random.Generator, spacing: float = 0.0025) -> Case:
    """SPICY's set-up: 80% of the points off the inlet and the walls, each value off by up to 5%."""
    file = loadmat(fields / "cylinder/FluentSol.mat")
    points, values = (np.vstack([file[a], file[b]]).T for a, b in (("x", "y"), ("vx", "vy")))
    inner = values.any(1) & (points[:, 0] > 0)
    size = tuple(round(side / spacing) + 1 for side in CHANNEL[::-1])
    walls = np.hypot(*(spacing * np.indices(size) - CENTRE)) <= RADIUS
    walls[[0, -1]] = True
    grid = {"size": size, "spacing": spacing, "walls": walls}
    case = _split(points[inner], values[inner], int(0.8 * inner.sum()), rng, grid)
    return replace(case, values=case.values * rng.uniform(0.95, 1.05, case.values.shape))


def synthetic(side: int, rng: np.random.Generator, **options: Any) -> np.ndarray:
    """A flow from `data.turbulent_flow`, (2, side, side)."""
    generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
    flow = torchfbm.data.turbulent_flow((side, side), peak=5, generator=generator, **options)
    return flow[0].double().numpy()


def many_tracks(rng: np.random.Generator, side: int = 1024, noise: float = 0.05) -> Case:
    """10⁵ on 1024², or as dense on another `side`, in a synthetic flow."""
    return tracks(synthetic(side, rng, inner=8), rng, noise, round(1e5 * (side / 1024) ** 2))
