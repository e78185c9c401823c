"""Scatter: what one particle says of the flow, and its neighbours do not.

A light sheet has a thickness, so neighbouring particles lie at different depths and move
differently. However bright a particle is, it tells no more of the mean flow than that allows. The
scatter is read from the data's pull on the flow, over windows of about one particle.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.precision import LOG_NEGLIGIBLE, TINY, VANISHING
from ..core.shapes import corner, sample_mean, squared_length
from ..ops.grids.borders import taper
from ..ops.grids.flow_grid import FlowGrid
from ..ops.spectral.fourier import from_fourier, to_fourier
from ..ops.spectral.wavenumbers import squared_wavenumber
from .quadratic import Quadratic, probe_axes
from .spectrum import WINDOW_EDGE, Scatter

# The Gaussian window of one particle: in radians of the images' bandwidth, but no less than this
# share of a cell, and no more than so many pixels.
PARTICLE, NARROWEST, WIDEST = 1.5, 0.6, 8.0
NEIGHBOURHOOD = 24.0  # pixels; the window over which the noise's level is found
BLANK = 0.02  # of the mean texture, which is added to keep ratios finite between particles
# The fit follows a particle that outweighs its neighbours, and so hides its misfit. The modes that
# do so count as this many times those below the cutoff, which is taken to be at most the second.
FREEDOM, HIGHEST_CUTOFF = 1.6, 1.2
# A particle's scatter over the camera's noise, for one of mean texture. Of these candidates, the
# likelier ones are averaged, as if from so many particles; that keeps the fit from jumping.
RATIOS, EVIDENCE = (0.0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2), 300
# Lost particles and unresolved eddies also grow with the texture, and weights do not help against
# those. So only this share of the ratio is used, and no more than the second number.
BELIEVED, MOST_RATIO = 0.5, 0.7
STRAY, LEAST_WEIGHT = 15.0, 0.02  # times the local noise, at which a particle's weight is halved


def weighted(model: Quadratic, weights: Tensor) -> Quadratic:
    """A `model` whose curvature is a matrix in each cell, times `weights` that keep its mean."""
    rest = (weights - 1) * model.mean_curvature
    return replace(
        model,
        gradient=weights * model.gradient,
        excess=lambda step: model.excess(step).mul_(weights).addcmul_(rest, step),
    )


def _scatter_ratio(misfit: Tensor, texture: Tensor, counts: Tensor) -> Tensor:
    """The r for which the squared `misfit` grows as 1 + r · `texture`, by Laplace's likelihood."""
    misfit, texture, counts = (x.flatten(1)[:, None] for x in (misfit, texture, counts))
    ratios, counts = misfit.new_tensor(RATIOS)[:, None], counts / counts.sum(2, keepdim=True)
    growth = 1 + ratios * texture
    cost = ((misfit / growth).sqrt_() @ counts.mT + TINY).log() + growth.log_() @ counts.mT / 2
    return ((-EVIDENCE * cost).softmax(1) * ratios).sum(1)


def fit_scatter(model: Quadratic, grid: FlowGrid, cutoff: Tensor | None) -> Scatter | None:
    """For the `model` of a plane frame difference, and None for any other.

    `cutoff` is that of the prior under which the model's flow was found, if it was fitted to it.
    """
    if model.misfit is None or model.bandwidth is None or len(grid.size) != 2:
        return None
    torus, mean, frame = grid.torus, model.mean_curvature, corner(grid.cover)
    k2 = squared_wavenumber(torus, mean.dtype, mean.device)

    def window(width: Tensor | float) -> Tensor:
        return (-(width**2) / 2 * k2).clamp_min_(LOG_NEGLIGIBLE).exp_()

    def blur(symbol: Tensor, *fields: Tensor) -> Tensor:
        return from_fourier(to_fourier(torch.cat(fields, 1)) * symbol, torus.shape)

    def average(field: Tensor) -> Tensor:
        return sample_mean(field[frame]) + VANISHING

    width = (PARTICLE / model.bandwidth.view_as(mean)).clamp(NARROWEST * max(torus.spacing), WIDEST)
    diagonal = [column[:, i, None] for i, (_, column) in enumerate(probe_axes(model))]
    given = 1 + sum(diagonal) / (len(diagonal) * mean)
    both = blur(particle := window(width), given, model.gradient / mean)
    texture, pull = both[:, :1].clamp_min(0) + BLANK, squared_length(both[:, 1:], 1)
    modes = 0 if cutoff is None else FREEDOM * (width * cutoff.clamp_max(HIGHEST_CUTOFF)) ** 2 / 2

    def leverage(texture: Tensor) -> Tensor:
        """How much larger a particle's misfit would be, had the flow been fitted without it."""
        return 1 + (texture - 1).clamp_min(0) * modes

    misfit, counts = pull / texture * leverage(texture), texture.clamp_max(1).square()
    ratio = _scatter_ratio(misfit[frame], texture[frame], counts[frame]).view_as(mean)
    weights = 1 / (1 + (BELIEVED * ratio).clamp_max(MOST_RATIO) * texture)
    # The level is a mean of sizes and not of squares, so that a stray cannot raise it by itself.
    sizes = (misfit := misfit * weights).sqrt() * counts
    total, count = blur(window(NEIGHBOURHOOD), sizes, counts).clamp_min(0).chunk(2, 1)
    level = ((total + BLANK * average(sizes) / average(counts) + TINY) / (count + BLANK)) ** 2
    doubt = (1 + (misfit / (STRAY * level)) ** 2).clamp_max(1 / LEAST_WEIGHT)
    weights = weights / blur(particle, doubt).clamp_min(1)
    weights = weights * (average(given).clamp_min(TINY) / average(weights * given).clamp_min(TINY))

    # The frame's noise is fitted to a tapered spectrum, so its shares are tapered likewise.
    tapered = taper(grid.cover, WINDOW_EDGE, mean.dtype, mean.device, grid.periodic).square()

    def central(field: Tensor) -> Tensor:
        return sample_mean(field[frame] * tapered) / tapered.mean() + VANISHING

    texture = texture * weights
    spread, level = pull * weights.square() * (own := leverage(texture)), level / average(level)
    noise = level * (central(texture) / central(level * texture))
    return Scatter(
        weights, spread / central(spread), noise, average(texture / own) / average(texture)
    )
