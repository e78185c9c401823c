"""The Gaussian approximation of the posterior at the optimum, explored by sampling."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..core.shapes import corner, sample_mean, size_of
from ..ops.filters import gaussian_blur, local_mean
from ..ops.fourier import fractional_laplacian
from ..ops.grid import Torus
from ..ops.resample import resample
from ..ops.wavenumbers import below_nyquist
from ..priors.base import Prior
from ..solvers.cg import conjugate_gradient
from .solver import Optimum

DRAWS = 24  # behind each standard deviation; with the blur below, it is good to about a tenth
BLUR = 2.5  # pixels; it averages the variance over more modes, and blurs its map
LEAST_KEPT = 0.25  # of a pixel's own variance, so that the blur does not hide a peak
FEATURE_AREA = 1.2  # square pixels; about a particle's image
ITERATIONS, TOLERANCE = 48, 0.05  # of each draw's solve; a tighter one changes little
JITTER = 1e-3  # of the mean curvature, so that blank cells have a Cholesky factor
NARROWEST_GAP = 4.0  # pixels; the draws themselves cover narrower ones
GAP_FACTOR = 4  # on the variance about a local mean, which understates that across a gap
SEARCH_REACH = 0.25  # of the frame's shorter side


def _curvature_root(optimum: Optimum) -> Tensor:
    """The Cholesky factor of the data term's curvature in each cell, (B, d, d, *shape)."""
    flow, model = optimum.flow, optimum.model
    ndim = flow.shape[1]
    unit = torch.eye(ndim, dtype=flow.dtype, device=flow.device).reshape(ndim, 1, ndim, *[1] * ndim)
    columns = [
        model.excess(e.expand_as(flow)) + (1 + JITTER) * model.mean_curvature * e for e in unit
    ]
    matrices = torch.stack(columns, -1).movedim(1, -2)
    return torch.linalg.cholesky_ex(matrices).L.movedim((-2, -1), (1, 2))


def deviations(optimum: Optimum, generator: torch.Generator) -> Iterator[Tensor]:
    """Endless draws of (true flow - estimate), each (B, d, *size).

    With curvature J and prior precision R, (J + R)⁻¹ (√J ε + √R ε') has the covariance (J + R)⁻¹.
    Scales finer than the flow's grid are drawn from the prior.
    """
    grid, prior, model = optimum.grid, optimum.prior, optimum.model
    cells, pixels, shift = grid.torus, grid.pixels, model.mean_curvature
    resolvent = Prior.resolvent(prior, shift, grid)  # without any free trends
    from_prior = prior.filter(lambda r, q: (r * q).sqrt() / (r + q * shift), cells, shift)
    from_data = _curvature_root(optimum)
    finer = 1 - below_nyquist(pixels.shape, cells.shape, shift.dtype, shift.device)
    unresolved = prior.filter(
        lambda r, q: (q / r).sqrt() * finer * (cells != pixels), pixels, shift
    )
    variance = optimum.spectrum.noise * shift  # turns the objective into a log-probability

    def white(torus: Torus) -> Tensor:
        shape = (*optimum.flow.shape[:2], *torus.shape)
        noise = torch.randn(shape, generator=generator, device=generator.device).to(optimum.flow)
        return noise * (variance / math.prod(torus.spacing)).sqrt()

    while True:
        start = from_prior(white(cells)) + resolvent((from_data * white(cells)[:, None]).sum(2))
        solution = conjugate_gradient(
            resolvent, model.excess, start, -model.excess(start), ITERATIONS, TOLERANCE
        )
        fine = unresolved(white(pixels))[corner(grid.size)]
        yield grid.to_pixels(solution.value) + fine


def standard_deviation(optimum: Optimum, generator: torch.Generator) -> Tensor:
    """The posterior's spread, with an allowance for what the model leaves out.

    A feature in the image reports the mean motion across itself, so the data hide the flow's
    finest curvature even where they are free of noise. That error is about FEATURE_AREA · Δu.
    """
    periodic, draws = optimum.grid.periodic, deviations(optimum, generator)
    variance = sum((next(draws).square() for _ in range(DRAWS)), torch.zeros(())) / DRAWS
    bend = resample(optimum.flow, optimum.grid.torus, optimum.grid.pixels)
    variance += (FEATURE_AREA * fractional_laplacian(bend, 1, True)[corner(optimum.grid.size)]) ** 2
    return torch.maximum(gaussian_blur(variance, BLUR, periodic), LEAST_KEPT * variance).sqrt()


def gap_error(flow: Tensor, measured: Tensor, periodic: bool) -> Tensor:
    """The error of a guess across a wide gap, which is more than the draws converge to.

    At a distance from the measured pixels, the flow may differ from the guess by as much as the
    measured flow varies over that distance. With nothing measured, it is the search's reach.
    """
    size, known = size_of(flow), measured.to(flow.dtype)
    variance, width = torch.zeros_like(known), NARROWEST_GAP
    while width < max(size) and not measured.all():
        varies = (flow - local_mean(flow, known, 2 * width, periodic)).square() * known
        typical = sample_mean(varies) / sample_mean(known).clamp_min(1e-9)
        unseen = (1 - 2 * local_mean(known, None, width, periodic)).clamp(0, 1)
        variance, width = torch.maximum(variance, GAP_FACTOR * typical * unseen**2), 2 * width
    return torch.where(sample_mean(known) > 0, variance.sqrt(), SEARCH_REACH * min(size))
