"""What the bound terms that compare frames have in common."""

from torch import Tensor

from ..core.shapes import Size
from ..images.agreement import Agreement
from ..images.frames import Frames
from ..ops.grids.flow_grid import FlowGrid
from ..solvers.spectrum import FlowSpectrum
from ..solvers.term import Support, Term


class OnFrames(Term):
    """A term of flows on `grid` that informs the fit, and measures where the `frames` agree."""

    informs = exact = True

    def __init__(self, frames: Frames, grid: FlowGrid) -> None:
        self.frames, self.grid = frames, grid

    def support(
        self, point: Tensor, spectrum: FlowSpectrum, size: Size, pixel: float = 1.0
    ) -> Support:
        return Agreement(self.frames, self.grid, point).support(size)
