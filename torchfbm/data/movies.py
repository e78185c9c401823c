"""Recordings of particles or dye in simulated turbulence, with the true flow of each step."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.checks import check_choice, check_positive
from ..core.precision import CPU
from ..core.shapes import Size, corner, fast_length
from ..ops.grids.torus import extent, pixel_grid
from ..ops.interpolation.spline import sample, sample_spline, spline_coefficients
from ..ops.spectral.filters import gaussian
from ..ops.spectral.fourier import isotropic_filter, power
from ..priors.sampling import white_noise
from .navier_stokes import NavierStokes
from .sheet import SIZE_SPREAD, draw_spots
from .synthetic import texture

CELL = 2  # pixels a side, of the simulation's cells
MARGIN = 1.25  # the fluid's extent over the frame's, so that the frame's borders are open
SPIN_UP = 1.0  # eddy turnovers before the first frame; they turn noise into vortices and filaments
CELL_REYNOLDS = 150  # at the top speed; a higher one leaves filaments too thin for the cells
# Fixed-point steps that invert a displacement, and the share of each that is taken; whole ones
# would swing about a vortex's core.
INVERSIONS, RELAXATION = 16, 0.7

Advance = Callable[[float, Tensor], Tensor]  # where a time takes points, (1, 2, ·, ·)


class Movie(NamedTuple):
    """What `data.turbulent_movie` returns.

    Attributes:
        frames: `(T, H, W)`, with grey levels from about 0 to 1.
        flow: the true flow from each frame to the next, at the midpoint, `(T - 1, 2, H, W)`.
    """

    frames: Tensor
    flow: Tensor


def period_of(size: Size) -> Size:
    """After how many pixels the fluid round a frame repeats."""
    return tuple(fast_length(math.ceil(MARGIN * n), 2 * CELL) for n in size)


def _arriving(shift: Tensor, pixels: Tensor, share: float) -> Tensor:
    """The `shift` of the fluid that reaches each pixel after this `share` of it."""
    coefficients, found = spline_coefficients(shift, True), shift
    for _ in range(INVERSIONS):
        found = torch.lerp(
            found, sample_spline(coefficients, pixels - share * found, True), RELAXATION
        )
    return found


def film(
    advance: Advance,
    size: Size,
    times: Sequence[float],
    *,
    tracer: str = "particles",
    density: float = 0.05,
    diameter: float = 2.5,
    noise: float = 0.0,
    generator: torch.Generator | None = None,
) -> Movie:
    """Any fluid that repeats after `period_of(size)`, at the `times`."""
    check_choice(tracer, ("particles", "dye"), "tracer")
    period = period_of(size)
    pixels = pixel_grid(period, torch.float32, CPU)[None]
    count = round(density * math.prod(period))
    points = torch.rand(1, 2, 1, count, generator=generator) * extent(pixels)
    depth, spread = torch.rand(count, generator=generator), torch.randn(count, generator=generator)
    brightness = torch.exp(-4 * (depth - 0.5) ** 2)
    sigma = diameter / 4 * (SIZE_SPREAD * spread.clamp(-2.5, 2.5)).exp()
    dye = texture(period, generator=generator)

    def expose() -> Tensor:
        image = dye
        if tracer == "particles":
            places = (points + 2 * diameter) % extent(pixels) - 2 * diameter
            image = draw_spots(places[0, :, 0], brightness, sigma, size).clamp_max(1)
        return image[corner(size)][0, 0] + noise * torch.randn(size, generator=generator)

    frames, flows = [expose()], []
    for earlier, later in pairwise(times):
        shift = advance(later - earlier, pixels) - pixels
        flows.append(_arriving(shift, pixels, 0.5)[corner(size)][0])
        if tracer == "particles":
            points = points + sample(shift, points, "cubic", True)
        else:
            dye = sample(dye, pixels - _arriving(shift, pixels, 1.0), "cubic", True)
        frames.append(expose())
    return Movie(torch.stack(frames), torch.stack(flows))


def turbulent_fluid(
    size: Size, peak: float, eddy: float, generator: torch.Generator | None
) -> NavierStokes:
    """Decaying turbulence with the top speed `peak`, grown from eddies of the wavelength `eddy`."""
    k2 = (2 * math.pi * CELL / eddy) ** 2
    noise = white_noise(tuple(n // CELL for n in period_of(size)), 1, 2, generator, None, None)
    velocity = isotropic_filter(noise, lambda q: power(q, 0.5) / (q + k2) ** 1.5, True)
    velocity = isotropic_filter(velocity, lambda q: gaussian(q, 1.0), True)

    def scaled(velocity: Tensor) -> NavierStokes:
        velocity = NavierStokes(velocity, 0.0, CELL).velocity
        velocity = velocity * (peak / velocity.square().sum(1).max().sqrt())
        return NavierStokes(velocity, peak * CELL / CELL_REYNOLDS, CELL)

    fluid = scaled(velocity)
    fluid.advance(SPIN_UP * eddy / peak)
    return scaled(fluid.velocity)


def turbulent_movie(
    size: int | Size,
    times: Any = 9,
    *,
    tracer: str = "particles",
    peak: float = 3.0,
    eddy: float = 128.0,
    density: float = 0.05,
    diameter: float = 2.5,
    noise: float = 0.0,
    generator: torch.Generator | None = None,
) -> Movie:
    r"""Film particles or dye in a simulation of decaying 2D turbulence.

    The vorticity ω follows the Navier-Stokes equations,
    :math:`\partial_t \omega + u \cdot \nabla \omega = \nu \Delta \omega`.

    Args:
        size: of the frames: `(H, W)`, or the side of a square.
        times: how many frames, one unit of time apart; or the time of each.
        tracer: `"particles"` or `"dye"`.
        peak: the top speed at the first frame, in pixels per unit of time.
        eddy: the wavelength of the eddies that hold the energy, in pixels.
        density: the number of particles a pixel.
        diameter: the e⁻² width of their images, in pixels.
        noise: the standard deviation that is added to the grey levels, which run from 0 to 1.
        generator: the source of random numbers; torch's global one by default.

    Returns:
        A `data.Movie`, whose frames are `(T, H, W)`.
    """
    times = [float(time) for time in (range(times) if isinstance(times, Integral) else times)]
    size = (size, size) if isinstance(size, int) else size
    if len(size) != 2 or len(times) < 2:
        raise ValueError(f"a movie needs a size (H, W) and 2 frames, got {size} and {len(times)}")
    check_positive(min(b - a for a, b in pairwise(times)), "each step of times")
    for name, value in (("peak", peak), ("eddy", eddy)):
        check_positive(value, name)
    return film(
        turbulent_fluid(size, peak, eddy, generator).advance,
        size,
        times,
        tracer=tracer,
        density=density,
        diameter=diameter,
        noise=noise,
        generator=generator,
    )
