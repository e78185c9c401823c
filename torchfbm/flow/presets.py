"""How much work the solver does, and with which parts unless it is given others."""

from dataclasses import dataclass, replace

from ..priors.base import Prior
from ..priors.fbm import FractionalBrownian
from ..terms.base import DataTerm
from ..terms.frame_difference import FrameDifference
from ..terms.spots.term import RigidSpots
from .mending import Mending
from .search import CoarseToFine, Search


@dataclass(frozen=True, kw_only=True)
class Preset:
    """The defaults are the accurate preset."""

    search: Search = Mending(CoarseToFine())
    data: DataTerm = FrameDifference()
    prior: Prior = FractionalBrownian()
    oversampling: int = 3  # of 2D frames at full resolution
    cell: int = 2  # pixels between the flow's nodes, if the frames hold enough such cells
    wide_cell: int = 4  # the same on large frames whose flow has no fine detail above the noise
    fitting_steps: int = 3  # the first steps at full resolution, which refit the prior
    max_steps: int = 15
    iterations: int = 8  # of conjugate gradients, in each step
    fitting_iterations: int | None = None  # the same in a step after which the prior changes again
    tolerance: float = 0.08  # a step this small, relative to the expected error, ends the solve
    exact_models: bool = True  # False once a callable takes part, whose curvature is only probed


# Above this many pixels, conjugate gradients cost most of a step, and the borders, which settle
# last, are a small part of the frame. Ending both sooner saves a fifth, for 1 or 2% more error.
LARGE, LARGE_ITERATIONS, LARGE_TOLERANCE = 256**2, 6, 0.12

PRESETS = {
    "accurate": Preset(),
    "fast": Preset(
        search=Mending(
            CoarseToFine(
                coarsest=32, finest_match=8, steps=1, iterations=4, prior=CoarseToFine.lone_prior
            ),
            still=False,
            tolerated=0.03,
        ),
        data=FrameDifference(photometric=False, whiten=False),
        prior=FractionalBrownian(varying=False),
        oversampling=2,
        cell=4,
        fitting_steps=1,
        max_steps=5,
        iterations=5,
        tolerance=2.5,
    ),
    "best": Preset(data=RigidSpots()),
}
POOLING = ("accurate", "fast")  # those whose pairs can be solved together


def sized(preset: Preset, pixels: int) -> Preset:
    """`preset` for frames of this many pixels. Only the accurate and the best depend on them."""
    if not any(preset is PRESETS[name] for name in ("accurate", "best")) or pixels <= LARGE:
        return preset
    return replace(preset, fitting_iterations=LARGE_ITERATIONS, tolerance=LARGE_TOLERANCE)
