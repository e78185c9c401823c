"""A network that starts from the search of `estimate`."""

from typing import Any

import torch
from torch import Tensor, nn

from ..core.checks import check_choice, check_field
from ..core.precision import full_precision
from ..core.shapes import size_of
from ..flow.presets import PRESETS
from ..flow.search.pyramid import Start
from ..images.checks import check_frames
from ..images.frames import Frames
from ..nn.outputs import at_size, map_flows
from ..ops.interpolation.spline import sample_linear
from ..ops.interpolation.warp import REFERENCES, inside, positions, warp
from ..ops.spectral.filters import gaussian_blur
from ..terms.dfd import NEARLY_KEPT

SMOOTHING = 3.0  # pixels; the search's finer detail is mostly noise, and is left to the network


def reference_of(network: nn.Module, given: str | None) -> str:
    """Where a network's vectors sit: as `given`, as it or a part of it says, or at the midpoint."""
    if not isinstance(network, nn.Module):
        raise TypeError(
            f"network must be a torch.nn.Module, such as models.load_network gives; got {network!r}"
        )
    stated = (getattr(part, "reference", None) for part in network.modules())
    own = next((each for each in stated if isinstance(each, str) and each in REFERENCES), None)
    if given and own and given != own:
        raise ValueError(f"reference is {given!r}, but the network has {own!r}; give them the same")
    return given or own or "midpoint"


def search(frames: Frames) -> Start:
    """That of the default preset."""
    return PRESETS["accurate"].sized(frames.size).search(frames, None, lambda done: None)


@torch.no_grad()
@full_precision
def _search(frame0: Tensor, frame1: Tensor, reference: str) -> Start:
    check_field(frame0, "frame0")
    check_frames(frame0, frame1, frame0.ndim - 2)
    return search(Frames(frame0, frame1, reference=reference, periodic=False))


def run_from(network: nn.Module, found: Start, frame0: Tensor, frame1: Tensor) -> Any:
    """The `network`'s flows, from that which a search has `found`."""
    # The blur runs on the torus, past the frame's borders, so that it keeps the slopes there.
    smooth = gaussian_blur(found.flow, SMOOTHING / max(found.grid.torus.spacing), True)
    start, shares = found.grid.to_pixels(smooth), (-found.frames.before, 1 - found.frames.before)
    seen = torch.logical_and(*(inside(positions(start, share), start) for share in shares))
    if (mask := found.frames.mask) is not None:
        for share in shares:
            seen &= sample_linear(mask.expand_as(seen), positions(start, share)) > NEARLY_KEPT
    # What only one frame shows is made blank in both, and keeps the search's flow.
    blank = (frame0.mean((2, 3), keepdim=True) + frame1.mean((2, 3), keepdim=True)) / 2
    aligned = (
        warp(frame, share * start).to(frame.dtype).where(seen, blank)
        for frame, share in zip((frame0, frame1), shares, strict=True)
    )

    def whole(rest: Tensor) -> Tensor:
        rest = at_size(rest, size_of(start)) * seen
        return rest + sum(abs(x) * sample_linear(start, positions(rest, x)) for x in shares)

    return map_flows(whole, network(*aligned))


class SearchStart(nn.Module):
    """Let any flow network follow motions that are beyond its reach.

    The search of `estimate` finds a rough flow. The network then sees the frames aligned by that,
    and finds what is left. Gradients reach the network and the frames; the search is a constant.

    Args:
        network: any module from two frames to flows, trained or not.
        reference: where its vectors sit: `"midpoint"` of their paths, or in the `"first"` frame. If
            None, that is the network's own `reference`, or else the midpoint.

    Example:
        >>> import torch, torchfbm
        >>> network = torchfbm.models.SearchStart(torchfbm.models.load_network("compact"))
        >>> frame0, frame1, _ = torchfbm.data.particle_pair(torch.full((1, 2, 160, 160), 20.0))
        >>> round(network(frame0, frame1).median().item())
        20
    """

    def __init__(self, network: nn.Module, reference: str | None = None) -> None:
        super().__init__()
        self.network = network
        self.reference: str = reference_of(network, reference)
        check_choice(self.reference, REFERENCES, "reference")

    def forward(self, frame0: Tensor, frame1: Tensor) -> Any:
        """Estimate the flow.

        Args:
            frame0, frame1: the two frames, `(B, C, H, W)` each.

        Returns:
            What the network returns, with each flow made whole, `(B, 2, H, W)`.
        """
        return run_from(self.network, _search(frame0, frame1, self.reference), frame0, frame1)
