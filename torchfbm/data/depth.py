"""Synthetic pairs in which a 3D flow carries particles through a light sheet of some thickness.

Neighbouring particles then lie at different depths, and move differently.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..core.checks import check_choice, check_positive
from ..core.shapes import Size
from .scenes import Canvas, Scene, as_scene_size
from .sheet import DEPTH, SIZE_SPREAD, draw_spots

Flow3D = Callable[[Tensor], Tensor]  # from points, (3, n), to their displacements, both in pixels

WAVES = 160  # in a turbulent flow
PLANES = 9  # of the Gauss-Hermite rule that averages the flow over the sheet
MARGIN = 16  # pixels round the frame in which particles may start
CHUNK = 8192  # points at a time, so that their phases stay small in memory


def _eddies(canvas: Canvas, speed: float, longest: float, shortest: float) -> Flow3D:
    """The vector potential of isotropic turbulence, stacked on its curl: (6, n).

    The waves follow Kolmogorov's spectrum, and each component of the flow has the RMS `speed`.
    """
    length = 2 * math.pi / torch.logspace(math.log10(longest), math.log10(shortest), WAVES)
    k, potential = torch.randn(2, 3, WAVES, generator=canvas.generator)
    k = k * length / k.norm(dim=0)
    curl = torch.linalg.cross(k, potential, dim=0)
    scale = length ** (-1 / 3) / curl.norm(dim=0)
    scale *= speed * (6 / (scale * curl).square().sum()).sqrt()
    start = 2 * math.pi * torch.rand(WAVES, 1, generator=canvas.generator)

    def at(points: Tensor) -> Tensor:
        phase = k.T @ points + start
        return torch.cat([scale * potential @ phase.sin(), scale * curl @ phase.cos()])

    return lambda points: torch.cat([at(some) for some in points.split(CHUNK, 1)], 1)


def _heading(canvas: Canvas) -> Tensor:
    """A random unit vector in the sheet, (3, 1)."""
    angle = canvas.between(-math.pi, math.pi)
    return torch.tensor([[math.cos(angle)], [math.sin(angle)], [0.0]])


def _turbulence(canvas: Canvas) -> Flow3D:
    eddies = _eddies(canvas, canvas.between(0.8, 1.4), 500, canvas.between(32, 50))
    drift = canvas.between(0, 3) * _heading(canvas)
    return lambda points: eddies(points)[3:] + drift


def _jet(canvas: Canvas) -> Flow3D:
    """A round jet along the sheet, in still fluid. Its eddies fade with its mean flow."""
    along, speed = _heading(canvas), canvas.between(3, 6)
    radius = canvas.side * canvas.between(0.15, 0.22)
    eddies = _eddies(canvas, speed * canvas.between(0.15, 0.22), 4 * radius, canvas.between(28, 40))
    centre = torch.tensor([canvas.size[1] / 2, canvas.size[0] / 2, 0])[:, None]

    def flow(points: Tensor) -> Tensor:
        outwards = (points - centre - along * (along.T @ (points - centre))) / radius
        r2, (potential, curl) = outwards.square().sum(0), eddies(points).chunk(2)
        envelope = torch.exp(-(r2**2) / 4)
        slope = -envelope * r2 * outwards / radius
        swirl = envelope * curl + torch.linalg.cross(slope, potential, dim=0)
        return speed * torch.exp(-r2) * along + swirl

    return flow


def _shear(canvas: Canvas) -> Flow3D:
    """A stream whose speed changes across the sheet, as next to a wall, with weak large eddies."""
    along, speed, rate = _heading(canvas), canvas.between(2, 5), canvas.between(0.03, 0.06)
    eddies = _eddies(canvas, canvas.between(0.3, 0.6), 500, canvas.between(60, 100))
    return lambda points: (speed + rate * points[2]) * along + eddies(points)[3:]


FLOWS: dict[str, Callable[[Canvas], Flow3D]] = {
    "turbulence": _turbulence,
    "jet": _jet,
    "shear": _shear,
}


def sheet_mean(flow: Flow3D, canvas: Canvas, half_thickness: float) -> Tensor:
    """The mean of the flow's x and y over the sheet, (1, 2, H, W).

    It is weighted by the square of the light, as a correlation of two frames weighs particles.
    """
    pixels = canvas.pixels.flatten(1).float()
    depths, weights = np.polynomial.hermite_e.hermegauss(PLANES)
    planes = (
        weight * flow(torch.cat([pixels, torch.full_like(pixels[:1], depth * half_thickness / 2)]))
        for depth, weight in zip(depths.tolist(), (weights / weights.sum()).tolist(), strict=True)
    )
    return sum(planes, torch.zeros(()))[:2].reshape(1, 2, *canvas.size)


def _expose(
    canvas: Canvas,
    flow: Flow3D,
    half_thickness: float,
    density: float,
    diameter: float,
    brightness: float,
    unevenness: float = 0.0,
    slip: float = 0.0,
) -> Tensor:
    """Both frames of one kind of particle, (2, 1, H, W).

    `unevenness` is the standard deviation of their log brightness, and `slip` their own RMS motion.
    """
    span = torch.tensor([n + 2 * MARGIN for n in canvas.size[::-1]] + [2 * DEPTH * half_thickness])
    count = math.ceil(density * float(span[:2].prod()))
    points = torch.rand(3, count, generator=canvas.generator) * span[:, None]
    points -= torch.tensor([MARGIN, MARGIN, DEPTH * half_thickness])[:, None]
    chance = torch.randn(5, count, generator=canvas.generator).clamp(-2.5, 2.5)
    sigma, shift = diameter / 4 * (SIZE_SPREAD * chance[3]).exp(), flow(points) + slip * chance[:3]
    # Users shorten the time between the frames until most particles stay in the light.
    shift[2] *= min(1, half_thickness / 4 / float(shift[2].square().mean().sqrt()))
    ends = (points + share * shift for share in (-0.5, 0.5))
    peak = brightness * (unevenness * chance[4]).exp()
    lit = ((end[:2], peak * torch.exp(-((end[2] / half_thickness) ** 2))) for end in ends)
    return torch.cat([draw_spots(*each, sigma, canvas.size) for each in lit])


def thick_scene(
    name: str,
    half_thickness: float,
    size: int | Size = 256,
    *,
    strays: bool = False,
    defocused: bool = False,
    generator: torch.Generator | None = None,
) -> Scene:
    r"""Draw particle images of a 3D flow, in a light sheet that has a thickness.

    The light at the depth z is :math:`e^{-z^2 / h^2}`, for the half-thickness h. The true flow is
    the mean over the sheet, weighted by the square of that light. Speeds, directions, the
    particles' size, brightness and number, and the noise are random. Grey levels saturate at 1.

    Args:
        name: `"turbulence"`, which is isotropic; `"jet"`, a round one in still fluid; or
            `"shear"`, a stream whose speed changes across the sheet.
        half_thickness: h, in pixels. From about 5 on, neighbouring particles clearly disagree.
        size: `(H, W)`, or the side of a square; at least 64 pixels.
        strays: whether to add a few large, bright particles that do not quite follow the flow.
        defocused: whether to add dim, blurred particles, from twice as deep a slab.
        generator: the source of random numbers; torch's global one by default.

    Returns:
        A `data.Scene`, whose frames are `(1, 1, H, W)`.
    """
    check_choice(name, FLOWS, "name")
    check_positive(half_thickness, "half_thickness")
    canvas = Canvas(as_scene_size(size), generator)
    flow = FLOWS[name](canvas)
    density, diameter = 0.025 * 2 ** canvas.between(0, 1.6), 2.2 * 2 ** canvas.between(0, 0.8)
    unevenness, noise = canvas.between(0, 0.8), canvas.between(0.005, 0.02)
    gain = canvas.between(0.6, 0.9) * math.exp(-1.5 * unevenness)
    grain = noise * torch.randn(2, 1, *canvas.size, generator=generator)
    light = _expose(canvas, flow, half_thickness, density, diameter, 1, unevenness)
    if strays:
        light += _expose(canvas, flow, half_thickness, 3e-4, 2 * diameter, brightness=4, slip=0.7)
    if defocused:
        light += _expose(canvas, flow, 2 * half_thickness, density / 8, 3 * diameter, 0.25)
    frame0, frame1 = ((gain * light).clamp_max(1) + grain).split(1)
    walls = torch.zeros(canvas.size, dtype=torch.bool)
    return Scene(frame0, frame1, sheet_mean(flow, canvas, half_thickness), walls)
