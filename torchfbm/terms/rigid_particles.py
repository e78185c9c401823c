"""What particles, which move without stretching, leave in a frame difference."""

from functools import partial
from itertools import combinations

import torch
from torch import Tensor

from ..core.shapes import axes_of, sample_mean
from ..core.strips import by_rows
from ..ops.grids.borders import shifted, surround
from ..ops.grids.domain import Borders

RIDGE = 1e-6  # holds the fitted multiple at zero for a flow with next to no strain
# Pixels². The largest multiple that a network may claim: that of spots about 8 px wide. With no
# limit it learns faint ripples whose strain, hugely magnified, imitates the frame difference.
WIDEST = 4.0


def strain_response(scene: Tensor, flow: Tensor, periodic: Borders) -> Tensor:
    """Σ ∂ᵢuⱼ ∂ᵢ∂ⱼ scene.

    A particle's image, like any blur, keeps its shape while warping stretches it. For a blur of
    variance s², that leaves -s² times this in the frame difference at the true flow.
    """
    centre, scene, flow = scene, surround(scene, periodic), surround(flow, periodic)
    axes = axes_of(scene)

    def derivative(component_axis: int, axis: int) -> Tensor:
        component = flow.narrow(1, -1 - component_axis, 1)
        return shifted(component, (axis, 1)) - shifted(component, (axis, -1))

    total = torch.zeros_like(centre)
    for i in axes:
        bend = (shifted(scene, (i, 1)) + shifted(scene, (i, -1))).sub_(centre, alpha=2)
        total.addcmul_(derivative(i, i), bend, value=1 / 2)
    for i, j in combinations(axes, 2):
        twist = shifted(scene, (i, 1), (j, 1)) + shifted(scene, (i, -1), (j, -1))
        twist.sub_(shifted(scene, (i, 1), (j, -1))).sub_(shifted(scene, (i, -1), (j, 1)))
        total.addcmul_(derivative(i, j).add_(derivative(j, i)), twist, value=1 / 8)
    return total


def remove_strain(
    difference: Tensor,
    scene: Tensor,
    flow: Tensor,
    valid: Tensor,
    periodic: Borders,
    most: float | None = None,
) -> Tensor:
    """`difference`, less the multiple of `strain_response` that fits it best: none, for a dye.

    `most` limits the spots' variance that this multiple stands for.
    """
    respond = partial(strain_response, periodic=periodic)
    response = respond(scene, flow) if periodic else by_rows(respond, [scene, flow], margin=1)
    counted = response * valid
    variance = sample_mean(counted * difference) / (sample_mean(counted * response) + RIDGE)
    variance = variance if most is None else variance.clamp(-most, 0.0)
    del counted
    return torch.addcmul(difference, variance, response, value=-1)
