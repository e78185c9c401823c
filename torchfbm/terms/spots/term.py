"""The data term of rigid spots.

A frame difference compares the frames as if they showed a dye, whose every point moves with the
flow. A particle's image is rigid, and reports the flow at its centre alone. So both frames are
modelled as a background plus spots, frame(p) = b(p) + Σ a g(p - x ± u(x) / 2), and the spots and
the flow are fitted in turns. That takes a first flow within a spot's width of the true one.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...images.frames import Frames
from ...ops.grids.flow_grid import FlowGrid
from ...solvers.quadratic import Quadratic
from ...solvers.scatter import weighted
from ...solvers.term import Solved, Term
from ..binding import Binding
from ..frame_difference import FrameDifference
from ..on_frames import OnFrames
from ..particles import ParticleReport
from .evidence import evidence
from .pair import SpottedPair


@dataclass(frozen=True, kw_only=True)
class RigidSpots(Term):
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

    informs = exact = True

    def __post_init__(self) -> None:
        if not isinstance(self.fallback, FrameDifference):
            raise TypeError(f"fallback must be a terms.FrameDifference(), got {self.fallback!r}")
        if type(self.rounds) is not int or self.rounds < 1:
            raise ValueError(f"rounds must be a whole number, 1 or more, got {self.rounds!r}")

    @property
    def reference(self) -> str | None:
        return self.fallback.reference

    def forward(self, frame0: Tensor, frame1: Tensor, flow: Tensor, **options: Any) -> Tensor:
        """The cost of a flow before any spots are fitted, which only a solve does: the fallback's.

        Args:
            frame0, frame1, flow, options: as for `terms.FrameDifference`.

        Returns:
            One number, the mean over the pixels and the batch.
        """
        return self.fallback(frame0, frame1, flow, **options)

    def bind(self, binding: Binding) -> Term:
        return _BoundSpots(binding.frames, binding.grid, self.fallback.bind(binding), [])


class _BoundSpots(OnFrames):
    """The fallback alone at first, and from the first `refit` on the evidence of the spots.

    The rounds share their `pairs`, so the first can tell why a later one gave up.
    """

    def __init__(
        self,
        frames: Frames,
        grid: FlowGrid,
        term: Term,
        pairs: list[SpottedPair],
        first: tuple[Quadratic, Tensor] | None = None,  # the fallback's model and noise scale
    ) -> None:
        super().__init__(frames, grid)
        self.term, self.pairs, self.first = term, pairs, first

    def forward(self, point: Tensor) -> Tensor:
        return self.term(point)

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        return self.term.linearise(point, mean_curvature)

    def _fallback(self, solved: Solved) -> Quadratic:
        model = self.linearise(solved.mean)
        return model if solved.scatter is None else weighted(model, solved.scatter.weights)

    def refit(self, solved: Solved) -> Term | None:
        fallback, noise_scale = self.first or (self._fallback(solved), solved.noise_scale)
        variances = (noise_scale * solved.unit_variance).flatten().tolist()
        for index, flow in enumerate(solved.mean.split(1)):
            state = flow, variances[index], solved.rounds_left
            if self.first is None:
                depth = float(solved.depth[index])
                self.pairs.append(SpottedPair(self.frames, index, self.grid, depth, *state))
            elif not self.pairs[index].refusal:
                self.pairs[index].improve(*state)
        if all(pair.refusal for pair in self.pairs):
            return None
        term = evidence(self.pairs, fallback, noise_scale, self.frames)
        return _BoundSpots(self.frames, self.grid, term, self.pairs, (fallback, noise_scale))


def particle_reports(term: Term) -> list[ParticleReport]:
    """A report for each pair, if the bound `term` or any part of it models spots."""
    spotted = (part for part in term.modules() if isinstance(part, _BoundSpots))
    return next(([pair.report() for pair in part.pairs] for part in spotted), [])
