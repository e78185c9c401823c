"""The solver's data term: a robust frame difference, and its quadratic model near a flow."""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.shapes import axes_of, channel_mean, combine, sample_mean
from ..ops.borders import shifted, surround
from ..ops.filters import local_mean
from ..ops.intensity import BACKGROUND_WIDTH
from ..ops.resample import pool, resample
from ..solvers.gauss_newton import Quadratic
from .frames import Aligned, Level
from .gradient import TINY, scene_gradient

OUTLIER = 4.0  # squared differences count less from this multiple of the typical one on


class Texture(NamedTuple):
    """How strongly the frames answer to motion, and up to which wavenumber."""

    curvature: Tensor
    bandwidth: Tensor


def strain_response(scene: Tensor, flow: Tensor, periodic: bool) -> Tensor:
    """Σ ∂ᵢuⱼ ∂ᵢ∂ⱼ scene.

    A particle's image, like any blur, keeps its shape while warping stretches it. For a blur of
    variance s², that leaves -s² times this in the frame difference at the true flow.
    """
    centre, scene, flow = scene, surround(scene, periodic), surround(flow, periodic)
    axes = axes_of(scene)

    def slope(component_axis: int, axis: int) -> Tensor:
        component = flow.narrow(1, -1 - component_axis, 1)
        return shifted(component, (axis, 1)) - shifted(component, (axis, -1))

    total = torch.zeros_like(centre)
    for i in axes:
        bend = (shifted(scene, (i, 1)) + shifted(scene, (i, -1))).sub_(centre, alpha=2)
        total.addcmul_(slope(i, i), bend, value=1 / 2)
    for i, j in combinations(axes, 2):
        twist = shifted(scene, (i, 1), (j, 1)) + shifted(scene, (i, -1), (j, -1))
        twist.sub_(shifted(scene, (i, 1), (j, -1))).sub_(shifted(scene, (i, -1), (j, 1)))
        total.addcmul_(slope(i, j).add_(slope(j, i)), twist, value=1 / 8)
    return total


def _photometric(level: Level, scene: Tensor, aligned: Aligned) -> Tensor:
    """The frame difference, less what uneven light and rigid particles put into it."""
    difference = aligned.frame1 - aligned.frame0
    if not level.photometric:
        return difference
    # Light is evened out after warping: a high-pass filter before it would not move with a dye.
    difference = difference - local_mean(
        difference, aligned.valid, BACKGROUND_WIDTH, level.periodic
    )
    response = strain_response(scene, aligned.flow, level.periodic)
    counted = response * aligned.valid
    blur = sample_mean(counted * difference) / (sample_mean(counted * response) + 1e-6)
    return torch.addcmul(difference, blur, response, value=-1)


def linearise(
    level: Level, flow: Tensor, typical: Tensor | None = None
) -> tuple[Quadratic, Texture]:
    """The data term near `flow`, and its true mean curvature and bandwidth.

    The penalty's slope is r (1 + r²/ε²)^(-3/4), with ε set by the differences r themselves.
    The model reweights a square, so its curvature is above the true one and its steps are safe.
    `typical` keeps an earlier model's `level`, so that its resolvent serves again.
    """
    aligned = level.align(flow)
    scene, valid = torch.lerp(aligned.frame0, aligned.frame1, 0.5), aligned.valid
    difference = _photometric(level, scene, aligned)
    gradient, bandwidth = scene_gradient(scene, difference, valid, level.pixels)
    del aligned, scene
    area = sample_mean(valid) * flow.shape[1] + TINY
    if level.weights is not None:
        valid = valid * level.weights
    texture = channel_mean(gradient.square().sum(2, keepdim=True)) * valid
    error = channel_mean(difference.square()[:, :, None]) + TINY
    scale = sample_mean(error.sqrt() * texture) / (sample_mean(texture) + TINY)
    inlier = (error / (OUTLIER * scale**2 + TINY) + 1).reciprocal()
    root = inlier.sqrt()
    robust = root * root.sqrt()
    texture = texture * robust
    mean = sample_mean(texture) / area + TINY
    typical = mean.detach() if typical is None else typical
    true = 1.5 * sample_mean(texture * inlier) / area - 0.5 * mean
    weighted = gradient * (robust * valid)[:, None]
    force = resample(channel_mean(weighted * difference[:, :, None]), level.pixels, level.grid)
    # The curvature only shapes the steps, not where they end, so block means of it will do.
    with torch.no_grad():
        products = channel_mean(weighted[:, :, None] * gradient[:, :, :, None])
        curvature = pool(products.flatten(1, 2), level.pixels, level.grid)
        curvature[:, :: flow.shape[1] + 1] -= typical  # on the diagonal
    excess = partial(combine, factors=curvature.chunk(flow.shape[1], 1))
    model = Quadratic(flow, force, typical, excess)
    return model, Texture(torch.maximum(true, 0.3 * mean), bandwidth)
