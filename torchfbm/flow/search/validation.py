"""Vector validation: a search's flow is weighed against its rivals, and the best are kept."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ...images.frames import Frames
from .candidate import LARGE, Candidate, share_of
from .pyramid import DEEP, CoarseToFine, Report, Start
from .repair import is_lost, is_undone, repaired, smallest, turned
from .static import at_rest, with_static

SMALLEST = 48  # pixels a side; a smaller frame holds too few blocks to tell right from wrong


@dataclass(frozen=True)
class Validation:
    """`search`, and then the rivals of its flow. Volumes get `search` alone.

    The frames without their static background are a rival too. A `quick` validation tries that only
    on a whole frame, and does not look for a second motion.
    """

    search: CoarseToFine
    quick: bool = False
    tolerated: float = 0.0  # the share of the blocks that may fail unrepaired, on large frames

    def __call__(self, frames: Frames, initial: Tensor | None, report: Report) -> Start:
        start = self.search(frames, initial, report)
        if len(frames.size) != 2 or min(frames.size) < SMALLEST:
            return start
        frames.quick = self.quick
        found = smallest(self.search, Candidate.of(frames, start.flow), initial)
        found = turned(self.search, found, lost := is_lost(found))
        smooth, tolerated = found, self.tolerated if min(frames.size) >= DEEP else 0.0
        found = repaired(self.search, found, tolerated)
        mended = bool((share_of(smooth.apart(found.vectors)) > LARGE / 2).any())
        found = at_rest(self.search, found, tolerated)
        found = with_static(self.search, found, lost)
        found.frames.calibration = found.evidence.calibration
        undone = partial(is_undone, found) if mended else None
        return start._replace(flow=found.flow, frames=found.frames, undone=undone)
