"""Where a flow was measured: the aligned frames have texture there, and share it beyond chance."""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.shapes import Size
from ..ops.grids.flow_grid import FlowGrid
from ..ops.interpolation.resample import resample_locally
from ..ops.spectral.filters import binomial_blur, block_mean, dilate, enlarge
from ..solvers.term import Support
from .evidence import BLOCK, CHANCE, DECISIVE, SPACING, Evidence, moments_of
from .frames import Frames
from .regions import decisive, wide_mean

LEAST_ODDS = 0.045  # of a block with texture; noise rarely gives several neighbours as much
GAP = 3  # blocks; a gap between particles of up to twice this is closed
AMID = 0.55  # of a wide disc; a straight edge of the texture has half
INSIDE = 0.95  # of the blocks around must hold texture; it takes back the 3 px that blurs overreach


class Agreement:
    """The `frames`, `aligned` along a flow on `grid`, and the `evidence` for that flow.

    `pooled` are the mean moments of the pairs that the frames stand for, and their number.
    """

    def __init__(
        self,
        frames: Frames,
        grid: FlowGrid,
        flow: Tensor,
        pooled: tuple[Tensor, float] | None = None,
    ) -> None:
        level, self.frames, self.periodic = frames.coarse(SPACING), frames, grid.periodic
        self.aligned = level.align(resample_locally(flow, grid.torus, level.grid.torus))
        self.flow = block_mean(self.aligned.flow, BLOCK)
        self.moments, self.pairs = pooled or (moments_of(self.aligned, self.periodic), 1.0)
        self.pooled, calibration = pooled is not None, None if pooled else frames.calibration
        self.evidence = Evidence(self.moments, self.periodic, self.flow, calibration, self.pairs)

    @cached_property
    def reliability(self) -> Tensor:
        """The share of the texture that is shared round each block, which turbulence lowers."""
        return self.evidence.share(2).clamp(0, 1)

    def shortfall(self, share: float) -> Tensor:
        """The log-odds that a block shares less than this `share` of what its surroundings do."""
        evidence, around = self.evidence, self.reliability
        return (around * evidence.expected).mul_(share).sub_(evidence.shared).mul_(around)

    def lacking(self, share: float) -> Tensor:
        """The regions where that shortfall is decisive, with the blocks beside them."""
        return dilate(decisive(self.shortfall(share), self.periodic, DECISIVE / self.pairs**0.5), 1)

    def _matched(self) -> Tensor:
        """Positive where the frames match. A disc of chance matches is not believed alone."""
        evidence = self.evidence
        near = evidence.share().minimum(evidence.overall + CHANCE / 3)
        failed = self.lacking(0.5)
        return near.add_(self.reliability).sub_(2 * CHANCE).minimum(0.5 - failed.to(near.dtype))

    def _closed(self, odds: Tensor) -> Tensor:
        """1 on blocks with good `odds`, in the gaps between them, and on unseen ones nearby."""
        found = binomial_blur(odds, self.periodic) > LEAST_ODDS
        found &= binomial_blur(found.to(odds.dtype), self.periodic) > 0.5
        near, unseen = dilate(found, GAP), self.evidence.valid < 0.5
        return (near & (~dilate(~(near | unseen), GAP) | unseen)).to(odds.dtype)

    def _textured(self) -> Tensor:
        """Positive where there is texture. Amid other texture, any that is shared will do."""
        sure = self._closed(self.evidence.odds)
        if not sure.all():
            amid = wide_mean(sure, self.periodic, 2) > AMID
            sure = sure.maximum(self._closed(self.evidence.shared) * amid)
        return binomial_blur(sure, self.periodic) - INSIDE

    def support(self, size: Size) -> Support:
        """On the frame's pixels or on a flow's cells, `size` of them."""
        margins, mask = torch.cat([self._matched(), self._textured()], 1), self.frames.mask
        if size == self.frames.size:
            margins = enlarge(margins, SPACING * BLOCK, size)
        else:
            margins = F.interpolate(margins, size)
        matched, textured = (margins > 0).split(1, 1)
        if mask is not None:
            textured = textured & (F.interpolate(mask, size) > 0)
        return Support(matched & textured, textured, self)
