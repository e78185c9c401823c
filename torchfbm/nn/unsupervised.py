"""A ready loss for training a flow network without labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.checks import check_field, check_same_shape
from ..core.defaults import marks_omitted
from ..core.shapes import size_of
from ..flow.parts import settle_reference
from ..images.contrast import standardise
from ..ops.grids.domain import Periodic, one_flag
from ..ops.spectral.filters import gaussian_blur
from ..terms.frame_difference import FrameDifference
from .base import Layer
from .dfd import DFDLoss
from .outputs import as_flows, at_size
from .prior import FBMPrior

BLURS = (0.5, 2.0)  # pixels; the wide one gives an untrained network a slope to follow


def sequence_weights(count: int, decay: float) -> list[float]:
    """Weights that sum to 1 and favour a network's later flows, as RAFT's loss does."""
    weights = [decay ** (count - 1 - index) for index in range(count)]
    return [weight / sum(weights) for weight in weights]


class UnsupervisedFlowLoss(Layer):
    r"""A ready loss for training a flow network without true flows.

    .. math::
        \sum_i a_i \big( \mathrm{DFDLoss}(I_0, I_1, u_i)
        + \text{weight} \cdot \mathrm{FBMPrior}(u_i) \big)

    The sum runs over the network's ever better flows, and the shares :math:`a_i` add up to 1.
    The frame difference has Charbonnier's penalty. Each frame is blurred and standardised first, so
    the default weight suits any intensity scale. The defaults suit a short run; a long one ends
    lower with those of `configs/compact.yaml`.

    Args:
        hurst: the prior's Hurst exponent H, from 0 (rough) to 3 (smooth).
        weight: how much the prior counts.
        divergence_weight: how many times as much the flow's divergent part costs as the rest.
        prior: any module that maps a flow to a number, in place of `nn.FBMPrior`.
        reference: where the network puts each vector: in the `"first"` frame, or at the
            `"midpoint"` of its path.
        periodic: whether the frames wrap round: one flag, or one per axis as x, y, z.
        decay: each flow counts this many times as much as the one after it.
        rigid: whether to allow for particles that do not stretch, as in `nn.DFDLoss`.
        epsilon: the difference at which the penalty turns linear, in standard deviations of a
            frame.
        blurs: the frames are compared after each of these Gaussian blurs, in pixels. A wide one
            gives an untrained network a slope to follow.
        data: a `terms.FrameDifference`, which then takes the place of `nn.DFDLoss`, and so of
            `rigid` and `epsilon`. It has another scale, and needs its own `weight`.

    Example:
        >>> from torchfbm import data, models, nn
        >>> frame0, frame1, _ = data.random_pair((64, 64))
        >>> network, loss = models.CompactFlowNet(), nn.UnsupervisedFlowLoss(reference="midpoint")
        >>> loss(frame0, frame1, network(frame0, frame1)).backward()
        >>> any(parameter.grad.any() for parameter in network.parameters())
        True
    """

    blurs: tuple[float, ...] = BLURS  # for a layer that release 0.1.0 pickled

    @marks_omitted("reference")
    def __init__(
        self,
        hurst: float = 1.0,
        weight: float = 15.0,
        *,
        divergence_weight: float = 10.0,
        prior: nn.Module | None = None,
        reference: str = "first",
        periodic: Periodic = False,
        decay: float = 0.8,
        rigid: bool = False,
        epsilon: float = 0.3,
        blurs: tuple[float, ...] = BLURS,
        data: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if not 0 <= weight < torch.inf or not 0 <= decay <= 1:
            raise ValueError(
                f"weight must be 0 or more and decay from 0 to 1, got {weight}, {decay}"
            )
        if not blurs or not all(0 <= sigma < torch.inf for sigma in blurs):
            raise ValueError(f"blurs must be one or more widths of 0 or more, got {blurs}")
        self.weight, self.decay, self.blurs = weight, decay, tuple(blurs)
        if data is not None:
            if not isinstance(data, FrameDifference):
                raise TypeError(f"data must be a terms.FrameDifference, got {type(data).__name__}")
            one_flag(periodic, "terms.FrameDifference")
            reference = settle_reference(reference, data) if data.reference else reference
            self.term = data
        self.data = DFDLoss(
            "charbonnier", epsilon=epsilon, reference=reference, periodic=periodic, rigid=rigid
        )
        if prior is None:
            prior = FBMPrior(hurst, periodic, divergence_weight=divergence_weight)
        self.prior = prior

    def _features(self, frame: Tensor, mask: Tensor | None) -> Tensor:
        frame, kept = self.data._hidden(frame, mask)
        blurred = [gaussian_blur(frame, sigma, self.data._domain(frame)) for sigma in self.blurs]
        return torch.cat([standardise(image, kept) for image in blurred], 1)

    def _mismatch(self, features: list[Tensor], flow: Tensor, mask: Tensor | None) -> Tensor:
        if not hasattr(self, "term"):
            return self.data(*features, flow, mask)
        periodic = self.data._domain(flow).is_torus
        return self.term(
            *features, flow, mask=mask, reference=self.data.reference, periodic=periodic
        )

    def forward(
        self,
        frame0: Tensor,
        frame1: Tensor,
        flow: Tensor | Sequence[Any] | Mapping[str, Any],
        mask: Tensor | None = None,
    ) -> Tensor:
        """The loss of a network's output.

        Args:
            frame0, frame1: the two frames, `(B, C, *size)` each.
            flow: one flow, `(B, d, *size)`; a list of ever better ones, as from RAFT; or a dict
                that holds them as `"flow"` or `"flows"`. The list may be a pyramid, in either
                order. Each level is then in its own pixels, and the finest counts most.
            mask: `(*size)` or `(B, *size)`; False or 0 leaves a pixel out of both frames, so
                its grey levels have no effect. Other numbers are weights.

        Returns:
            One number, the mean over the batch.
        """
        check_field(frame0, "frame0")
        check_same_shape(frame0, frame1, "frame0 and frame1")
        features = [self._features(frame, mask) for frame in (frame0, frame1)]
        flows = as_flows(flow)
        total = features[0].new_zeros(())
        for share, each in zip(sequence_weights(len(flows), self.decay), flows, strict=True):
            each = at_size(each, size_of(frame0), self.data._domain(frame0))
            loss = self._mismatch(features, each, mask)
            total = total + share * (loss + self.weight * self.prior(each) if self.weight else loss)
        return total
