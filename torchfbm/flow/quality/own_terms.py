"""How far `measured` and the error bars, which were made for the library's terms, suit a user's.

Both judge a match by the grey levels. The error bars also take each pixel for a measurement of its
own vector, with a noise of its own.
"""

from dataclasses import replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from ...core.shapes import sample_mean
from ...ops.interpolation.warp import inside, positions
from ...solvers.term import Composed, Term
from ...terms.autograd import OnPixels
from ...terms.probes import Hold, hold
from ..pair import Optimum
from ..search.pyramid import LEAST_OVERLAP
from ..uncertainty.doubts import Sign
from ..uncertainty.model_error import BROAD
from .notes import NOTEWORTHY

OVERRULED = 0.25  # of the frame; a term that holds as much more than the grey levels is no chance


class _Own:
    """A user's `term`, and the `flow` on the pixels as it sees it."""

    def __init__(self, term: OnPixels, flow: Tensor) -> None:
        self.term, self.flow = term, flow

    @cached_property
    def hold(self) -> Hold:
        return hold(self.term.function, self.flow, self.term.grid.periodic)

    @cached_property
    def faults(self) -> list[str]:
        return self.term.faults(self.flow)


def _own_in(summand: Term, optimum: Optimum) -> _Own | None:
    *wrappers, term = (part for part in summand.modules() if isinstance(part, Term))
    if not isinstance(term, OnPixels):
        return None
    maps = (part.linear for part in wrappers if isinstance(part, Composed))
    point = reduce(lambda field, linear: linear(field), maps, optimum.mean)
    return _Own(term, optimum.grid.to_pixels(point))


class OwnTerms:
    """The user's own among the terms of an `optimum`. There may be none."""

    def __init__(self, optimum: Optimum) -> None:
        self.optimum = optimum
        self.found = list(filter(None, (_own_in(t, optimum) for t in optimum.term.summands)))

    def _gained(self, held: Tensor, measured: Tensor) -> Tensor:
        """The usable pixels that are `held` and not `measured`."""
        mask = self.optimum.frames.mask
        return held & ~measured if mask is None else held & ~measured & (mask > 0)

    def overrule(
        self, measured: Tensor, signs: dict[str, Sign]
    ) -> tuple[Optimum, Tensor, dict[str, Sign]]:
        """The optimum, `measured` and the `signs`, less what grey levels wrongly tell of them.

        Frames that only the term can match, such as a negative and a positive, are measured where
        it holds the flow. Their difference gives no signs of doubt, nor the size of their features.
        """
        optimum, comparing = self.optimum, [own for own in self.found if own.term.informs]
        alone = len(comparing) == sum(term.informs for term in optimum.term.summands)
        if not alone or (sample_mean((~measured).float()) <= OVERRULED).all():
            return optimum, measured, signs
        held = torch.zeros_like(measured)
        for own in comparing:
            sound = measured.new_tensor([not fault for fault in own.faults])
            held |= own.hold.every & sound.view(-1, *[1] * (measured.ndim - 1))
        if not optimum.grid.periodic:  # a flow that has left the frame leaves nothing to mismatch
            flow = comparing[0].flow
            held &= sample_mean(inside(positions(flow), flow).float()) > LEAST_OVERLAP
        gained = self._gained(held, measured)
        overruled = sample_mean(gained.float()) > OVERRULED
        bandwidth = optimum.spectrum.bandwidth.masked_fill(overruled, BROAD)
        return (
            replace(optimum, spectrum=optimum.spectrum._replace(bandwidth=bandwidth)),
            measured | gained & overruled,
            {name: x._replace(strength=x.strength * ~overruled) for name, x in signs.items()},
        )

    def distrust(self, measured: Tensor) -> list[str]:
        """For each sample, why its error bars may not cover as they should, or nothing."""
        reasons = [""] * len(measured)
        for own in self.found:
            shares = sample_mean(self._gained(own.hold.some, measured).float()).flatten().tolist()
            for index, (fault, share) in enumerate(zip(own.faults, shares, strict=True)):
                unheeded = (
                    f"they are too wide on {share:.0%} of the frame, where only "
                    f"{own.term.function.name} tells of the flow"
                )
                reasons[index] = reasons[index] or fault or unheeded * (share > NOTEWORTHY)
        return reasons
