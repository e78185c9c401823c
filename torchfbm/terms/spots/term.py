"""The data term of rigid spots.

A frame difference compares the frames as if they showed a dye, whose every point moves with the
flow. A particle's image is rigid, and reports the flow at its centre alone. So both frames are
modelled as a background plus spots, frame(p) = b(p) + Σ a g(p - x ± u(x) / 2), and the spots and
the flow are fitted in turns. That takes a first flow within a spot's width of the true one.
"""

from dataclasses import dataclass

from torch import Tensor

from ...images.frames import Frames
from ...ops.grids.flow_grid import FlowGrid
from ..base import DataModel, DataTerm, LevelTerm, Solved
from ..frame_difference import FrameDifference
from ..particles import Account
from .mixture import mixture
from .pair import SpottedPair


@dataclass(frozen=True, kw_only=True)
class RigidSpots(DataTerm):
    r"""The data term of `preset="best"`: particles as spots that the flow carries unstretched.

    Each frame is modelled as a smooth background plus Gaussian spots. The fit gives each particle a
    place :math:`x_i` and a displacement :math:`d_i` with the covariance :math:`C_i`. The flow then
    pays a robust form of

    .. math:: \tfrac12 \sum_i (u(x_i) - d_i)^\top C_i^{-1} (u(x_i) - d_i)

    Pass it as the `data` of `estimate`. It has no gradients, so `nn.MAPFlow` refuses it.

    Args:
        fallback: the term that finds the first flow, and that stays in force wherever spots do not
            explain the frames.
        rounds: how often the spots and then the flow are fitted. More help where spots overlap.
    """

    fallback: FrameDifference = FrameDifference()
    rounds: int = 5

    def __post_init__(self) -> None:
        if not isinstance(self.fallback, FrameDifference):
            raise TypeError(f"fallback must be a terms.FrameDifference(), got {self.fallback!r}")
        if type(self.rounds) is not int or self.rounds < 1:
            raise ValueError(f"rounds must be a whole number, 1 or more, got {self.rounds!r}")

    def on(self, frames: Frames, grid: FlowGrid, oversampling: int) -> LevelTerm:
        return _Opening(self.fallback.on(frames, grid, oversampling), frames)


class _Opening(LevelTerm):
    """The `fallback` alone, until its flow is solved."""

    def __init__(self, fallback: LevelTerm, frames: Frames) -> None:
        self.fallback, self.frames, self.level = fallback, frames, fallback.level
        self.pairs: list[SpottedPair] = []

    def value(self, point: Tensor) -> Tensor:
        return self.fallback.value(point)

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> DataModel:
        return self.fallback.linearise(point, mean_curvature)

    def refit(self, solved: Solved) -> LevelTerm | None:
        doubts = (solved.unit * solved.spread).flatten().tolist()
        self.pairs = [
            SpottedPair(self.frames, index, self.level.grid, flow, doubts[index], solved.left)
            for index, flow in enumerate(solved.flow.split(1))
        ]
        return mixture(self.pairs, self.level, self.linearise(solved.flow), solved.unit)

    def accounts(self) -> list[Account]:
        return [pair.account() for pair in self.pairs]
