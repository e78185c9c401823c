"""torchvision's RAFT, for frames of any size and intensity."""

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..core.checks import check_choice
from ..core.precision import widen
from ..core.shapes import corner, size_of
from ..images.contrast import scale_pairs, standardise
from ..io.files import FileError, naming
from ..ops.grids.borders import pad_to
from .weights_file import fit_weights, read_weights

SMALLEST = 128  # what RAFT's correlation pyramid needs


def _published(variant: str, weights: Any) -> dict[str, Tensor]:
    """torchvision's weights, by their name or from a file."""
    from torchvision.models import WeightsEnum, get_model_weights

    known = get_model_weights(f"raft_{variant}")
    if isinstance(weights, WeightsEnum):
        weights = f"{type(weights).__name__}.{weights.name}"
    name = str(weights).removeprefix(f"{known.__name__}.")
    if not Path(weights).is_file():
        if name not in known.__members__:
            raise FileError(
                f"{weights}: is no file, and none of torchvision's weights for raft_{variant}: "
                f"{', '.join(known.__members__)}"
            )
        with naming(known[name].url, "download"):
            return dict(known[name].get_state_dict(check_hash=True, weights_only=True))
    stored = read_weights(weights)
    if not isinstance(stored, dict):
        raise FileError(f"{weights}: must hold a state dict, but has a {type(stored).__name__}")
    # As saved from a wrapper of torchvision's network, such as ours or DataParallel.
    stored = stored.get("state_dict", stored)
    return {re.sub(r"^((module|network|raft)\.)+", "", str(k)): v for k, v in stored.items()}


class RAFT(nn.Module):
    """torchvision's RAFT, for frames of any size and intensity.

    Args:
        variant: `"small"` or `"large"`.
        updates: how many times the flow is refined.
        weights: one of torchvision's sets, its name such as `"DEFAULT"`, or a file of them. Those
            put each vector in the first frame, and were trained with 12 updates. Without any, the
            network is untrained.
        bounded: whether each pair is scaled to the range from -1 to 1, as those weights expect.
            Otherwise each frame is standardised, as in checkpoints from release 0.1.0.
    """

    bounded = False  # for a network that release 0.1.0 pickled

    def __init__(
        self, variant: str = "small", updates: int = 4, weights: Any = None, bounded: bool = True
    ) -> None:
        from torchvision.models import optical_flow

        super().__init__()
        check_choice(variant, ("small", "large"), "variant")
        self.raft, self.updates = getattr(optical_flow, f"raft_{variant}")(), updates
        self.bounded = bounded
        if weights is not None:
            fit_weights(self.raft, _published(variant, weights), weights, f"raft_{variant}")

    def forward(self, frame0: Tensor, frame1: Tensor) -> list[Tensor]:
        """Estimate the flow.

        Args:
            frame0, frame1: `(B, C, H, W)` each. Three channels stay in colour, and any others are
                averaged to grey.

        Returns:
            The flow after each update, `(B, 2, H, W)` each. The best is last.
        """
        size = size_of(frame0)
        frames = widen(torch.cat([frame0, frame1]))
        frames = frames if frames.shape[1] == 3 else frames.mean(1, keepdim=True)
        padded = tuple(max(-(-n // 8) * 8, SMALLEST) for n in size)
        if self.bounded:
            pairs = pad_to(scale_pairs(torch.cat(frames.chunk(2), 1)), padded)
            frames = 2 * torch.cat(pairs.chunk(2, 1)) - 1
        else:
            frames = pad_to(standardise(frames) / 2, padded)
        frames = frames.expand(-1, 3, -1, -1)
        dtype = next(self.parameters()).dtype
        # torchvision keeps its coordinates in float32, which only autocast mixes with half weights.
        with torch.autocast(frames.device.type, dtype) if dtype.itemsize == 2 else nullcontext():
            flows = self.raft(*frames.contiguous().chunk(2), num_flow_updates=self.updates)
        return [flow[corner(size)] for flow in flows]
