"""Scatter: what one particle says of the flow, and its neighbours do not.

A light sheet has a thickness, so neighbouring particles lie at different depths and move
differently. However bright a particle is, it tells no more of the mean flow than that allows. The
scatter is read from the data's pull on the flow, over windows of about one particle.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cache import cached
from ..core.precision import LOG_NEGLIGIBLE, TINY, VANISHING
from ..core.shapes import corner, sample_mean, squared_length
from ..ops.grids.borders import taper
from ..ops.grids.flow_grid import FlowGrid
from ..ops.spectral.filters import block_mean, enlarge, gaussian_blur
from ..ops.spectral.fourier import from_fourier, to_fourier
from ..ops.spectral.wavenumbers import squared_wavenumber
from .quadratic import Quadratic, probe_axes
from .spectrum import WINDOW_EDGE, Scatter

# The Gaussian window of one particle: in radians of the images' bandwidth, but no less than this
# share of a cell, and no more than so many pixels.
PARTICLE, NARROWEST, WIDEST = 1.6, 0.6, 8.0
WIDEST_CELL = 6.0  # pixels; wider cells hold too many particles to weigh one against another
# The windows, in pixels, for the noise's level, and for the neighbours that a stray is told from.
# The second is narrower, so that the particles in a vortex's core do not all pass for strays.
NEIGHBOURHOOD, NEAR = 32.0, 16.0
BLANK = 0.02  # of the mean texture, which is added to keep ratios finite between particles
# The fit follows a particle that outweighs its neighbours, and so hides its misfit. The modes that
# do so count as this many times those below the cutoff, up to the second number. Beyond that, what
# is left over is mostly eddies finer than the particles.
FREEDOM, HIGHEST_CUTOFF = 1.2, 0.33
# A particle's scatter over the camera's noise, for one of mean texture. Of these candidates, the
# likelier ones are averaged, as if from so many particles; that keeps the fit from jumping.
RATIOS, EVIDENCE = (0.0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2), 300
# Lost particles and unresolved eddies also grow with the texture, and weights do not help against
# those. So only this share of the ratio is used. For a typical particle it is at most the second
# number, or the noise between sparse particles would outweigh them.
BELIEVED, MOST_RATIO = 0.45, 0.7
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


@cached
def _taper(grid: FlowGrid, dtype: torch.dtype, device: torch.device) -> Tensor:
    """How the fit of the frame's spectrum weighs its cells. Its mean is 1."""
    window = taper(grid.cover, WINDOW_EDGE, dtype, device, grid.periodic).square()
    return window / window.mean()


def _mean(field: Tensor, grid: FlowGrid, tapered: bool = False) -> Tensor:
    """Over the cells that lie in the frame."""
    field = field[corner(grid.cover)]
    field = field * _taper(grid, field.dtype, field.device) if tapered else field
    return sample_mean(field) + VANISHING


def _levels(misfit: Tensor, counts: Tensor, grid: FlowGrid) -> Sequence[Tensor]:
    """The typical squared `misfit` NEAR each cell and in its NEIGHBOURHOOD, and how sure that is.

    The last is 0 in a blank region. The levels are found from sizes and not from squares, so that a
    stray cannot raise them by itself.
    """
    sizes, spacing = misfit.sqrt() * counts, max(grid.torus.spacing)
    usual = BLANK * _mean(sizes, grid) / _mean(counts, grid) + TINY
    block = max(int(NEAR / 2 / spacing), 1)  # they vary slowly, so they are found on blocks
    blocks, found = block_mean(torch.cat([sizes, counts], 1), block), []
    for width in (NEAR, NEIGHBOURHOOD):
        total, count = (
            gaussian_blur(blocks, width / (block * spacing), True).clamp_min(0).chunk(2, 1)
        )
        found.append(((total + usual) / (count + BLANK)) ** 2)
    known = count / (count + BLANK)
    return enlarge(torch.cat([*found, known], 1), block, grid.torus.shape).split(1, 1)


class _Particles(NamedTuple):
    """A model round each cell, over the window of one particle and against its mean curvature."""

    texture: Tensor  # the curvature
    roundness: Tensor  # 1 for a particle; 0 for an edge or a line of glare, which do not scatter
    pull: Tensor  # the squared gradient
    modes: Tensor | float  # of the fitted flow, within one window

    def leverage(self, weights: Tensor | float) -> Tensor:
        """How much larger a particle's misfit would be, had the flow been fitted without it."""
        return 1 + (self.texture * weights * self.roundness - 1).clamp_min(0) * self.modes


def _weights(particles: _Particles, misfit: Tensor, counts: Tensor, grid: FlowGrid) -> Tensor:
    """1 / (1 + scatter over camera noise), so that no particle counts for more than it can tell."""
    texture = particles.texture
    ratio = _scatter_ratio(
        *(x[corner(grid.cover)][..., ::2, ::2] for x in (misfit, texture, counts))
    )
    typical = (_mean(texture * texture.log(), grid) / _mean(texture, grid)).exp()
    ratio = (BELIEVED * ratio.view_as(typical)).minimum(MOST_RATIO / typical)
    return 1 / (1 + ratio * texture * particles.roundness)


def _remaining(
    particles: _Particles, weights: Tensor, level: Tensor, known: Tensor, grid: FlowGrid
) -> Scatter:
    """The noise that the `weights` leave, given its `level` as far as that is `known`."""
    central, own = partial(_mean, grid=grid, tapered=True), particles.leverage(weights)
    texture, level = particles.texture * weights, level / _mean(level, grid)
    spread = particles.pull * weights.square() * own
    noise = (level * (central(texture) / central(level * texture))) ** known
    unfitted = _mean(texture / own, grid) / _mean(texture, grid)
    return Scatter(weights, spread / central(spread), noise, unfitted)


def fit_scatter(model: Quadratic, grid: FlowGrid, cutoff: Tensor | None) -> Scatter | None:
    """For the `model` of a plane frame difference, and None for any other.

    `cutoff` is that of the prior under which the model's flow was found, if it was fitted to it.
    """
    mean, spacing = model.mean_curvature, max(grid.torus.spacing)
    if (
        model.misfit is None
        or model.bandwidth is None
        or len(grid.size) != 2
        or spacing > WIDEST_CELL
    ):
        return None
    width = (PARTICLE / model.bandwidth.view_as(mean)).clamp(NARROWEST * spacing, WIDEST)
    k2 = squared_wavenumber(grid.torus, mean.dtype, mean.device)
    window = (-(width**2) / 2 * k2).clamp_min_(LOG_NEGLIGIBLE).exp_()

    def blur(fields: Tensor) -> Tensor:
        return from_fourier(to_fourier(fields).mul_(window), grid.torus.shape)

    (_, first), (_, second) = probe_axes(model)
    cells = torch.cat([first[:, :1] + mean, second[:, 1:] + mean, first[:, 1:], model.gradient], 1)
    curvature = cells.div_(mean)[:, :2].mean(1, keepdim=True)
    xx, yy, xy, pull = blur(cells).split([1, 1, 1, 2], 1)
    texture = ((xx + yy) / 2).clamp_min(0) + BLANK
    particles = _Particles(
        texture,
        (((xx * yy - xy * xy).clamp_min(0).sqrt() + BLANK) / texture).square(),
        squared_length(pull, 1),
        0 if cutoff is None else FREEDOM * (width * cutoff.clamp_max(HIGHEST_CUTOFF)) ** 2 / 2,
    )
    del first, second, cells, xx, yy, xy, pull
    misfit, counts = particles.pull / texture * particles.leverage(1), texture.clamp_max(1).square()
    weights = _weights(particles, misfit, counts, grid)
    near, level, known = _levels(misfit := misfit * weights, counts, grid)
    strays = (1 + (misfit / (STRAY * near)) ** 2).clamp_max(1 / LEAST_WEIGHT)
    weights /= blur(strays).clamp_min(1)
    before, after = (_mean(x, grid).clamp_min(TINY) for x in (curvature, weights * curvature))
    return _remaining(particles, weights * (before / after), level, known, grid)
