"""The Gaussian approximation of the posterior at the optimum: its draws and its variance."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...core.shapes import corner
from ...ops.grids.torus import Torus
from ...ops.spectral.filters import gaussian_blur
from ...ops.spectral.wavenumbers import below_nyquist
from ...solvers.cg import conjugate_gradient
from ...solvers.quadratic import root_of
from ..pair import Optimum
from .closed_form import local_variance, local_vorticity_variance
from .model_error import curl

DRAWS = 24  # where no closed form serves; with the blur below, they are good to about a tenth
BLUR = 2.5  # pixels; it averages the variance over more modes, and blurs its map
LEAST_KEPT = 0.25  # of a pixel's own variance, so that the blur does not hide a peak
# The iterations and the tolerance of each draw's solve. A tighter one changes little, unless the
# data are exact and lie far apart.
EFFORT, SCATTERED_EFFORT = (48, 0.05), (96, 0.005)
PATCH = 48  # pixels a side, on which the variance of scales finer than the cells is summed


def deviations(optimum: Optimum, generator: torch.Generator) -> Iterator[Tensor]:
    """Endless draws of (true flow - estimate), each (B, d, *size).

    With curvature J and prior precision R, (J + R)⁻¹ (√J ε + √R ε') has the covariance (J + R)⁻¹.
    Scales finer than the flow's grid are drawn from the prior.
    """
    grid, prior, model = optimum.grid, optimum.prior, optimum.model
    cells, pixels, curvature = grid.torus, grid.pixels, model.mean_curvature
    (resolvent, from_prior), amplitude = prior.sampler(curvature), prior.amplitude(curvature)
    from_data, effort = root_of(model, cells), SCATTERED_EFFORT if model.root else EFFORT
    finer = 1 - below_nyquist(pixels.shape, cells.shape, curvature.dtype, curvature.device)
    unresolved = prior.filter(lambda r, q: (q / r).sqrt() * finer * (cells != pixels), pixels)
    variance = optimum.spectrum.noise * curvature  # turns the objective into a log-probability

    def white(torus: Torus, components: int = optimum.mean.shape[1]) -> Tensor:
        shape = (len(optimum.mean), components, *torus.shape)
        noise = torch.randn(shape, generator=generator, device=generator.device).to(optimum.mean)
        deviation = (variance / math.prod(torus.spacing)).sqrt()
        return noise * deviation.view(-1, *[1] * (noise.ndim - 1))

    while True:
        start = from_prior(white) + resolvent(from_data(white))
        solution = conjugate_gradient(resolvent, model.excess, start, -model.excess(start), *effort)
        fine = unresolved(white(pixels))[corner(grid.size)]
        yield grid.to_pixels(solution.value) + amplitude * fine


def _drawn_variance(
    optimum: Optimum, generator: torch.Generator, of: Callable[[Tensor], Tensor] = lambda x: x
) -> Tensor:
    """The variance of the `deviations`, or `of` a linear function of them."""
    draws = map(of, deviations(optimum, generator))
    variance = sum((next(draws).square() for _ in range(DRAWS)), torch.zeros(())) / DRAWS
    return gaussian_blur(variance, BLUR, optimum.grid.periodic).maximum(LEAST_KEPT * variance)


def _on_pixels(optimum: Optimum, ratio: Tensor, force: Tensor) -> Tensor:
    """A variance from its `ratio` to the noise's on the cells, and from scales finer than those.

    It is that of the flow's product with `force`, (2, PATCH, PATCH), centred on each pixel.
    """
    grid, prior, curvature = optimum.grid, optimum.prior, optimum.model.mean_curvature
    noise = optimum.spectrum.noise
    variance = grid.blend_to_pixels(ratio * (noise / math.prod(grid.torus.spacing)))
    patch = Torus.of((PATCH, PATCH))
    cells = tuple(round(PATCH / n) for n in grid.torus.spacing)
    if cells == patch.shape:
        return variance
    finer = 1 - below_nyquist(patch.shape, cells, curvature.dtype, curvature.device)
    answer = prior.filter(lambda r, q: q / r * finer, patch)(force.expand(len(noise), -1, -1, -1))
    unresolved = (answer * force).sum((1, 2, 3), keepdim=True).clamp_min(0)
    return variance.addcmul_(prior.amplitude(curvature).square(), noise * curvature * unresolved)


def _closed_variance(optimum: Optimum) -> Tensor:
    """Nearly the variance of `deviations`, without drawing any."""
    model, impulse = optimum.model, optimum.mean.new_zeros(2, PATCH, PATCH)
    impulse[0, 0, 0] = 1
    ratio = local_variance(model, optimum.prior.wiener_filter(model.mean_curvature))
    return _on_pixels(optimum, ratio, impulse)


def has_closed_form(optimum: Optimum) -> bool:
    """It serves a plane flow, and would take a window's mean for a measurement of each pixel."""
    return optimum.mean.shape[1] == 2 and optimum.model.local


def flow_variance(optimum: Optimum, generator: torch.Generator) -> Tensor:
    """The variance of `deviations`, (B, d, *size)."""
    return (
        _closed_variance(optimum)
        if has_closed_form(optimum)
        else _drawn_variance(optimum, generator)
    )


def variance_of_draws(optimum: Optimum, variance: Tensor, generator: torch.Generator) -> Tensor:
    """The `variance` from `flow_variance`, unless scattered points make its closed form rough."""
    rough = optimum.model.root is not None and has_closed_form(optimum)
    return _drawn_variance(optimum, generator) if rough else variance


def vorticity_variance(optimum: Optimum, generator: torch.Generator) -> Tensor:
    """The variance of the `deviations`' vorticity by central differences, (B, 1, H, W)."""
    if not has_closed_form(optimum):
        return _drawn_variance(optimum, generator, curl)
    model, stencil = optimum.model, optimum.mean.new_zeros(2, PATCH, PATCH)
    stencil[1, 0, 1] = stencil[0, -1, 0] = 0.5
    stencil[1, 0, -1] = stencil[0, 1, 0] = -0.5
    ratio = local_vorticity_variance(model, optimum.prior.wiener_filter(model.mean_curvature))
    return _on_pixels(optimum, ratio, stencil)
