"""Training pairs that are as varied as a lab's: in their flow, their particles and their noise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.shapes import Size, corner
from ..ops.spectral.filters import dilate
from .depth import FLOWS, thick_scene
from .motions import Motion, log_uniform, simulated_motion
from .scenes import SCENES, SMALLEST, Canvas, Scene, curl, scene
from .sheet import LightSheet
from .synthetic import Pair, particle_pair, scalar_pair, texture, turbulent_flow

Snapshots = Callable[[], Tensor]  # as `motions.simulate` gives them; they are made only if needed

SCENE_SHARE, THICK_SHARE = 0.15, 0.14  # of the pairs; the rest are filmed from the `MOTIONS`
MOST_NOISE = 0.16  # of the grey range; the square of an even draw makes a third of it under 0.02
KNOWN_DEPTH = 12  # pixels into a solid; further in, `estimate` fills in the nearest measured flow


def _turbulence(canvas: Canvas, snapshots: Snapshots) -> Motion:
    assert canvas.generator is not None
    peak = log_uniform(canvas.between, 1, 10)
    return simulated_motion(canvas.size, peak, snapshots(), canvas.generator)


def _stream_function(flow: Tensor) -> Tensor:
    """(H, W), of a divergence-free flow (2, H, W), by the trapezoid rule."""
    u, v = flow.double()
    stream = u.cumsum(0) - (u + u[0]) / 2 - (v[0].cumsum(0) - v[0] / 2)
    return stream - stream.mean()


def _channel(canvas: Canvas, snapshots: Snapshots) -> Motion:
    """A stream with eddies, from laminar to turbulent, between two walls that are often dark."""
    between = canvas.between
    half = canvas.side * between(0.2, 0.55)
    across = canvas.axes(math.pi if between(0, 1) < 0.6 else 0)[1]
    height = (half**2 - across**2).clamp_min(0) / (2 * half)  # near a wall, the distance from it
    layer = log_uniform(between, 5, half)
    stream = curl(across) * torch.tanh(height / layer) / math.tanh(half / (2 * layer))
    if between(0, 1) < 0.6:
        eddies = _stream_function(_turbulence(canvas, snapshots).flow[0])
    else:
        eddies = canvas.eddies(1.0, between(30, 120))
    swirl = curl(eddies * torch.tanh(height / max(layer, 0.2 * half)) ** 2)
    swirl = swirl * (log_uniform(between, 0.02, 1.2) / swirl.norm(dim=0).max())
    flow = (stream + swirl) * log_uniform(between, 1, 8) * (height > 0)
    paint = texture(canvas.size, 1, between(1, 3), canvas.generator)[0, 0]
    return Motion(flow.float()[None], height <= 0, paint * max(between(-2, 1), 0))


def _linear(canvas: Canvas, snapshots: Snapshots) -> Motion:
    """Expansion, rotation, shear or strain, with a drift. Waves or eddies may ride on it."""
    between, draw = canvas.between, partial(torch.randn, generator=canvas.generator)
    kinds = torch.tensor([[1.0, 0, 0, 1], [0, -1, 1, 0], [0, 1, 0, 0], [1, 0, 0, -1], [1, 0, 0, 0]])
    mix = draw(5) * (torch.rand(5, generator=canvas.generator) < 0.3)
    mix[int(between(0, 5)) * (between(0, 1) < 0.7)] = 1
    slopes = (mix @ kinds).view(2, 2)
    slopes *= log_uniform(between, 0.01, 0.15) / slopes.abs().max().clamp_min(1e-3)
    places = (canvas.pixels - canvas.pixels.mean((1, 2), keepdim=True)).float()
    flow = torch.einsum("ij,jhw->ihw", slopes, places)[None]
    flow = flow + log_uniform(between, 0.3, 8) * draw(1, 2, 1, 1)
    if (kind := between(0, 1)) < 0.35:
        flow = flow + log_uniform(between, 0.05, 1) * _turbulence(canvas, snapshots).flow
    elif kind < 0.7:  # a quarter turn of each vector makes eddies into sources and sinks
        peak, inner = log_uniform(between, 0.3, 4), log_uniform(between, 15, 150)
        u, v = turbulent_flow(canvas.size, peak=peak, inner=inner, generator=canvas.generator)[0]
        flow = flow * (between(0, 1) < 0.5) + torch.stack([v, -u])
    return Motion(flow)


def _brownian(canvas: Canvas, snapshots: Snapshots) -> Motion:
    """A Gaussian flow, on which there is nothing to gain over the fBm. It may drift far."""
    between, generator = canvas.between, canvas.generator
    scales = {"outer": log_uniform(between, 64, 1024), "inner": log_uniform(between, 6, 60)}
    peak, hurst = log_uniform(between, 1, 8), between(1 / 3, 2)
    flow = turbulent_flow(canvas.size, hurst, peak=peak, generator=generator, **scales)
    return Motion(flow + max(between(-25, 15), 0) * torch.randn(1, 2, 1, 1, generator=generator))


MOTIONS = {_turbulence: 0.58, _channel: 0.15, _linear: 0.09, _brownian: 0.18}  # with their shares


def _through_a_lens(frames: Tensor, canvas: Canvas) -> Tensor:
    """Spots drawn out into rings or streaks, as by defocus, astigmatism or a long exposure."""
    between = canvas.between
    x, y = torch.meshgrid([torch.arange(-7.0, 8)] * 2, indexing="xy")
    turn, radius = between(0, math.pi), max(between(-4, 5), 0)
    along, across = x * math.cos(turn) + y * math.sin(turn), y * math.cos(turn) - x * math.sin(turn)
    length = between(0.7, 1.4) if radius else between(0.2, 0.7)
    kernel = torch.exp(-(((length * along).hypot(across) - radius) ** 2))[None, None]
    return F.conv2d(frames, kernel / kernel.norm(), padding=7)


def _film(motion: Motion, canvas: Canvas) -> Pair:
    """Dye, odd spots, particles of about even brightness, or those of a Gaussian light sheet."""
    between, generator = canvas.between, canvas.generator
    assert generator is not None
    noise, kind = MOST_NOISE * between(0, 1) ** 2, between(0, 1)
    density, diameter = log_uniform(between, 0.012, 0.2), log_uniform(between, 1.2, 5)
    if between(0, 1) < 0.06:  # a few large or blurred particles
        density, diameter = density / 6, 2.2 * diameter
    if kind < 0.08:
        noise, slope, blur = noise / 5, between(0, 3.6), between(0.7, 2.5)
        pair = scalar_pair(motion.flow, slope=slope, blur=blur, noise=noise, generator=generator)
    elif kind < 0.14:
        pair = particle_pair(motion.flow, density=density / 4, diameter=2.0, generator=generator)
        frames = _through_a_lens(torch.cat(pair[:2]), canvas)
        frames += noise / 2 * torch.randn(frames.shape, generator=generator)
        pair = Pair(frames[:1], frames[1:], motion.flow)
    elif kind < 0.2:  # spots so small that their samples alias
        tiny: dict[str, Any] = {"density": between(0.04, 0.2), "diameter": between(0.9, 1.5)}
        pair = particle_pair(motion.flow, noise=noise / 3, generator=generator, **tiny)
    elif kind < 0.62:
        options: dict[str, Any] = {
            "density": density,
            "diameter": diameter,
            "dropout": max(between(-0.1, 0.1), 0),
        }
        pair = particle_pair(motion.flow, noise=noise, generator=generator, **options)
    else:
        sheet = LightSheet(density, diameter, max(between(-0.2, 0.2), 0))
        grain = noise * torch.randn(2, *canvas.size, generator=generator)
        first, second = (x.clamp_max(1) for x in sheet.frames(motion.flow, generator))
        pair = Pair(first + grain[0], second + grain[1], motion.flow)
    return motion.with_solids(pair, noise, generator)


def _draw(canvas: Canvas, snapshots: Snapshots) -> Scene:
    between, generator = canvas.between, canvas.generator
    if (kind := between(0, 1)) < SCENE_SHARE:
        return scene(list(SCENES)[int(between(0, len(SCENES)))], canvas.size, generator=generator)
    if kind < SCENE_SHARE + THICK_SHARE:
        return thick_scene(
            list(FLOWS)[int(between(0, len(FLOWS)))],
            log_uniform(between, 1, 24),
            canvas.size,
            strays=between(0, 1) < 0.3,
            defocused=between(0, 1) < 0.3,
            generator=generator,
        )
    chosen = torch.multinomial(torch.tensor([*MOTIONS.values()]), 1, generator=generator)
    motion = list(MOTIONS)[int(chosen)](canvas, snapshots)
    walls = torch.zeros(canvas.size, dtype=torch.bool) if motion.walls is None else motion.walls
    return Scene(*_film(motion, canvas), walls)


def lab_pair(size: Size, snapshots: Snapshots, generator: torch.Generator) -> Pair:
    """A pair of a random kind, with its flow at the midpoint. That is NaN deep inside solids."""
    canvas = Canvas(tuple(max(n, SMALLEST) for n in size), generator)
    frame0, frame1, flow, walls = (field[corner(size)] for field in _draw(canvas, snapshots))
    return Pair(frame0, frame1, flow.where(dilate(~walls[None, None], KNOWN_DEPTH), torch.nan))
