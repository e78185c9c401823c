"""Synthetic pairs of the flows that labs film, each drawn with random settings.

Every flow but the shock is the curl of a stream function, and so is divergence-free.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.checks import check_choice
from ..core.shapes import Size
from ..ops.grids.torus import pixel_grid
from .sheet import LightSheet, draw_spots
from .synthetic import texture, uniform

SMALLEST = 64  # pixels a side; the layers have fixed widths, and need room


class Scene(NamedTuple):
    """What `data.scene` returns.

    Attributes:
        frame0, frame1: `(1, 1, H, W)`, with grey levels from about 0 to 1.
        flow: the true flow at the midpoint, `(1, 2, H, W)`, in pixels.
        walls: `(H, W)`, True on solid pixels.
    """

    frame0: Tensor
    frame1: Tensor
    flow: Tensor
    walls: Tensor


class _Layout(NamedTuple):
    """A flow, (2, H, W), and what stands still in it: `still` is light that both frames hold."""

    flow: Tensor
    walls: Tensor | None = None
    still: Tensor | float = 0.0


class Canvas:
    """The frame's coordinates, and its source of random settings."""

    def __init__(self, size: Size, generator: torch.Generator | None) -> None:
        self.size, self.side, self.generator = size, min(size), generator
        self.pixels = pixel_grid(size, torch.float64, torch.device("cpu"))

    def between(self, low: float, high: float) -> float:
        return uniform(self.generator, low, high)

    def axes(self, tilt: float = math.pi) -> tuple[Tensor, Tensor]:
        """Distances along and across a line near the centre, turned by up to `tilt` radians."""
        angle = self.between(-tilt, tilt)
        x, y = (
            axis - n * self.between(0.42, 0.58)
            for axis, n in zip(self.pixels, self.size[::-1], strict=True)
        )
        return x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)

    def eddies(self, speed: float, inner: float) -> Tensor:
        """The stream function of turbulence of this RMS `speed`, from wavelengths of `inner` px."""
        waves = texture(self.size, self.between(3.2, 4.5), inner / (2 * math.pi), self.generator)
        largest = (
            torch.fft.fftfreq(self.size[0])[:, None] ** 2 + torch.fft.rfftfreq(self.size[1]) ** 2
        )
        level = (largest / (largest + (8 * inner) ** -2)) ** 1.5
        stream = torch.fft.irfft2(torch.fft.rfft2(waves[0, 0].double()) * level, self.size)
        return stream * speed / curl(stream).square().sum(0).mean().sqrt()


def curl(stream: Tensor) -> Tensor:
    down, across = torch.gradient(stream, edge_order=2)
    return torch.stack([down, -across])


def _ramp(distance: Tensor, width: float) -> Tensor:
    """The integral of tanh(distance / width) from 0."""
    return width * (torch.logaddexp(distance / width, -distance / width) - math.log(2))


def _jet(canvas: Canvas) -> _Layout:
    along, across = canvas.axes()
    width = canvas.side * canvas.between(0.06, 0.1) * (along / max(canvas.size)).exp()
    speed = canvas.between(3, 7)
    eddies = canvas.eddies(speed * canvas.between(0.1, 0.2), canvas.between(14, 28))
    mean = speed * width.median() * torch.erf(across / width) * math.sqrt(math.pi) / 2
    return _Layout(curl(mean + eddies * torch.exp(-((across / (1.5 * width)) ** 4))))


def _vortex(canvas: Canvas) -> _Layout:
    """Lamb and Oseen's vortex, whose swirl peaks at 0.638 circulation / (2π core)."""
    along, across = canvas.axes()
    core, swirl = canvas.between(8, 14), canvas.between(3, 7)
    x, y = (c - c.flatten()[along.hypot(across).argmin()] + 0.5 for c in canvas.pixels)
    turning = swirl * core / 0.638 * -torch.expm1(-(x**2 + y**2) / core**2) / (x**2 + y**2)
    return _Layout(turning * torch.stack([-y, x]) + curl(canvas.between(0, 2) * across))


def _wall(canvas: Canvas) -> _Layout:
    """A viscous sublayer under a turbulent outer layer, and a line of glare with its halo."""
    height = canvas.axes(0.15)[1] + 0.33 * canvas.side
    above, speed = height.clamp_min(0), canvas.between(5, 10)
    inner, outer = canvas.between(5, 9), canvas.side * canvas.between(0.12, 0.25)
    eddies = canvas.eddies(speed * canvas.between(0.04, 0.08), canvas.between(14, 28))
    envelope = torch.tanh(above / (2 * inner)) ** 2 * torch.exp(-((above / (1.5 * outer)) ** 2))
    stream = speed * (0.6 * _ramp(above, inner) + 0.4 * _ramp(above, outer)) + eddies * envelope
    line = torch.exp(-((height / canvas.between(1.5, 3)) ** 2))
    halo = canvas.between(0.1, 0.3) * torch.exp(-height.abs() / canvas.between(5, 12))
    uneven = 0.5 + texture(canvas.size, 2, 2, canvas.generator)[0, 0]
    return _Layout(curl(stream), height < 0, line * uneven + halo)


def _shear(canvas: Canvas) -> _Layout:
    """Two streams that slide past each other, with a wave on the layer between them."""
    along, across = canvas.axes()
    jump = canvas.between(8, 14)
    width = jump / 2 / canvas.between(0.7, 1.5)  # from the steepest shear, in pixels per pixel
    k = 2 * math.pi / canvas.between(100, 220)
    wave = canvas.between(0, 6) * torch.sin(k * along) / torch.cosh(k * across)
    drift = canvas.between(0, jump / 2) * (across - wave)
    return _Layout(curl(jump / 2 * _ramp(across - wave, width) + drift))


def _shock(canvas: Canvas) -> _Layout:
    """An oblique shock: the speed across it drops, and that along it is kept."""
    along, across = canvas.axes()
    speed, drop, width = canvas.between(6, 10), canvas.between(2, 4.5), canvas.between(1, 2.5)
    through = speed - drop * (1 + torch.tanh(across / width)) / 2
    return _Layout(curl(canvas.between(2, 6) * across) - through * curl(along))


def _body(canvas: Canvas) -> _Layout:
    """Potential flow round a textured cylinder, brought to rest in a boundary layer."""
    along, across = canvas.axes()
    radius, speed = canvas.side * canvas.between(0.12, 0.22), canvas.between(9, 14)
    distance = along.hypot(across).clamp_min(radius)
    layer = torch.tanh((distance - radius) / (speed * canvas.between(1.5, 3.5)))
    stream = speed * across * (1 - (radius / distance) ** 2) * layer
    stream = stream + canvas.eddies(0.2, 36) * layer**2
    paint = texture(canvas.size, 1, canvas.between(1, 3), canvas.generator)[0, 0]
    paint = torch.sigmoid(1.5 * (paint - paint.mean()) / paint.std())
    solid = distance <= radius
    return _Layout(curl(stream), solid, solid * paint * canvas.between(0.6, 1.4))


def _scratches(canvas: Canvas) -> _Layout:
    """Short lines and specks of dust, crowded on a part of the window."""
    stream = canvas.between(4, 9) * canvas.axes()[1] + canvas.eddies(0.8, canvas.between(20, 40))
    count = math.prod(canvas.size) // round(canvas.between(400, 1200))
    spread = canvas.side * canvas.between(0.1, 0.25)
    centre = torch.tensor([n * canvas.between(0.3, 0.7) for n in canvas.size[::-1]])
    middles = centre[:, None] + spread * torch.randn(2, count, generator=canvas.generator)
    turn, length, shine = torch.rand(3, count, 1, generator=canvas.generator)
    steps = torch.arange(-30.0, 31)
    heading = torch.stack([(math.pi * turn).cos(), (math.pi * turn).sin()])
    points = (middles[:, :, None] + heading * steps).flatten(1)
    brightness = ((0.2 + 0.3 * shine) * (steps.abs() <= 30 * length**3 + 1)).flatten()
    marks = draw_spots(points, brightness, torch.full_like(brightness, 0.7), canvas.size)
    return _Layout(curl(stream), None, marks[0, 0])


SCENES: dict[str, Callable[[Canvas], _Layout]] = {
    "jet": _jet,
    "vortex": _vortex,
    "wall": _wall,
    "shear": _shear,
    "shock": _shock,
    "body": _body,
    "scratches": _scratches,
}


def as_scene_size(size: int | Size) -> Size:
    size = (size, size) if isinstance(size, int) else size
    if len(size) != 2 or min(size) < SMALLEST:
        raise ValueError(f"size must be (H, W), each at least {SMALLEST}, got {tuple(size)}")
    return tuple(size)


def scene(
    name: str, size: int | Size = (320, 448), *, generator: torch.Generator | None = None
) -> Scene:
    """Draw particle images of a flow that labs film, such as a jet or a boundary layer.

    The flow's speed, direction and widths are random. So are the particles' size and number, their
    motion across the light sheet, and the noise. Grey levels saturate at 1.

    Args:
        name: `"jet"`, `"vortex"`, `"wall"`, `"shear"`, `"shock"`, `"body"` or `"scratches"`.
        size: `(H, W)`, or the side of a square; at least 64 pixels.
        generator: the source of random numbers; torch's global one by default.

    Returns:
        A `data.Scene`, whose frames are `(1, 1, H, W)`.
    """
    check_choice(name, SCENES, "name")
    canvas = Canvas(as_scene_size(size), generator)
    flow, walls, still = SCENES[name](canvas)
    walls = torch.zeros(canvas.size, dtype=torch.bool) if walls is None else walls
    flow = (flow * ~walls).float()[None]
    sheet = LightSheet(
        density=0.025 * 2 ** canvas.between(0, 1.5),
        diameter=1.7 * 2 ** canvas.between(0, 1.4),
        crossing=canvas.between(0.03, 0.2),
    )
    gain, noise = canvas.between(0.6, 1), canvas.between(0.005, 0.03)
    frame0, frame1 = (
        (gain * (frame * ~walls + still)).float().clamp_max(1)
        + noise * torch.randn(frame.shape, generator=generator)
        for frame in sheet.frames(flow, generator)
    )
    return Scene(frame0, frame1, flow, walls)
