"""What a term is bound to, so that it becomes a function of the flow on the solver's cells."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

from torch import Tensor

from ..images.frames import Frames, Level
from ..ops.grids.flow_grid import FlowGrid
from ..solvers.term import Term
from .autograd import differentiate


class Binding(NamedTuple):
    """The `frames`, and the `grid` of the flow.

    Oversampled frames take more memory than all the rest of a solved pair. Unless they are
    `stored`, a term makes them anew whenever it is asked.
    """

    frames: Frames
    grid: FlowGrid
    oversampling: int = 2
    stored: bool = True

    def level(self, with_background: bool = False) -> Callable[[], Level]:
        """A function that returns the oversampled frames at full resolution."""
        make = partial(Level, self.frames, 1, self.grid, self.oversampling, with_background)
        return cache(make) if self.stored else make

    def differentiate(self, function: Callable[..., Tensor]) -> Term:
        """A user's term or callable, bound."""
        return differentiate(function, self.frames, self.grid, self.level())
