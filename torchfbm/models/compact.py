"""A network small enough to train on a CPU."""

from contextlib import nullcontext
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.precision import widen
from ..core.shapes import size_of
from ..images.contrast import standardise
from ..ops.grids.borders import pad_to, shifted, surround
from ..ops.interpolation.warp import inside, positions, share_before, warp
from ..ops.spectral.filters import block_sum, enlarge, gaussian_blur
from ..terms.rigid_particles import WIDEST, remove_strain


def convolutions(*channels: int, dilations: tuple[int, ...]) -> nn.Sequential:
    """3 × 3 convolutions with activations between them, whose output starts at zero."""
    layers: list[nn.Module] = []
    for before, after, dilation in zip(channels, channels[1:], dilations, strict=False):
        last = nn.Conv2d(before, after, 3, padding=dilation, dilation=dilation)
        layers += [last, nn.LeakyReLU(0.1)]
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(*layers[:-1])


def run(layers: nn.Module, x: Tensor) -> Tensor:
    """`layers(x)` in the type of their weights, which may be narrower than that of the maths."""
    return layers(x.to(next(layers.parameters()).dtype)).to(x.dtype)


def _slopes(field: Tensor) -> Tensor:
    around = surround(field, False)
    return torch.cat([shifted(around, (a, 1)) - shifted(around, (a, -1)) for a in (-1, -2)], 1) / 2


class CompactFlowNet(nn.Module):
    """A flow network that is small enough to train on a CPU.

    It refines the flow from coarse to fine, and all steps share four convolutions. A step aligns
    the frames, and sees what Lucas and Kanade's method does: products of the image gradient and the
    frame difference. It starts untrained; `models.load_network` gives a trained one.

    Args:
        width: the number of channels in each hidden layer.
        spacings: the cell size in pixels at each step. They must halve or repeat down to 1. The
            network reaches displacements of once to twice the first.
        reference: where each vector sits: `"midpoint"` of its path, or in the `"first"` frame.
        rigid: whether the difference first loses what rigid particles put into it, as in
            `nn.DFDLoss`.
        detach: whether what a step sees is a constant to the gradients. That is quicker, and serves
            a short run from scratch. Fine-tuning needs False, or it can raise the error.
    """

    rigid, detach = False, True  # for a network that release 0.1.0 pickled

    def __init__(
        self,
        width: int = 24,
        spacings: tuple[int, ...] = (4, 2, 1, 1),
        reference: str = "midpoint",
        rigid: bool = False,
        detach: bool = True,
    ) -> None:
        super().__init__()
        if (
            not spacings
            or spacings[-1] != 1
            or any(a not in (b, 2 * b) for a, b in pairwise(spacings))
        ):
            raise ValueError(f"spacings must halve or repeat down to 1, got {spacings}")
        self.spacings, self.reference, self.before = spacings, reference, share_before(reference)
        self.rigid, self.detach = rigid, detach
        self.update = convolutions(10, width, width, width, 2, dilations=(1, 2, 3, 1))

    def _evidence(self, frames: Tensor, flow: Tensor) -> Tensor:
        """Six channels on the flow's grid, which is half as fine as the frames'."""
        dense = enlarge(flow, 2, size_of(frames))
        moves = torch.cat([-self.before * dense, (1 - self.before) * dense])
        frame0, frame1 = warp(frames, moves).chunk(2)
        valid = torch.logical_and(*inside(positions(moves), frames).chunk(2))
        scene, difference = (frame0 + frame1) / 2, frame1 - frame0
        if self.rigid:
            difference = remove_strain(difference, scene, dense, valid, False, WIDEST)
        slope, difference = _slopes(scene) * valid, difference * valid
        products = [slope * difference, slope.square(), slope.prod(1, True), difference.square()]
        return (block_sum(torch.cat(products, 1), 2) / 2).asinh()

    def forward(self, frame0: Tensor, frame1: Tensor) -> list[Tensor]:
        """Estimate the flow.

        Args:
            frame0, frame1: the two frames, `(B, C, H, W)` each.

        Returns:
            The flow after each step at spacing 1, `(B, 2, H, W)` each. The best is last.
        """
        size, unit = size_of(frame0), 2 * self.spacings[0]
        frames = widen(torch.cat([frame0, frame1])).mean(1, keepdim=True)
        frames = frames - gaussian_blur(frames, 10.0)
        frames = pad_to(frames, tuple(-(-n // unit) * unit for n in size))
        flow = frames.new_zeros(len(frame0), 2, *(n // unit for n in size_of(frames)))
        flows, previous = [], self.spacings[0]
        levels = {
            n: standardise(block_sum(gaussian_blur(frames, n / 2), n)) for n in {*self.spacings}
        }
        for spacing in self.spacings:
            if spacing < previous:
                flow = 2 * F.interpolate(flow, scale_factor=2, mode="bilinear")
            with torch.no_grad() if self.detach else nullcontext():
                evidence = self._evidence(levels[spacing], flow)
            seen = torch.cat([evidence, 2 * _slopes(flow)], 1)
            flow = flow + run(self.update, seen.contiguous(memory_format=torch.channels_last))
            previous = spacing
            if spacing == 1:
                flows.append(enlarge(flow, 2, size))
        return flows
