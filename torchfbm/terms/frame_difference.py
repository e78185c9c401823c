"""The solver's own data term: the form of `dfd` that is robust, and quick to linearise.

Its penalty ρ has the derivative r (1 + r²/ε²)^(-3/4), with ε set by the differences r themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.checks import as_pixel_weights, check_choice
from ..core.precision import TINY, as_common_float, full_precision
from ..core.shapes import channel_mean, sample_mean
from ..core.tracing import overwrite
from ..images.checks import check_flow_of, without_masked
from ..images.contrast import BACKGROUND_WIDTH
from ..images.frames import Frames, Level
from ..images.scene_gradient import SceneModes, scene_gradient
from ..ops.grids.borders import pad_to
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.interpolation.resample import pool, resample_locally
from ..ops.interpolation.warp import REFERENCES
from ..ops.spectral.filters import local_mean
from ..solvers.quadratic import LEAST_RESPONSE, Quadratic, pointwise_excess
from ..solvers.term import Term
from .binding import Binding
from .dfd import mean_over_overlap
from .on_frames import OnFrames
from .rigid_particles import WIDEST, remove_strain

UNRELATED = 1.0  # half the squared difference of two unrelated frames of unit contrast


@dataclass(frozen=True, kw_only=True)
class FrameDifference(Term):
    r"""The default data term: a robust penalty on the difference between the aligned frames.

    The frames are first divided by their local contrast. For their difference r after warping, the
    term is the mean over the pixels of

    .. math:: \rho(r) = 2 \varepsilon^2 \left( (1 + r^2 / \varepsilon^2)^{1/4} - 1 \right)

    That is r² / 2 for a small difference, and far less for a particle that has left the light. Pass
    it as the `data` of `estimate` or `nn.MAPFlow`, or call it as a loss.

    Args:
        photometric: whether to remove what uneven light and rigid particles put into the
            difference.
        outlier: ε² as a multiple of the typical r². A smaller one resists lost particles better,
            and wastes more good data. With `math.inf` the penalty is r² / 2.
        whiten: whether wavenumbers count less at which the difference is noisier than at the rest.
        reference: where the flow's vectors sit: at the `"midpoint"` of their paths, or in the
            `"first"` frame. If None, that is left to the caller.

    Example:
        >>> import torchfbm
        >>> frame0, frame1, truth = torchfbm.data.random_pair((64, 64))
        >>> cost = torchfbm.terms.FrameDifference()
        >>> bool(cost(frame0, frame1, truth) < cost(frame0, frame1, 0 * truth))
        True
    """

    photometric: bool = True
    outlier: float = 4.0
    whiten: bool = True
    reference: str | None = field(default=None, repr=False)

    informs = exact = True

    def __post_init__(self) -> None:
        check_choice(self.photometric, (True, False), "photometric")
        check_choice(self.whiten, (True, False), "whiten")
        check_choice(self.reference, (None, *REFERENCES), "reference")
        if not self.outlier > 0:
            raise ValueError(f"outlier must be above 0, got {self.outlier}")

    @full_precision
    def forward(
        self,
        frame0: Tensor,
        frame1: Tensor,
        flow: Tensor,
        *,
        mask: Tensor | None = None,
        reference: str | None = None,
        periodic: bool = False,
    ) -> Tensor:
        """The cost of a flow.

        Args:
            frame0, frame1: `(B, C, *size)` each, at least 16 pixels a side.
            flow: `(B, d, *size)`, in pixels.
            mask: `(*size)` or `(B, *size)`; True on the pixels that count, or their weights.
            reference: one to use in place of the term's own. Without either it is `"midpoint"`.
            periodic: whether the frames wrap round.

        Returns:
            One number, the mean over the pixels and the batch. Pixels that leave the frame count as
            they do in `nn.DFDLoss`.
        """
        check_flow_of(frame0, flow)
        if not len(flow):
            return flow.sum()
        frame0, frame1, flow = as_common_float(frame0, frame1, flow)
        frame0, frame1, usable = without_masked(frame0, frame1, mask)
        weights = None if mask is None else as_pixel_weights(mask, frame0)
        layout: dict[str, Any] = {"reference": reference or self.reference or "midpoint"}
        frames = Frames(frame0, frame1, **layout, periodic=periodic, mask=usable, weights=weights)
        grid = frames.grid(1)
        bound = self.bind(Binding(frames, grid))
        bound.widest = WIDEST
        costs, counted = bound.costs(pad_to(flow, grid.torus.shape))
        wanted = torch.ones_like(counted) if weights is None else weights
        unrelated = partial(flow.new_full, (), UNRELATED)
        return (
            mean_over_overlap(costs, counted, wanted, flow, unrelated)
            * sample_mean(wanted).flatten()
        ).mean()

    def bind(self, binding: Binding) -> "BoundDifference":
        return BoundDifference(self, binding.frames, binding.grid, binding.level(self.photometric))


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


def _mean(products: Tensor) -> Tensor:
    """Over the channels, whose axis is kept."""
    return channel_mean(products)[:, None]


class BoundDifference(OnFrames):
    """The term with these `options`, on the level of the frames' pyramid that `level` gives."""

    widest: float | None = None  # the limit of `remove_strain`, which only a network needs

    def __init__(
        self, options: FrameDifference, frames: Frames, grid: FlowGrid, level: Callable[[], Level]
    ) -> None:
        self.options, self.frames, self.grid, self.level = options, frames, grid, level

    def _compare(self, level: Level, flow: Tensor) -> tuple[SceneModes, Tensor, Tensor]:
        """The mean of the aligned frames, their difference, and where both are valid.

        Here and below, fields of the frames' size are reused or freed as soon as they can be.
        """
        (first, second, valid, flow), periodic = level.align(flow), self.grid.periodic
        difference = overwrite(second).sub_(first)
        scene = overwrite(first).add_(difference, alpha=0.5)
        if self.options.photometric:
            # Light is evened out after warping: a filter before it would not move with a dye.
            light = local_mean(difference, valid, BACKGROUND_WIDTH, periodic)
            difference = overwrite(difference).sub_(light)
            del light
            difference = remove_strain(difference, scene, flow, valid, periodic, self.widest)
        del first, second, flow
        return SceneModes.of(scene, level), difference, valid

    def _residual(self, level: Level, flow: Tensor) -> _Residual:
        scene, difference, weights = self._compare(level, flow)
        gradient, bandwidth, difference = scene_gradient(
            scene, difference, weights, self.options.whiten
        )
        del scene
        area = sample_mean(weights) * flow.shape[1] + TINY
        if level.weights is not None:
            weights = weights * level.weights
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

    def costs(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty at each pixel, and its weight."""
        r = self._residual(self.level(), point)
        return 2 * r.threshold * ((r.squared / r.threshold).log1p() / 4).expm1(), r.weights

    def forward(self, point: Tensor) -> Tensor:
        return torch.mul(*self.costs(point)).mean()

    def _normal_equations(
        self, cells: Torus, gradient: list[Tensor], difference: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """On the flow's cells: the force, (B, d, ...), and the curvature, (B, d · d, ...)."""
        torus, axes = self.grid.torus, range(len(gradient))
        force, blocks = [], {}
        for i in axes:
            weighted = gradient[i] * weights
            force.append(resample_locally(_mean(weighted * difference), cells, torus))
            # The curvature only shapes the steps, not where they end, so block means of it will do.
            with torch.no_grad():
                for j in axes[i:]:
                    blocks[i, j] = blocks[j, i] = pool(_mean(weighted * gradient[j]), cells, torus)
        return torch.cat(force, 1), torch.cat([blocks[i, j] for i in axes for j in axes], 1)

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        """By iteratively reweighted least squares, whose curvature is above the true one.

        To the model, ε is a constant.
        """
        level = self.level()
        difference, squared, weights, gradient, texture, *numbers = self._residual(level, point)
        area, bandwidth, typical, threshold = numbers
        inlier = overwrite(squared).div_(threshold).add_(1).reciprocal_()
        robust = inlier.sqrt()
        robust = overwrite(robust.sqrt()).mul_(robust)  # ρ'(r) / r
        with torch.no_grad():
            texture = overwrite(texture).mul_(robust)
            mean = sample_mean(texture) / area + TINY
            response = 1.5 * sample_mean(texture.mul_(inlier)) / area - 0.5 * mean  # from ρ''(r)
            response = torch.maximum(response, LEAST_RESPONSE * mean)
            misfit = typical / mean.sqrt()
        weights = overwrite(robust).mul_(weights)
        del squared, inlier, texture
        force, curvature = self._normal_equations(level.cells, gradient, difference, weights)
        mean_curvature = mean if mean_curvature is None else mean_curvature
        return Quadratic(
            point,
            force,
            mean_curvature,
            pointwise_excess(curvature, mean_curvature),
            misfit=misfit,
            response=response,
            bandwidth=bandwidth,
        )
