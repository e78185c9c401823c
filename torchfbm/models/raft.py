"""torchvision's RAFT, for frames of any size and intensity."""

from contextlib import nullcontext

import torch
from torch import Tensor, nn

from ..core.checks import check_choice
from ..core.precision import widen
from ..core.shapes import corner, size_of
from ..ops.borders import pad_to
from ..ops.intensity import standardise

SMALLEST = 128  # what RAFT's correlation pyramid needs


class RAFT(nn.Module):
    """An untrained `raft_small` or `raft_large`. The result lists the flow of each update.

    Frames of three channels stay in colour, and any others are averaged to grey.
    """

    def __init__(self, variant: str = "small", updates: int = 4) -> None:
        from torchvision.models import optical_flow

        super().__init__()
        check_choice(variant, ("small", "large"), "variant")
        self.raft, self.updates = getattr(optical_flow, f"raft_{variant}")(), updates

    def forward(self, frame0: Tensor, frame1: Tensor) -> list[Tensor]:
        size = size_of(frame0)
        frames = widen(torch.cat([frame0, frame1]))
        frames = frames if frames.shape[1] == 3 else frames.mean(1, keepdim=True)
        frames = standardise(frames).expand(-1, 3, -1, -1) / 2
        frames = pad_to(frames, tuple(max(-(-n // 8) * 8, SMALLEST) for n in size))
        dtype = next(self.parameters()).dtype
        # torchvision keeps its coordinates in float32, which only autocast mixes with half weights.
        with torch.autocast(frames.device.type, dtype) if dtype.itemsize == 2 else nullcontext():
            flows = self.raft(*frames.contiguous().chunk(2), num_flow_updates=self.updates)
        return [flow[corner(size)] for flow in flows]
