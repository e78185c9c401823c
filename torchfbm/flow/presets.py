"""How much work the solver does, and with which parts unless it is given others."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ..core.shapes import Size
from ..images.frames import is_small
from ..priors.base import Prior
from ..priors.fbm import FractionalBrownian
from ..solvers.schedule import Fit, Schedule, Stage
from ..solvers.term import Term
from ..terms.frame_difference import FrameDifference
from ..terms.spots.term import RigidSpots
from .search.pyramid import CoarseToFine, Search
from .search.validation import Validation

LARGE_PIXELS = 600**2
# The most that steps are lengthened by. Fine scales, which the prior rules, overshoot by as much.
RELAXATION = 1.25
SETTLED = 0.15  # cells; after a step whose longest parts are shorter, the next level does the rest
# The short cuts of every preset, on all but small frames. Later steps shrink more slowly than the
# first ones, so at least half of the last is taken to be still to go.
SHORT_CUTS = {"relaxation": RELAXATION, "least_to_go": 0.5}


@dataclass(frozen=True, kw_only=True)
class Preset:
    """The defaults are the accurate preset, on small frames. `Stage` explains a solve's numbers."""

    search: Search = Validation(CoarseToFine())
    data: Term = FrameDifference()
    prior: Prior = FractionalBrownian()
    oversampling: int = 3  # of 2D frames at full resolution
    cell: int = 2  # pixels between the flow's nodes, if the frames hold enough such cells
    widest_cell: int = 4  # the same on large frames whose flow has no fine detail above the noise
    headroom: float = 5.2  # the least ratio of such cells' Nyquist wavenumber to the flow's cutoff
    fitting_steps: int = 3  # the first steps at full resolution, which refit the prior
    max_steps: int = 15
    quadratic_steps: int = 1  # for a data term that is quadratic, such as spots in one round
    iterations: int = 8
    fitting_iterations: int | None = None  # in a step after which the prior changes again
    tolerance: float = 0.08
    relaxation: float = 1.0
    least_to_go: float = 1.0
    measured_suffices: bool = True
    refits_noise: bool = (
        False  # at the optimum, for error bars, if the last fit may lie far from it
    )
    fills_blanks: bool = True  # with the nearest measured flow, in place of the prior's guess
    larger: tuple[dict[str, Any], ...] = ({}, {})  # changes for medium frames, and for large ones

    @property
    def schedule(self) -> Schedule:
        """Steps that each fit the prior anew, and then the rest under the last fit."""
        early = min(self.fitting_steps, self.max_steps) - 1
        fitting = Stage(
            steps=early,
            iterations=self.fitting_iterations or self.iterations,
            fit=Fit.EVERY_STEP,
            provisional=True,
            relaxation=self.relaxation,
        )
        final = Stage(
            steps=self.max_steps - early,
            iterations=self.iterations,
            relaxation=self.relaxation,
            tolerance=self.tolerance,
            measured_suffices=self.measured_suffices,
            least_to_go=self.least_to_go,
        )
        return fitting, final

    def quadratic_stage(self, iterations: int, fit: Fit = Fit.ONCE) -> Stage:
        return Stage(
            steps=self.quadratic_steps, iterations=iterations, fit=fit, tolerance=self.tolerance
        )

    def sized(self, size: Size) -> "Preset":
        """The preset for frames of this size."""
        if is_small(size):
            return self
        return replace(self, **self.larger[math.prod(size) > LARGE_PIXELS])


def _accurate(*rows: dict[str, Any], **changes: Any) -> Preset:
    search = Validation(CoarseToFine(relaxation=RELAXATION, settled=SETTLED))
    return Preset(larger=tuple(SHORT_CUTS | {"search": search} | row for row in rows), **changes)


def _fast() -> Preset:
    pyramid = CoarseToFine(
        coarsest=32,
        finest_match=8,
        steps=1,
        iterations=4,
        smooth=0.2,
        prior=replace(CoarseToFine.prior, free_trends=False),
    )  # its steps are not lengthened: a lone one that overshoots can be lost
    small, larger = (
        Validation(replace(pyramid, settled=settled), quick=True, tolerated=0.03)
        for settled in (0, SETTLED)
    )
    return Preset(
        search=small,
        data=FrameDifference(photometric=False, whiten=False),
        prior=FractionalBrownian(varying=False),
        oversampling=2,
        cell=4,
        fitting_steps=1,
        max_steps=5,
        iterations=5,
        tolerance=2.5,
        larger=(SHORT_CUTS | {"search": larger},) * 2,
    )


# The borders settle last, and the larger a frame is, the less of it they are. So the accurate solve
# ends sooner there, for 1 or 2% more error. Thin layers are less of a large frame too, so its cells
# may come closer to the cutoff, unless spots will resolve more.
_MEDIUM = {"fitting_iterations": 4, "iterations": 12, "tolerance": 0.15}
_LARGE = {"fitting_steps": 2, "fitting_iterations": 5, "iterations": 10, "tolerance": 0.22}

PRESETS = {
    "accurate": _accurate(_MEDIUM, _LARGE | {"headroom": 2.5}),
    "fast": _fast(),
    "best": _accurate(_MEDIUM, _LARGE, data=RigidSpots()),
}
POOLING = ("accurate", "fast")  # those whose pairs can be solved together
LAYER_PRESETS = {name: PRESETS[name] for name in POOLING} | {
    "converged": _accurate({}, {}, max_steps=20, iterations=128, tolerance=1e-4)
}
