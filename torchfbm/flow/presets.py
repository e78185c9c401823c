"""How much work the solver does, and with which parts unless it is given others."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ..core.shapes import Size
from ..images.frames import is_small
from ..priors.base import Prior
from ..priors.fbm import FractionalBrownian
from ..terms.base import DataTerm
from ..terms.frame_difference import FrameDifference
from ..terms.spots.term import RigidSpots
from .search.pyramid import CoarseToFine, Search
from .search.validation import Mending


@dataclass(frozen=True, kw_only=True)
class Preset:
    """The defaults are the accurate preset."""

    search: Search = Mending(CoarseToFine())
    data: DataTerm = FrameDifference()
    prior: Prior = FractionalBrownian()
    oversampling: int = 3  # of 2D frames at full resolution
    cell: int = 2  # pixels between the flow's nodes, if the frames hold enough such cells
    widest_cell: int = 4  # the same on large frames whose flow has no fine detail above the noise
    headroom: float = 5.2  # the least ratio of such cells' Nyquist wavenumber to the flow's cutoff
    fitting_steps: int = 3  # the first steps at full resolution, which refit the prior
    max_steps: int = 15
    iterations: int = 8  # of conjugate gradients, in each step
    fitting_iterations: int | None = None  # the same in a step after which the prior changes again
    tolerance: float = 0.08  # the solve ends this near its optimum, against the expected error
    exact_models: bool = True  # False once a callable takes part, whose curvature is only probed


# The borders settle last, and the larger a frame is, the less of it they are. So above each of
# these numbers of pixels the accurate solve ends sooner, for 1 or 2% more error. Thin layers are
# less of a large frame too, so its cells may come closer to the cutoff.
SOONER: dict[int, dict[str, Any]] = {
    600**2: {
        "fitting_steps": 2,
        "fitting_iterations": 5,
        "iterations": 10,
        "tolerance": 0.22,
        "headroom": 2.5,
    },
    0: {"fitting_iterations": 4, "iterations": 12, "tolerance": 0.15},  # unless it `is_small`
}

PRESETS = {
    "accurate": Preset(),
    "fast": Preset(
        search=Mending(
            CoarseToFine(
                coarsest=32,
                finest_match=8,
                steps=1,
                iterations=4,
                relaxed=False,
                smooth=0.2,
                prior=CoarseToFine.lone_prior,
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


def sized(preset: Preset, size: Size) -> Preset:
    """`preset` for frames of this size. Only the accurate and the best depend on it."""
    if is_small(size) or not any(preset is PRESETS[name] for name in ("accurate", "best")):
        return preset
    row = next(row for least, row in SOONER.items() if math.prod(size) > least)
    quicker = replace(preset, **row)
    return quicker if preset is PRESETS["accurate"] else with_headroom(quicker)


def with_headroom(preset: Preset) -> Preset:
    """For spots, or further pairs, which will resolve more than the cutoff of a search suggests."""
    return replace(preset, headroom=Preset.headroom)
