"""A network's flow on a user's frames, judged as that of `estimate` is."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core.shapes import squared_length
from ..flow.quality.notes import NOTEWORTHY, unmeasured_note
from ..flow.readout import as_estimate, warn_of
from ..flow.result import FlowEstimate
from ..flow.search.candidate import APART, share_of
from ..flow.task import Task
from ..images.agreement import Agreement
from ..images.contrast import scale_pairs
from ..images.evidence import BLOCK, SPACING
from ..images.frames import Frames
from ..nn.outputs import at_size, final_flow
from ..ops.spectral.filters import binomial_blur, enlarge
from .search_start import reference_of, run_from, search

LOST = 0.01  # of the frame; a network that misses more of what the search measures is run again


class NotFinite(ValueError):
    """A network gave a flow that holds NaN or infinite values."""


class _Judged(NamedTuple):
    """A `flow` on the pixels, where it is `measured`, and the `odds` for it near each pixel."""

    flow: Tensor
    measured: Tensor
    odds: Tensor

    @classmethod
    def of(cls, flow: Tensor, frames: Frames) -> "_Judged":
        grid = frames.grid(1)
        agreement = Agreement(frames, grid, grid.extend(flow))
        odds = enlarge(binomial_blur(agreement.evidence.odds, False), SPACING * BLOCK, frames.size)
        return cls(flow, agreement.support(frames.size).measured, odds)

    def against(self, rival: "_Judged") -> "_Judged":
        """Less the places at which a `rival` is another match, and a better one."""
        apart = squared_length(self.flow - rival.flow, 1) > APART**2
        return self._replace(measured=self.measured & ~(apart & (rival.odds > self.odds)))

    def or_else(self, other: "_Judged", wanted: Tensor, handicap: Tensor) -> "_Judged":
        """The `other` for the pairs in which that is `wanted`, and measures more."""
        better = wanted & (share_of(other.measured) > share_of(self.measured) - handicap)
        return _Judged(*(new.where(better, own) for own, new in zip(self, other, strict=True)))


@contextmanager
def _evaluating(network: nn.Module) -> Iterator[None]:
    training = [part for part in network.modules() if part.training]
    network.eval()
    try:
        yield
    finally:
        for part in training:
            part.training = True


def _judge(output: Any, frames: Frames, rival: _Judged) -> _Judged:
    flow = at_size(final_flow(output, frames.size), frames.size).float()
    if not flow.isfinite().all():
        raise NotFinite("the network gave a flow that is not finite")
    return _Judged.of(flow, frames).against(rival)


@torch.no_grad()
def run_network(
    network: nn.Module,
    frame0: Any,
    frame1: Any,
    *,
    mask: Any = None,
    reference: str | None = None,
    restart: bool = True,
) -> FlowEstimate:
    """Run a flow network on frames of any intensity, and find where its flow can be trusted.

    The flow passes the validation of `estimate`, so `measured` is False wherever the frames are
    blank, where the flow does not align them, and where the search of `estimate` finds a better
    match more than 1.5 px away.

    Args:
        network: any module from two grey frames to flows, such as `models.load_network` gives. It
            gets each pair scaled to run from 0 to 1, as in training, and runs in evaluation mode.
        frame0, frame1: tensors or arrays, `(H, W)`, `(B, H, W)` or `(B, C, H, W)`.
        mask: `(H, W)`, or one per pair; True or non-zero on the pixels to use.
        reference: where the network's vectors sit, as for `models.SearchStart`.
        restart: whether a pair that has a mask, or in which the network loses the motion, is run
            again as by `models.SearchStart`. The flow of which more is measured is kept.

    Returns:
        A `FlowEstimate`, with `flow`, `measured` and `notes`. It has no prior and no error bars.
    """
    task = Task.of(frame0, frame1, mask=mask, reference=reference_of(network, reference))
    found = search(given := task.frames())
    frames, rival = found.frames, _Judged.of(found.grid.to_pixels(found.flow), found.frames)
    grey = (frame.mean(1, keepdim=True) for frame in given.given)
    first, second = scale_pairs(torch.cat(list(grey), 1)).float().chunk(2, 1)
    with _evaluating(network):
        best = _judge(network(first, second), frames, rival)
        lost = share_of(rival.measured & ~best.measured) > LOST
        # A mask's edge stands still, and holds a network back unless the frames are aligned first.
        masked = torch.zeros_like(lost) if frames.mask is None else share_of(frames.mask) < 1
        if restart and (lost | masked).any():
            output = run_from(network, found, first, second)
            best = best.or_else(_judge(output, frames, rival), lost | masked, LOST * masked)
    missed = 1 - share_of(best.measured) / (1 if task.usable is None else share_of(task.usable))
    notes = tuple(
        f"pair {index}: " * (len(missed) > 1)
        + unmeasured_note(share, given.given, index, " for the network")
        for index, share in enumerate(missed.flatten().tolist())
        if share > NOTEWORTHY
    )
    fields = {"flow": best.flow, "measured": best.measured[:, 0], "notes": notes}
    result = as_estimate(fields | {"converged": torch.ones_like(lost).flatten()}, task.single)
    return warn_of(result, stacklevel=3)
