"""Vector validation: a search's flow is weighed against its rivals, and the best are kept."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ...images.frames import Frames
from .candidate import Candidate
from .pyramid import DEEP, CoarseToFine, Report, Start
from .repair import is_lost, is_undone, repaired, smallest, turned
from .static import at_rest, with_static

SMALLEST = 48  # pixels a side; a smaller frame holds too few blocks to tell right from wrong


@dataclass(frozen=True)
class Validation:
    """`search`, and then the rivals of its flow. Volumes get `search` alone.

    The frames without their static background are a rival too. Unless `static`, that is tried only
    on a whole frame, and with no search for a second motion.
    """

    search: CoarseToFine
    static: bool = True
    tolerated: float = 0.0  # the share of the blocks that may fail unrepaired, on large frames

    def __call__(self, frames: Frames, initial: Tensor | None, report: Report) -> Start:
        start = self.search(frames, initial, report)
        if len(frames.size) != 2 or min(frames.size) < SMALLEST:
            return start
        frames.keeps_background = not self.static
        found = smallest(self.search, Candidate.of(frames, start.flow), initial)
        lost = is_lost(found)
        if frames.ambiguous is not None:
            lost &= ~frames.ambiguous.view_as(lost)
        found = turned(self.search, found, lost)
        smooth, tolerated = found, self.tolerated if min(frames.size) >= DEEP else 0.0
        found = repaired(self.search, found, tolerated)
        mended = found is not smooth
        found = at_rest(self.search, found, tolerated)
        found = with_static(self.search, found, lost)
        found.frames.calibration = found.evidence.calibration
        undone = partial(is_undone, found) if mended else None
        return start._replace(flow=found.flow, frames=found.frames, undone=undone)
