"""Uniform rotation, shear and strain, set free of the prior.

On a torus such a flow has to snap back across the padding, which a smooth prior resists, and the
flow near the borders pays. So the prior's covariance gains a few sawtooth fields of its own.
"""

import torch
from torch import Tensor

from ..core.strips import is_large
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.linear_flows import linear_flows
from ..solvers.cg import Operator

RIDGE = 3e-3  # the little precision that the trends keep, for frames with no texture


def _trends(grid: FlowGrid, like: Tensor) -> Tensor:
    """A basis of the fields `like` this one that are linear in the frame, (n, components, ...)."""
    teeth, components = grid.coordinates(like), like.shape[1]
    slopes = linear_flows(len(teeth), components)
    trends = like.new_zeros(len(slopes), components, *grid.torus.shape)
    for trend, entries in zip(trends, slopes, strict=True):
        for component, axis, sign in entries:
            trend[component] = sign * teeth[axis]
    return trends


def _images(operator: Operator, trends: Tensor, batch: int) -> Tensor:
    """The `operator` of each sample on each trend, (B, n, components, ...)."""
    if batch == 1 and not is_large(trends):  # the trends can then stand in for a batch
        return operator(trends)[None]
    return torch.stack([operator(trend[None]) for trend in trends], 1)


def _with_low_rank(
    operator: Operator, sign: int, images: Tensor, trends: Tensor, scale: Tensor | float
) -> Operator:
    """operator ± V (scale · Vᵀ T + ridge)⁻¹ Vᵀ, for the trends T and their `images` V."""
    rows = images.flatten(2)
    ridge = RIDGE * torch.eye(len(trends), dtype=trends.dtype, device=trends.device)
    inverse = torch.linalg.inv_ex(scale * (rows @ trends.flatten(1).T) + ridge).inverse

    def apply(flow: Tensor) -> Tensor:
        amounts, result = (inverse @ (rows @ flow.flatten(1)[..., None])).mT, operator(flow)
        whole = rows.expand(len(result), -1, -1)
        return result.flatten(1)[:, None].baddbmm(amounts, whole, alpha=sign).view_as(result)

    return apply


def resolvent_with_trends(
    resolvent: Operator, curvature: Tensor, grid: FlowGrid, like: Tensor
) -> Operator:
    """The resolvent (R + curvature · I)⁻¹ once the trends are set free (Woodbury)."""
    trends = _trends(grid, like)
    resisted = _images(
        lambda trend: trend - curvature * resolvent(trend), trends, curvature.numel()
    )
    return _with_low_rank(resolvent, 1, resisted, trends, curvature.reshape(-1, 1, 1))


def hessian_with_trends(hessian: Operator, grid: FlowGrid, like: Tensor) -> Operator:
    """The precision R of the same prior."""
    trends = _trends(grid, like)
    return _with_low_rank(hessian, -1, _images(hessian, trends, len(like)), trends, 1.0)
