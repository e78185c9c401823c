"""The Gaussian approximation of the posterior at the optimum: its draws and its variance."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...core.shapes import corner
from ...ops.grids.torus import Torus
from ...ops.spectral.filters import gaussian_blur
from ...ops.spectral.wavenumbers import below_nyquist
from ...solvers.cg import conjugate_gradient
from ...solvers.quadratic import root_of
from ...terms.spots.term import particle_reports
from ..pair import Optimum
from .closed_form import local_variance
from .locking import LEAST_BIAS, peak_locking
from .model_error import between_spots, gap_error, hidden_detail

DRAWS = 24  # for a volume; with the blur below, they are good to about a tenth
BLUR = 2.5  # pixels; it averages the variance over more modes, and blurs its map
LEAST_KEPT = 0.25  # of a pixel's own variance, so that the blur does not hide a peak
# The iterations and the tolerance of each draw's solve. A tighter one changes little, unless the
# data are exact and lie far apart.
EFFORT, SCATTERED_EFFORT = (48, 0.05), (96, 0.005)
PATCH = 48  # pixels a side, on which the variance of scales finer than the cells is summed
LOCKING_LEFT = 0.3  # of its variance, once it has been removed from a pooled flow


def deviations(optimum: Optimum, generator: torch.Generator) -> Iterator[Tensor]:
    """Endless draws of (true flow - estimate), each (B, d, *size).

    With curvature J and prior precision R, (J + R)⁻¹ (√J ε + √R ε') has the covariance (J + R)⁻¹.
    Scales finer than the flow's grid are drawn from the prior.
    """
    grid, prior, model = optimum.grid, optimum.prior, optimum.model
    cells, pixels, curvature = grid.torus, grid.pixels, model.mean_curvature
    (resolvent, from_prior, _), amplitude = prior.sampler(curvature), prior.amplitude(curvature)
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


def _drawn_variance(optimum: Optimum, generator: torch.Generator) -> Tensor:
    draws = deviations(optimum, generator)
    variance = sum((next(draws).square() for _ in range(DRAWS)), torch.zeros(())) / DRAWS
    return gaussian_blur(variance, BLUR, optimum.grid.periodic).maximum(LEAST_KEPT * variance)


def _closed_variance(optimum: Optimum) -> Tensor:
    """Nearly the variance of `deviations`, without drawing any."""
    grid, prior, curvature = optimum.grid, optimum.prior, optimum.model.mean_curvature
    ratio = local_variance(optimum.model, prior.wiener_filter(curvature))
    variance = grid.blend_to_pixels(
        ratio * (optimum.spectrum.noise / math.prod(grid.torus.spacing))
    )
    patch = Torus.of((PATCH, PATCH))
    cells = tuple(round(PATCH / n) for n in grid.torus.spacing)
    if cells == patch.shape:
        return variance
    finer = 1 - below_nyquist(patch.shape, cells, curvature.dtype, curvature.device)
    impulse = curvature.new_zeros(len(curvature), 2, *patch.shape)
    impulse[:, 0, 0, 0] = 1
    unresolved = prior.filter(lambda r, q: q / r * finer, patch)(impulse)[:, :1, :1, :1]
    scale = optimum.spectrum.noise * curvature * unresolved.clamp_min(0)
    return variance.addcmul_(prior.amplitude(curvature).square(), scale)


def standard_deviation(
    optimum: Optimum, flow: Tensor, measured: Tensor, generator: torch.Generator
) -> Tensor:
    """The standard deviation of `flow`: the posterior's, plus the model error."""
    periodic, plane = optimum.grid.periodic, flow.shape[1] == 2
    variance = _closed_variance(optimum) if plane else _drawn_variance(optimum, generator)
    variance *= optimum.prior.sampler(optimum.model.mean_curvature).inflation
    model_error = hidden_detail(optimum, flow)
    locking = peak_locking(flow, measured, periodic)
    if optimum.pooled is not None:
        variance *= optimum.pooled.variance_ratio
        model_error *= optimum.pooled.error_ratio
        locking = (LOCKING_LEFT * locking).clamp_min(LEAST_BIAS**2)
    model_error += locking
    if reports := particle_reports(optimum.term):
        own = between_spots(optimum, variance, flow, measured, reports)
        model_error.lerp_(own, torch.stack([report.weight for report in reports])[:, None] ** 2)
    variance += model_error
    return variance.add_(gap_error(flow, measured, periodic)).sqrt_()
