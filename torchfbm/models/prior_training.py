"""Training the learned prior on the errors that the solver leaves with it.

A solve and its implicit gradient cost fifteen times what the network does. So each pair is solved
once, and what the network should have said of it is kept and replayed. That takes the flow to move
one for one with the network's offset, which is what `priors.gaussian.Mean` arranges.
"""

from collections import defaultdict, deque
from functools import partial

import torch
from torch import Tensor, nn

from ..core.shapes import corner, sample_mean
from ..images.frames import MIN_SIZE
from ..nn.map_flow import MAPFlow
from ..ops.grids.flow_grid import FlowGrid
from ..solvers.spectrum import FlowSpectrum
from .evidence import VIEWS, Evidence, in_view
from .learned_prior import WIDTHS, LearnedPrior

GROUP = 16  # replayed samples that share a view
ROUNDING = 0.01  # of the expected error; it rounds off the end-point error at zero
LONGEST = 10.0  # expected errors; asking for more would teach the network to amplify without bound


def _lengths(flow: Tensor) -> Tensor:
    return (flow.square().sum(1, keepdim=True) + ROUNDING**2).sqrt()


def _quarters(field: Tensor) -> Tensor:
    """The four corners of each sample, as a batch."""
    height, width = (n // 2 for n in field.shape[2:])
    halves = field[:, :, :height], field[:, :, -height:]
    return torch.cat([part for half in halves for part in (half[..., :width], half[..., -width:])])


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
        version: as for `models.LearnedPrior`.
        crop: the side, in cells of the flow, of the random part of a pair that is replayed. By
            default it is the whole pair.
        quartered: the share of the steps in which each quarter of a pair is solved on its own, so
            that the prior meets small frames too.
    """

    crop, quartered = None, 0.0  # for a network that release 0.1.0 pickled

    def __init__(
        self,
        widths: tuple[int, ...] = WIDTHS,
        replayed: int = 64,
        kept: int = 16000,
        reference: str = "midpoint",
        version: int = 1,
        crop: int | None = None,
        quartered: float = 0.0,
    ) -> None:
        super().__init__()
        prior = _Watched(widths, version)
        self.solver = MAPFlow(prior=prior, reference=reference, preset="accurate")
        self.replayed, self.crop, self.quartered = replayed, crop, quartered
        self.lessons: dict[torch.Size, deque[Tensor]] = defaultdict(partial(deque, maxlen=kept))

    def forward(self, frame0: Tensor, frame1: Tensor) -> Tensor:
        """Estimate the flow, with the prior as trained so far.

        Args:
            frame0, frame1: the two frames, `(B, C, H, W)` each.

        Returns:
            The flow, `(B, 2, H, W)`.
        """
        return self.solver(frame0, frame1)

    @torch.no_grad()
    def _lessons(self, prior: _Watched, frame0: Tensor, frame1: Tensor, truth: Tensor) -> Tensor:
        """On the flow's cells: what the network should say, each cell's weight, and what it sees.

        Where a cell counts, its weight is 1 over the error that the fBm alone leaves in the pair.
        """
        known = truth.isfinite().all(1, keepdim=True)
        left = (truth - self(frame0, frame1)).where(known, 0)
        (channels, error, _), offset, grid = prior.last
        wanted = (offset + grid.extend(left)[corner(grid.cover)]) / error
        counts = grid.extend(known.to(left.dtype))[corner(grid.cover)] > 0.5
        usual = sample_mean(_lengths(wanted) * counts) / sample_mean(counts.to(left.dtype))
        wanted = wanted * (LONGEST / _lengths(wanted)).clamp_max(1)
        return torch.cat([wanted, (1 / usual).where(counts, 0), channels], 1).bfloat16()

    def _replay(self, lessons: deque[Tensor], size: list[int], count: int) -> Tensor:
        """Parts of this `size`, from random `lessons`."""
        parts = []
        for index in torch.randint(len(lessons), (count,)).tolist():
            top, left = (
                min(max(int(torch.randint(-side // 8, n - side + side // 8 + 1, ())), 0), n - side)
                for n, side in zip(lessons[index].shape[1:], size, strict=True)
            )  # parts are pushed against the borders, which few would hold otherwise
            parts.append(lessons[index][:, top : top + size[0], left : left + size[1]])
        return torch.stack(parts)

    def supervised_loss(self, frame0: Tensor, frame1: Tensor, truth: Tensor) -> Tensor:
        """The mean of log(1 + e), where e is a replayed part's error over the fBm's in its pair.

        So easy pairs count as much as hard ones. Unknown vectors are NaN in `truth`.
        """
        prior, fields = self.solver.prior, (frame0, frame1, truth)
        assert isinstance(prior, _Watched)
        if (
            self.quartered
            and min(truth.shape[2:]) >= 2 * MIN_SIZE
            and torch.rand(()) < self.quartered
        ):
            fields = _quarters(frame0), _quarters(frame1), _quarters(truth)
        with torch.autocast(truth.device.type, enabled=False):
            new = self._lessons(prior, *fields)
        size = [min(n, self.crop or n) for n in new.shape[2:]]
        lessons, logs = self.lessons[torch.Size(size)], []
        lessons.extend(new)
        for done in range(0, self.replayed, GROUP):
            batch = self._replay(lessons, size, min(GROUP, self.replayed - done)).to(truth.dtype)
            said = in_view(prior.network, batch[:, 3:], int(torch.randint(VIEWS, ())))
            logs.append(sample_mean(_lengths(said - batch[:, :2]) * batch[:, 2:3]).log1p())
        return torch.cat(logs).mean()
