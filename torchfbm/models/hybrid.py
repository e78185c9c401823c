"""A small network in front of the solver."""

import torch
from torch import Tensor, nn

from ..core.precision import widen
from ..images.contrast import normalise_contrast
from ..nn.map_flow import MAPFlow
from .compact import convolutions, run


class HybridFlowNet(nn.Module):
    """A small network that cleans each frame and weights its pixels, in front of `nn.MAPFlow`.

    Untrained, it changes nothing, and so starts from the accuracy of `estimate`.

    Args:
        width: the number of channels in each hidden layer.
        reference: where each vector sits: `"midpoint"` of its path, or in the `"first"` frame.
        preset: that of `nn.MAPFlow`.
    """

    def __init__(
        self, width: int = 16, reference: str = "midpoint", preset: str = "accurate"
    ) -> None:
        super().__init__()
        self.reference = reference
        self.clean = convolutions(1, width, width, width, 2, dilations=(1, 1, 2, 1))
        self.solver = MAPFlow(None, None, None, reference=reference, preset=preset)

    def forward(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        """Estimate the flow.

        Args:
            frame0, frame1: the two frames, `(B, C, H, W)` each.

        Returns:
            The flow, `(B, 2, H, W)`.
        """
        frames = widen(torch.cat([frame0, frame1])).mean(1, keepdim=True)
        detail, background = normalise_contrast(frames, None, periodic=False)
        change, confidence = run(self.clean, detail).split(1, 1)
        weights = 2 * sum(confidence.chunk(2), torch.zeros(())).sigmoid()
        return self.solver(*(detail + background + change).chunk(2), data_weights=weights)
