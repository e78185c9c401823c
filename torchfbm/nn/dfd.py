"""Warping, and the data term built on it."""

from torch import Tensor

from ..core.checks import (
    as_pixel_weights,
    check_choice,
    check_field,
    check_flow,
    check_positive,
    check_same_shape,
)
from ..core.precision import keeps_type
from ..ops.domain import Periodic
from ..ops.warp import share_before, warp
from ..terms.dfd import hide_gaps, squared_difference
from .base import Layer, Loss

MODES = ("cubic", "bilinear")


def _check_match(image: Tensor, flow: Tensor, name: str) -> None:
    check_field(image, name)
    check_flow(flow)
    if image.shape[0] != flow.shape[0] or image.shape[2:] != flow.shape[2:]:
        raise ValueError(
            f"flow must have the batch and size of {name}, got {tuple(flow.shape)} for "
            f"{tuple(image.shape)}; resize the flow, and scale its values to match"
        )


class Warp(Layer):
    """image(x + flow(x)), for an image (B, C, *size) and a flow (B, d, *size) in pixels.

    `mode` is "cubic" (B-splines) or "bilinear". `periodic` is one flag, or one per axis as x, y, z;
    past other borders the edge values continue.
    """

    def __init__(self, mode: str = "cubic", periodic: Periodic = False) -> None:
        super().__init__()
        check_choice(mode, MODES, "mode")
        self.mode = mode
        self._place(periodic)

    @keeps_type
    def forward(self, image: Tensor, flow: Tensor) -> Tensor:
        _check_match(image, flow, "image")
        return warp(image, flow, self.mode, self._domain(flow))


class DFDLoss(Loss):
    """The mean of ρ(r), for the displaced frame difference r = frame1(x + u) - frame0(x).

    `penalty` is "quadratic", ρ = r² / 2, or "charbonnier", ρ = √(r² + epsilon²) - epsilon. With
    `reference="midpoint"`, r = frame1(x + u/2) - frame0(x - u/2). The mean runs over channels and
    over the pixels that stay in the frame, weighted by `mask`: 1 or True where a pixel counts.

    Particles keep their shape where warping would stretch them. With `rigid`, r loses the part
    that this explains, as in `estimate`; on a dye that is next to nothing.
    """

    rigid = False  # for a layer that release 0.1.0 pickled

    def __init__(
        self,
        penalty: str = "quadratic",
        *,
        epsilon: float = 0.01,
        reference: str = "first",
        mode: str = "cubic",
        periodic: Periodic = False,
        reduction: str = "mean",
        rigid: bool = False,
    ) -> None:
        super().__init__(reduction)
        check_choice(penalty, ("quadratic", "charbonnier"), "penalty")
        check_choice(mode, MODES, "mode")
        check_positive(epsilon, "epsilon")
        share_before(reference)
        self.rigid = rigid
        self.penalty, self.epsilon, self.reference = penalty, epsilon, reference
        self.mode = mode
        self._place(periodic)

    def forward(
        self, frame0: Tensor, frame1: Tensor, flow: Tensor, mask: Tensor | None = None
    ) -> Tensor:
        _check_match(frame0, flow, "frame0")
        check_same_shape(frame0, frame1, "frame0 and frame1")
        frame0, frame1 = hide_gaps(frame0, mask), hide_gaps(frame1, mask)
        cost, counted = squared_difference(
            frame0, frame1, flow, self.reference, self.mode, self._domain(flow), self.rigid
        )
        scale = 1 / cost.shape[1]
        if self.penalty == "quadratic":
            scale /= 2
        else:
            cost = (cost + self.epsilon**2).sqrt() - self.epsilon
        weights = counted.to(cost.dtype)
        if mask is not None:
            weights = weights * as_pixel_weights(mask, cost)
        total = scale * (cost.sum(1, keepdim=True) * weights).flatten(1).sum(1)
        return self.reduce(total / weights.flatten(1).sum(1).clamp_min(1e-12))
