"""The solver's own data term: the form of `dfd` that is robust, and quick to linearise.

Its penalty ρ has the derivative r (1 + r²/ε²)^(-3/4), with ε set by the differences r themselves.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.checks import check_choice
from ..core.shapes import channel_mean, sample_mean
from ..core.tracing import overwrite
from ..images.contrast import BACKGROUND_WIDTH
from ..images.frames import Frames, Level, is_small
from ..images.scene_gradient import TINY, SceneModes, scene_gradient
from ..ops.grids.flow_grid import FlowGrid
from ..ops.interpolation.resample import pool, resample_locally
from ..ops.spectral.filters import local_mean
from .base import LEAST_RESPONSE, DataModel, DataTerm, LevelTerm, pointwise_excess
from .rigid_particles import remove_strain

# The most that steps are lengthened by. Fine scales, which the prior rules, overshoot by as much.
RELAXATION = 1.25
MISFIT = 0.3  # a step that explains this share of the difference is lengthened half as much


@dataclass(frozen=True, kw_only=True)
class FrameDifference(DataTerm):
    r"""The default data term: a robust penalty on the difference between the aligned frames.

    The frames are first divided by their local contrast. For their difference r after warping, the
    term is the mean over the pixels of

    .. math:: \rho(r) = 2 \varepsilon^2 \left( (1 + r^2 / \varepsilon^2)^{1/4} - 1 \right)

    That is r² / 2 for a small difference, and far less for a particle that has left the light. Pass
    it as the `data` of `estimate` or `nn.MAPFlow`.

    Args:
        photometric: whether to remove what uneven light and rigid particles put into the
            difference.
        outlier: ε² as a multiple of the typical r². A smaller one resists lost particles better,
            and wastes more good data. With `math.inf` the penalty is r² / 2.
        whiten: whether wavenumbers count less at which the difference is noisier than at the rest.
    """

    photometric: bool = True
    outlier: float = 4.0
    whiten: bool = True

    def __post_init__(self) -> None:
        check_choice(self.photometric, (True, False), "photometric")
        check_choice(self.whiten, (True, False), "whiten")
        if not self.outlier > 0:
            raise ValueError(f"outlier must be above 0, got {self.outlier}")

    def on(self, frames: Frames, grid: FlowGrid, oversampling: int) -> LevelTerm:
        return self.on_level(Level(frames, 1, grid, oversampling, with_background=self.photometric))

    def on_level(self, level: Level) -> LevelTerm:
        """The term for frames at any resolution."""
        return _OnLevel(self, level)


class _Residual(NamedTuple):
    difference: Tensor
    squared: Tensor  # its mean square over the channels
    weights: Tensor
    gradient: list[Tensor]  # of the scene, along x, y and z
    texture: Tensor  # its weighted square
    area: Tensor  # the share of the pixels that count, times d
    bandwidth: Tensor
    typical: Tensor  # the size of the difference
    threshold: Tensor  # ε²


def _relaxation(overstated: Tensor, scatter: Tensor, length: Tensor) -> Tensor:
    """Reweighting slows a step only if the difference is mostly noise, which that step leaves.

    `scatter` is the move, in pixels, that would make the typical difference.
    """
    noise_share = 1 / (1 + (length / (MISFIT * scatter + TINY)) ** 2)
    return 1 + noise_share * (overstated - 1)


def _mean(products: Tensor) -> Tensor:
    """Over the channels, whose axis is kept."""
    return channel_mean(products)[:, None]


@dataclass
class _OnLevel(LevelTerm):
    options: FrameDifference
    level: Level

    def _compare(self, flow: Tensor) -> tuple[SceneModes, Tensor, Tensor]:
        """The mean of the aligned frames, their difference, and where both are valid.

        Here and below, fields of the frames' size are reused or freed as soon as they can be.
        """
        (first, second, valid, flow), periodic = self.level.align(flow), self.level.grid.periodic
        difference = overwrite(second).sub_(first)
        scene = overwrite(first).add_(difference, alpha=0.5)
        if self.options.photometric:
            # Light is evened out after warping: a filter before it would not move with a dye.
            light = local_mean(difference, valid, BACKGROUND_WIDTH, periodic)
            difference = overwrite(difference).sub_(light)
            del light
            difference = remove_strain(difference, scene, flow, valid, periodic)
        del first, second, flow
        return SceneModes.of(scene, self.level.cells), difference, valid

    def _residual(self, flow: Tensor) -> _Residual:
        scene, difference, weights = self._compare(flow)
        gradient, bandwidth, difference = scene_gradient(
            scene, difference, weights, self.options.whiten
        )
        del scene
        area = sample_mean(weights) * flow.shape[1] + TINY
        if self.level.weights is not None:
            weights = weights * self.level.weights
        texture = gradient[0].square()
        for slope in gradient[1:]:
            texture.addcmul_(slope, slope)
        texture, squared = _mean(texture).mul_(weights), _mean(difference.square()).add_(TINY)
        # Blank pixels match under any flow, so the typical difference is taken on the texture.
        typical = sample_mean(overwrite(squared.sqrt()).mul_(texture))
        typical = typical / (sample_mean(texture) + TINY)
        threshold = min(self.options.outlier, 1 / TINY) * typical**2 + TINY
        return _Residual(
            difference, squared, weights, gradient, texture, area, bandwidth, typical, threshold
        )

    def value(self, point: Tensor) -> Tensor:
        """To autograd ε is a constant, as it is to the model."""
        r = self._residual(point)
        threshold = r.threshold.detach()
        penalty = 2 * threshold * ((r.squared / threshold).log1p() / 4).expm1()
        return (penalty * r.weights).mean()

    def _normal_equations(
        self, gradient: list[Tensor], difference: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """On the flow's cells: the force, (B, d, ...), and the curvature, (B, d · d, ...)."""
        cells, torus, axes = self.level.cells, self.level.grid.torus, range(len(gradient))
        force, blocks = [], {}
        for i in axes:
            weighted = gradient[i] * weights
            force.append(resample_locally(_mean(weighted * difference), cells, torus))
            # The curvature only shapes the steps, not where they end, so block means of it will do.
            with torch.no_grad():
                for j in axes[i:]:
                    blocks[i, j] = blocks[j, i] = pool(_mean(weighted * gradient[j]), cells, torus)
        return torch.cat(force, 1), torch.cat([blocks[i, j] for i in axes for j in axes], 1)

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> DataModel:
        """By iteratively reweighted least squares, whose curvature is above the true one."""
        difference, squared, weights, gradient, texture, *numbers = self._residual(point)
        area, bandwidth, typical, threshold = numbers
        inlier = overwrite(squared).div_(threshold).add_(1).reciprocal_()
        robust = inlier.sqrt()
        robust = overwrite(robust.sqrt()).mul_(robust)  # ρ'(r) / r
        with torch.no_grad():
            texture = overwrite(texture).mul_(robust)
            mean = sample_mean(texture) / area + TINY
            response = 1.5 * sample_mean(texture.mul_(inlier)) / area - 0.5 * mean  # from ρ''(r)
            response = torch.maximum(response, LEAST_RESPONSE * mean)
            most = 1 if is_small(self.level.grid.size) else RELAXATION
            overstated = (mean / response).clamp_max(most)
            relaxation = partial(_relaxation, overstated, typical / mean.sqrt())
        weights = overwrite(robust).mul_(weights)
        del squared, inlier, texture
        force, curvature = self._normal_equations(gradient, difference, weights)
        mean_curvature = mean if mean_curvature is None else mean_curvature
        return DataModel(
            point,
            force,
            mean_curvature,
            pointwise_excess(curvature, mean_curvature),
            relaxation=relaxation,
            response=response,
            bandwidth=bandwidth,
        )
