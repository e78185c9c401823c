"""The Gaussian approximation of the posterior at the optimum, explored by sampling."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..core.shapes import corner
from ..ops.filters import gaussian_blur
from ..ops.grid import Torus
from ..ops.wavenumbers import below_nyquist
from ..solvers.cg import conjugate_gradient
from ..terms.base import pointwise_root
from .allowances import between_spots, gap_error, hidden_detail
from .locking import LEAST_BIAS, peak_locking
from .solver import Optimum

DRAWS = 24  # behind each standard deviation; with the blur below, it is good to about a tenth
BLUR = 2.5  # pixels; it averages the variance over more modes, and blurs its map
LEAST_KEPT = 0.25  # of a pixel's own variance, so that the blur does not hide a peak
# The iterations and the tolerance of each draw's solve. A tighter one changes little, unless the
# data are exact and lie far apart.
EFFORT, SCATTERED_EFFORT = (48, 0.05), (96, 0.005)
LOCKING_LEFT = 0.3  # of its variance, once it has been removed from a pooled flow


def deviations(optimum: Optimum, generator: torch.Generator) -> Iterator[Tensor]:
    """Endless draws of (true flow - estimate), each (B, d, *size).

    With curvature J and prior precision R, (J + R)⁻¹ (√J ε + √R ε') has the covariance (J + R)⁻¹.
    Scales finer than the flow's grid are drawn from the prior.
    """
    grid, prior, model = optimum.grid, optimum.prior, optimum.model
    cells, pixels, shift = grid.torus, grid.pixels, model.mean_curvature
    (resolvent, from_prior, _), amplitude = prior.sampler(shift, grid), prior.amplitude(shift, grid)
    scattered = getattr(model, "root", None)
    from_data = scattered or pointwise_root(model, cells)
    effort = SCATTERED_EFFORT if scattered else EFFORT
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
        start = from_prior(white) + resolvent(from_data(white))
        solution = conjugate_gradient(resolvent, model.excess, start, -model.excess(start), *effort)
        fine = unresolved(white(pixels))[corner(grid.size)]
        yield grid.to_pixels(solution.value) + amplitude * fine


def standard_deviation(
    optimum: Optimum, flow: Tensor, measured: Tensor, generator: torch.Generator
) -> Tensor:
    """The posterior's spread about `flow`, with allowances for what the model leaves out."""
    periodic, draws = optimum.grid.periodic, deviations(optimum, generator)
    variance = sum((next(draws).square() for _ in range(DRAWS)), torch.zeros(())) / DRAWS
    variance = gaussian_blur(variance, BLUR, periodic).maximum(LEAST_KEPT * variance)
    variance *= optimum.prior.sampler(optimum.model.mean_curvature, optimum.grid).shortfall
    allowance = hidden_detail(optimum, flow)
    locking = peak_locking(flow, measured, periodic)
    if optimum.pooled is not None:
        variance, allowance = optimum.pooled.left * variance, optimum.pooled.hidden * allowance
        locking = (LOCKING_LEFT * locking).clamp_min(LEAST_BIAS**2)
    allowance += locking
    if accounts := optimum.term.accounts():
        own = between_spots(optimum, variance, flow, measured, accounts)
        allowance.lerp_(own, torch.stack([account.weight for account in accounts])[:, None] ** 2)
    variance += allowance
    return (variance + gap_error(flow, measured, periodic)).sqrt()
