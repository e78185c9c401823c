"""The solver's own data term: the form of `dfd` that is robust, and quick to linearise.

Its penalty ρ has the derivative r (1 + r²/ε²)^(-3/4), with ε set by the differences r themselves.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.checks import check_choice
from ..core.shapes import channel_mean, sample_mean, squared_length
from ..ops.filters import local_mean
from ..ops.flow_grid import FlowGrid
from ..ops.intensity import BACKGROUND_WIDTH
from ..ops.resample import pool, resample
from ..ops.warp import Aligned
from .base import LEAST_RESPONSE, DataModel, DataTerm, LevelTerm, pointwise_excess
from .frames import Frames, Level
from .rigid_particles import remove_strain
from .scene_gradient import TINY, scene_gradient


@dataclass(frozen=True, kw_only=True)
class FrameDifference(DataTerm):
    """The mean of a robust penalty on the displaced frame difference, at unit local contrast.

    Args:
        photometric: whether to remove what uneven light and rigid particles put into the
            difference.
        outlier: the multiple of the typical squared difference from which one counts less. A
            smaller one resists lost particles better, and wastes more good data. With `math.inf`
            the penalty is r² / 2.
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
    gradient: Tensor  # of the scene
    texture: Tensor  # its weighted square
    area: Tensor  # the share of the pixels that count, times d
    bandwidth: Tensor
    threshold: Tensor  # ε²


@dataclass
class _OnLevel(LevelTerm):
    options: FrameDifference
    level: Level

    def _difference(self, scene: Tensor, aligned: Aligned) -> Tensor:
        difference, periodic = aligned.frame1 - aligned.frame0, self.level.grid.periodic
        if not self.options.photometric:
            return difference
        # Light is evened out after warping: a high-pass filter before it would not move with a dye.
        difference = difference - local_mean(difference, aligned.valid, BACKGROUND_WIDTH, periodic)
        return remove_strain(difference, scene, aligned, periodic)

    def _residual(self, flow: Tensor) -> _Residual:
        aligned = self.level.align(flow)
        scene, weights = torch.lerp(aligned.frame0, aligned.frame1, 0.5), aligned.valid
        difference = self._difference(scene, aligned)
        gradient, bandwidth, difference = scene_gradient(
            scene, difference, weights, self.level.cells, self.options.whiten
        )
        del aligned, scene
        area = sample_mean(weights) * flow.shape[1] + TINY
        if self.level.weights is not None:
            weights = weights * self.level.weights
        texture = channel_mean(squared_length(gradient, 2)) * weights
        squared = channel_mean(difference.square()[:, :, None]) + TINY
        # Blank pixels match under any flow, so the typical difference is taken on the texture.
        typical = sample_mean(squared.sqrt() * texture) / (sample_mean(texture) + TINY)
        threshold = min(self.options.outlier, 1 / TINY) * typical**2 + TINY
        return _Residual(
            difference, squared, weights, gradient, texture, area, bandwidth, threshold
        )

    def value(self, point: Tensor) -> Tensor:
        """To autograd ε is a constant, as it is to the model."""
        r = self._residual(point)
        threshold = r.threshold.detach()
        penalty = 2 * threshold * ((r.squared / threshold).log1p() / 4).expm1()
        return (penalty * r.weights).mean()

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> DataModel:
        """By iteratively reweighted least squares, whose curvature is above the true one."""
        r, cells, torus = self._residual(point), self.level.cells, self.level.grid.torus
        inlier = (r.squared / r.threshold + 1).reciprocal()
        root = inlier.sqrt()
        robust = root * root.sqrt()  # ρ'(r) / r
        texture = r.texture * robust
        mean = sample_mean(texture) / r.area + TINY
        mean_curvature = mean.detach() if mean_curvature is None else mean_curvature
        response = 1.5 * sample_mean(texture * inlier) / r.area - 0.5 * mean  # from ρ''(r)
        weighted = r.gradient * (robust * r.weights)[:, None]
        force = resample(channel_mean(weighted * r.difference[:, :, None]), cells, torus)
        # The curvature only shapes the steps, not where they end, so block means of it will do.
        with torch.no_grad():
            products = channel_mean(weighted[:, :, None] * r.gradient[:, :, :, None])
            excess = pointwise_excess(pool(products.flatten(1, 2), cells, torus), mean_curvature)
        response = torch.maximum(response, LEAST_RESPONSE * mean)
        return DataModel(
            point, force, mean_curvature, excess, response=response, bandwidth=r.bandwidth
        )
