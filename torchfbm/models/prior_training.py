"""Training the learned prior on the errors that the solver leaves with it.

A solve and its implicit gradient cost fifteen times what the network does. So each pair is solved
once, and what the network should have said of it is kept and replayed. That takes the flow to move
one for one with the network's offset, which is what `priors.gaussian.Mean` arranges.
"""

from collections import defaultdict, deque
from functools import partial

import torch
from torch import Tensor, nn

from ..core.shapes import corner
from ..nn.map_flow import MAPFlow
from ..ops.grids.flow_grid import FlowGrid
from ..solvers.spectrum import FlowSpectrum
from .evidence import VIEWS, Evidence, in_view
from .learned_prior import WIDTHS, LearnedPrior

GROUP = 16  # replayed samples that share a view
ROUNDING = 0.01  # of the expected error; it rounds off the end-point error at zero


class _Watched(LearnedPrior):
    """It keeps what it last saw and said."""

    last: tuple[Evidence, Tensor, FlowGrid]

    def offset(self, evidence: Evidence, grid: FlowGrid, spectrum: FlowSpectrum) -> Tensor:
        with torch.no_grad():
            self.last = evidence, super().offset(evidence, grid, spectrum), grid
        return self.last[1]


class PriorTraining(nn.Module):
    """The `model.network` of a training config that trains a `models.LearnedPrior`.

    It is `nn.MAPFlow` with that prior, and has a supervised loss of its own. Each pair is solved
    once, and then replayed. Checkpoints do not hold the pairs that are kept.

    Args:
        widths: the number of channels at each level of the U-Net.
        replayed: how many kept pairs each step learns from.
        kept: how many of the latest pairs are kept.
        reference: where each vector sits: `"midpoint"` of its path, or in the `"first"` frame.
    """

    def __init__(
        self,
        widths: tuple[int, ...] = WIDTHS,
        replayed: int = 64,
        kept: int = 16000,
        reference: str = "midpoint",
    ) -> None:
        super().__init__()
        self.solver = MAPFlow(prior=_Watched(widths), reference=reference, preset="accurate")
        self.replayed = replayed
        self.lessons: dict[torch.Size, deque[Tensor]] = defaultdict(partial(deque, maxlen=kept))

    def forward(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        """Estimate the flow, with the prior as trained so far.

        Args:
            frame0, frame1: the two frames, `(B, C, H, W)` each.

        Returns:
            The flow, `(B, 2, H, W)`.
        """
        return self.solver(frame0, frame1)

    def supervised_loss(self, frame0: Tensor, frame1: Tensor, truth: Tensor) -> Tensor:
        """The mean log of each sample's end-point error, so that easy pairs count as much."""
        if truth.isnan().any():
            raise ValueError("the learned prior trains on whole true flows, with no mask or gap")
        prior = self.solver.prior
        assert isinstance(prior, _Watched)
        with torch.no_grad(), torch.autocast(truth.device.type, enabled=False):
            left = truth - self(frame0, frame1)
            (channels, error, _), offset, grid = prior.last
            wanted = (offset + grid.extend(left)[corner(grid.cover)]) / error
        lessons = self.lessons[wanted.shape[2:]]
        lessons.extend(torch.cat([wanted, channels], 1).bfloat16())
        logs = []
        for drawn in torch.randint(len(lessons), (self.replayed,)).split(GROUP):
            batch = torch.stack([lessons[index] for index in drawn.tolist()]).to(wanted.dtype)
            said = in_view(prior.network, batch[:, 2:], int(torch.randint(VIEWS, ())))
            lengths = ((said - batch[:, :2]).square().sum(1) + ROUNDING**2).sqrt()
            logs.append(lengths.mean((1, 2)).log())
        return torch.cat(logs).mean()
