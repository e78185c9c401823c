"""The flows of a training stream that are no fBm: simulated turbulence, and the uneven scenes."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.precision import CPU
from ..core.shapes import Size
from ..ops.grids.torus import pixel_grid
from ..ops.interpolation.spline import sample_spline, spline_coefficients
from ..ops.spectral.fourier import isotropic_filter
from ..priors.sampling import white_noise
from .navier_stokes import NavierStokes
from .scenes import SCENES, SMALLEST, Canvas
from .synthetic import Pair, uniform

CELLS = 160  # a side, of a simulation, which takes about a second
EDDY = (16.0, 48.0)  # cells; the wavelength that it starts from
TURNOVERS = (1.5, 1.5, 2.0, 3.0)  # between its snapshots, which go from filaments to lone vortices
VISCOSITY = 5e-4  # in cells and at a top speed of 1
HYPERVISCOSITY = 0.01  # it takes away the fronts that grow too thin for the cells
ZOOM = (0.9, 5.0)  # pixels a cell; at the top a frame holds one or two smooth layers
STRETCH = 2.5  # the most that eddies are longer than wide, as they are near a wall
STEEPEST = 0.8  # pixels a pixel; a steeper flow is slowed, or it would fold the image
SLICES = 0.15  # the share of simulated flows that get a divergent part, as in a slice of a volume
WIDENED = 0.5  # the share that ride on larger eddies, as one simulation spans too few scales
UNEVEN = tuple(name for name in SCENES if name != "scratches")  # scratches lie on an even flow


class Motion(NamedTuple):
    """A flow, (1, 2, H, W), and maybe `walls`, (H, W), on which both frames show `still`."""

    flow: Tensor
    walls: Tensor | None = None
    still: Tensor | float = 0.0

    def with_solids(self, pair: Pair, noise: float, generator: torch.Generator) -> Pair:
        """The `pair` that shows this flow, with the walls drawn over both frames."""
        if self.walls is None:
            return pair
        first, second = self.still + noise * torch.randn(2, *self.walls.shape, generator=generator)
        frames = first.where(self.walls, pair.frame0), second.where(self.walls, pair.frame1)
        return Pair(*frames, pair.flow)


def log_uniform(between: Callable[[float, float], float], low: float, high: float) -> float:
    return math.exp(between(math.log(low), math.log(high)))


def _top_speed(flow: Tensor) -> Tensor:
    return flow.square().sum(1).amax((1, 2)).sqrt().clamp_min(1e-6)[:, None, None, None]


def simulate(generator: torch.Generator) -> Tensor:
    """Snapshots of plane or surface turbulence, with a top speed of 1, as spline coefficients."""
    between = partial(uniform, generator)
    order, eddy = 2 if between(0, 1) < 0.6 else 1, log_uniform(between, *EDDY)
    noise = white_noise((CELLS, CELLS), 1, 2, generator, None, None)
    velocity = isotropic_filter(
        noise, lambda k2: k2 / (k2 + (2 * math.pi / eddy) ** 2) ** 2.2, True
    )
    snapshots = [NavierStokes(velocity, 0.0).velocity]
    for turnovers in TURNOVERS:
        start = snapshots[-1] / _top_speed(snapshots[-1])
        fluid = NavierStokes(start, VISCOSITY, order=order, hyperviscosity=HYPERVISCOSITY)
        fluid.advance(turnovers * eddy)
        snapshots.append(fluid.velocity)
    flows = torch.cat(snapshots[1:])
    return spline_coefficients(flows / _top_speed(flows), True)


def simulated_motion(
    size: Size, peak: float, snapshots: Tensor, generator: torch.Generator
) -> Motion:
    """A part of one of `simulate`'s snapshots, turned, enlarged, stretched and maybe drifting."""
    between = partial(uniform, generator)
    zoom, turn = log_uniform(between, *ZOOM), between(0, 2 * math.pi)
    stretch = STRETCH ** max(between(-1.5, 1), 0)
    rotation = torch.tensor([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])
    axes = torch.tensor([[1 / stretch], [1.0]]) * rotation
    places = torch.einsum("ij,jhw->ihw", axes, pixel_grid(size, torch.float32, CPU))

    def part(zoom: float) -> Tensor:
        """Mapping the vectors back as the points were mapped keeps the flow divergence-free."""
        snapshot = snapshots[int(between(0, len(snapshots)))]
        at = places / zoom + CELLS * torch.rand(2, 1, 1, generator=generator)
        vectors = sample_spline(snapshot[None], at[None], True)
        return torch.einsum("ij,bjhw->bihw", axes.inverse() / stretch, vectors)

    flow = part(zoom)
    if between(0, 1) < SLICES:  # a quarter turn of each vector makes a curl a divergence
        turned = part(zoom).flip(1) * flow.new_tensor([1, -1])[:, None, None]
        flow = flow + between(0.1, 0.7) * turned
    if between(0, 1) < WIDENED:
        flow = log_uniform(between, 0.03, 0.8) * flow + part(zoom * between(2, 5))
    steepest = max(float(flow.diff(dim=axis).abs().max()) for axis in (2, 3))
    flow = flow * min(peak / max(float(_top_speed(flow)), 0.5), STEEPEST / steepest)
    drift = max(between(-1, 1), 0) * (peak - _top_speed(flow))
    return Motion(flow + drift * rotation[0, :, None, None])


def scene_motion(size: Size, peak: float, generator: torch.Generator) -> Motion:
    """A part of a scene that is up to twice as large, turned, with the top speed `peak`."""
    between = partial(uniform, generator)
    side = max(round(max(size) * between(1.2, 2) / 16) * 16, *size, SMALLEST)
    flow, walls, still = SCENES[UNEVEN[int(between(0, len(UNEVEN)))]](
        Canvas((side, side), generator)
    )
    walls = torch.zeros(side, side, dtype=torch.bool) if walls is None else walls
    # Half the solids are dark.
    fields = torch.cat([flow * ~walls, torch.stack([walls, walls * still * (between(0, 1) < 0.5)])])
    for _ in range(int(between(0, 4))):
        u, v, *rest = fields.rot90(1, (1, 2))
        fields = torch.stack([v, -u, *rest])
    top, left = (int(between(0, side - n + 1)) for n in size)
    fields = fields.float()
    scale = peak / _top_speed(fields[None, :2])
    fields = fields[:, top : top + size[0], left : left + size[1]]
    return Motion(fields[None, :2] * scale, fields[2] > 0, fields[3].clamp_max(1))
