"""Warping, and the data term built on it."""

import torch
from torch import Tensor

from ..core.checks import (
    as_pixel_weights,
    check_choice,
    check_field,
    check_flow,
    check_positive,
    check_same_shape,
)
from ..core.defaults import Omitted, marks_omitted
from ..core.precision import keeps_type, widen
from ..ops.grids.domain import Periodic
from ..ops.interpolation.warp import share_before, warp
from ..terms.dfd import (
    hide_masked,
    mean_over_overlap,
    squared_difference,
    unrelated_square,
)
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
    r"""Read an image at the places that a flow points to.

    .. math:: \text{result}(x) = \text{image}(x + u(x))

    Warping the second frame by the true flow, with its vectors in the first frame, gives the first
    frame back.

    Args:
        mode: the interpolation: `"cubic"` (B-splines) or `"bilinear"`.
        periodic: whether the image wraps round: one flag, or one per axis as x, y, z. Past other
            borders the edge values continue.

    Example:
        >>> import torch
        >>> from torchfbm import nn
        >>> image, flow = torch.rand(1, 1, 8, 8), torch.zeros(1, 2, 8, 8)
        >>> flow[:, 0] = 1  # read one pixel to the right
        >>> torch.allclose(nn.Warp(periodic=True)(image, flow), image.roll(-1, 3), atol=1e-5)
        True
    """

    def __init__(self, mode: str = "cubic", periodic: Periodic = False) -> None:
        super().__init__()
        check_choice(mode, MODES, "mode")
        self.mode = mode
        self._place(periodic)

    @keeps_type
    def forward(self, image: Tensor, flow: Tensor) -> Tensor:
        """Warp an image.

        Args:
            image: `(B, C, *size)`.
            flow: `(B, d, *size)`, in pixels.

        Returns:
            The warped image, `(B, C, *size)`.
        """
        _check_match(image, flow, "image")
        return warp(image, flow, self.mode, self._domain(flow))


class DFDLoss(Loss):
    r"""The displaced frame difference: how badly a flow carries one frame onto the other.

    .. math:: \operatorname{mean} \rho(r), \qquad r(x) = I_1(x + u(x)) - I_0(x)

    The mean runs over the channels, and over the pixels that stay in the frame. Where those are
    under a quarter, the missing ones cost more than unrelated frames do.

    Args:
        penalty: `"quadratic"`, for :math:`\rho = r^2 / 2`; or `"charbonnier"`, for
            :math:`\rho = \sqrt{r^2 + \varepsilon^2} - \varepsilon`, which resists outliers.
        epsilon: ε, in grey levels: the difference at which Charbonnier's penalty turns linear.
        reference: `"first"`, as above; or `"midpoint"`, for
            :math:`r = I_1(x + u/2) - I_0(x - u/2)`.
        mode: the interpolation: `"cubic"` (B-splines) or `"bilinear"`.
        periodic: whether the frames wrap round: one flag, or one per axis as x, y, z.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` to keep each sample's value.
        rigid: particles keep their shape where warping would stretch them. If True, r loses the
            part that this explains, as in `estimate`. On a dye that is next to nothing.

    Example:
        >>> from torchfbm import data, nn
        >>> truth = data.turbulent_flow((64, 64), inner=12)
        >>> frame0, frame1, _ = data.scalar_pair(truth, reference="first")
        >>> loss = nn.DFDLoss()
        >>> bool(loss(frame0, frame1, truth) < 0.01 * loss(frame0, frame1, 0 * truth))
        True
    """

    rigid = _hides_masked = False  # for a layer that release 0.1.0 pickled
    _any_reference = False  # whether none was given, so that training may choose its network's

    @marks_omitted("reference")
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
        if isinstance(reference, Omitted):
            reference, self._any_reference = reference.default, True
        share_before(reference)
        self.rigid, self._hides_masked = rigid, True
        self.penalty, self.epsilon, self.reference = penalty, epsilon, reference
        self.mode = mode
        self._place(periodic)

    def forward(
        self, frame0: Tensor, frame1: Tensor, flow: Tensor, mask: Tensor | None = None
    ) -> Tensor:
        """The mismatch that a flow leaves.

        Args:
            frame0, frame1: the two frames, `(B, C, *size)` each.
            flow: `(B, d, *size)`, in pixels.
            mask: `(*size)` or `(B, *size)`; False or 0 leaves a pixel out of both frames, so
                its grey levels have no effect. Other numbers are weights.

        Returns:
            One number, or `(B,)` with `reduction="none"`.
        """
        _check_match(frame0, flow, "frame0")
        check_same_shape(frame0, frame1, "frame0 and frame1")
        (frame0, kept), (frame1, _) = (self._hidden(frame, mask) for frame in (frame0, frame1))
        squares, counted = squared_difference(
            frame0, frame1, flow, self.reference, self.mode, self._domain(flow), self.rigid, kept
        )
        wanted = (
            torch.ones_like(squares[:1, :1]) if mask is None else as_pixel_weights(mask, squares)
        )

        def unrelated() -> Tensor:
            return self._penalty(unrelated_square(widen(frame0), widen(frame1), wanted))

        costs = self._penalty(squares)
        return self.reduce(
            mean_over_overlap(costs, counted * wanted, wanted, widen(flow), unrelated)
        )

    def _hidden(self, frame: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The frame without what the `mask` excludes, and 1 on the pixels that may be read."""
        if mask is None:
            return frame, None
        kept = as_pixel_weights(mask, widen(frame)) > 0
        if not self._hides_masked:
            return frame.where(kept | frame.isfinite(), 0), None
        return hide_masked(frame, kept), kept.to(widen(frame).dtype)

    def _penalty(self, squares: Tensor) -> Tensor:
        if self.penalty == "quadratic":
            return squares / 2
        return (squares + self.epsilon**2).sqrt() - self.epsilon
