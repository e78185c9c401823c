"""Schedules: how many steps a solve takes, when it fits the prior, and where it may stop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from torch import Tensor

from ..ops.grids.flow_grid import FlowGrid
from .spectrum import FlowSpectrum

NEGLIGIBLE = 0.02  # pixels, added to the expected error so that clean data end too


class Fit(Enum):
    """When a stage fits the prior to the data."""

    NEVER = auto()  # it goes on with the last fit
    ONCE = auto()
    EVERY_STEP = auto()


@dataclass(frozen=True, kw_only=True)
class Stage:
    """Up to so many Gauss-Newton `steps`, which end once every sample's is shorter than `limit`."""

    steps: int = 1
    iterations: int  # of conjugate gradients in each step, for data that are about even
    fit: Fit = Fit.ONCE
    provisional: bool = False  # whether a cheaper prior will do, since it is fitted again later
    relaxation: float = 1.0  # the most that a robust term's steps are lengthened by
    tolerance: float = 0.0  # the limit, as a share of the flow's expected error
    settled: float = 0.0  # pixels, which add to the limit
    length: Callable[[FlowGrid, Tensor], Tensor] = FlowGrid.mean_length  # of each sample's step
    # A guess may go on drifting for long, so it is enough if the measured part has settled.
    measured_suffices: bool = False
    # Where steps shrink quickly, the last counts for what later ones would add up to, but for no
    # less than this share of itself.
    least_to_go: float = 1.0

    def limit(self, spectrum: FlowSpectrum) -> Tensor | float:
        if not self.tolerance:
            return self.settled
        return self.tolerance * (spectrum.expected_error() + NEGLIGIBLE) + self.settled


Schedule = Sequence[Stage]
