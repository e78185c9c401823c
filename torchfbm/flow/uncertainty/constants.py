"""The constants of the error bars. `python -m benchmarks.error_bars --fit` fits them again.

Each scales one cause of error. Together they make the 95% intervals narrow, yet cover 90 to 99% of
each pair, on scenes of every kind. The search starts from these values, and leaves one as it is if
the score hardly depends on it.
"""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True, kw_only=True)
class Constants:
    # Factors on the posterior's variance, since the prior is a guess. The local fit drops eddies
    # that are no stronger than the noise, and a rough flow has more of them: it takes `hidden` / H.
    inflation: float = 1.3
    hidden: float = 2.3

    # A feature reports the motion within this many pixels of where it seems to be, at an image
    # bandwidth of 1 radian a pixel.
    feature_length: float = 0.5
    steep: float = 0.04  # the squared gradient from which features tear
    tearing: float = 6.0  # pixels of error for each unit beyond that
    faint_reach: float = 8.0  # pixels, over which a gradient may go on unseen without texture
    gap: float = 4.0  # on the variance about a local mean, which understates that across a gap

    # Spots measure so well that the prior's own faults make up much of the error.
    spot_shared: float = 0.2  # of the frame's mean variance; a calm region is never quite as sure
    spot_between: float = 0.008  # of the flow's curvature times the area per spot
    spot_rough: float = 0.1  # pixels; a gradient's error from detail below any spacing
    spot_losses: float = 0.6  # of what faint texture and steep gradients cost the frame difference

    # In an ensemble the halves measure the noise, and there are particles everywhere.
    ensemble_variance: float = 0.78  # on the posterior's variance
    ensemble_error: float = 0.045  # on a pair's model error
    ensemble_vorticity: float = 1.8  # on the vorticity's variance, beyond those two

    # The vorticity's own factors on the posterior's variance, under one prior and a local one.
    vorticity_inflation: float = 0.67
    vorticity_hidden: float = 1.7
    vorticity_share: float = 0.026  # its error, as a share of the flow's gradient
    vorticity_length: float = 1.0  # pixels, by which its features may be smeared or misplaced


FITTED = Constants()


class Doubt(NamedTuple):
    threshold: float  # of a sign's strength
    variance: float  # that it adds from twice that strength on, in pixels² or times its own scale


# `doubts` explains each sign. `python -m benchmarks.doubts` fits these again, from here. The
# values below lean to caution, and were set by hand on the sweep: "torn" and "lost" are lower than
# the fit's, or jets among sparse particles would go unannounced, and "held" just clears ordinary
# pairs. The signs of a second motion add more, since the fit leaves out `doubts.WIDESPREAD`.
DOUBTS = {
    "between": Doubt(0.00024, 50.0),
    "torn": Doubt(0.0001, 50.0),
    "lost": Doubt(0.7, 50.0),
    "pulled": Doubt(1.5, 25.0),
    "dragged": Doubt(0.12, 5.0),
    "held": Doubt(0.85, 25.0),
    "fine_stripes": Doubt(0.45, 150.0),
    "stripes": Doubt(0.65, 200.0),
    "changing_stripes": Doubt(0.63, 500.0),
    "overshot": Doubt(0.18, 1.0),
}
