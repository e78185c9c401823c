"""A small U-Net."""

from functools import partial
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.shapes import corner, size_of
from ..ops.grids.borders import pad_to

GATE = 2.0  # the largest factor of a block's product; without a limit, training diverges
OUTPUT_GAIN = 0.3  # so that the last layer's first steps do not overshoot


class GatedBlock(nn.Module):
    """A residual block whose activation is a product, so that one feature can steer another.

    If `bounded`, it scales strong features down to an RMS of 1 first. Long runs diverge otherwise.
    """

    bounded = False  # for a block that release 0.1.0 pickled

    def __init__(self, width: int, bounded: bool = False) -> None:
        super().__init__()
        self.look = nn.Conv2d(width, 2 * width, 3, padding=1)
        self.mix = nn.Conv2d(width, width, 1)
        self.bounded = bounded

    def forward(self, x: Tensor) -> Tensor:
        seen = x
        if self.bounded:
            seen = F.rms_norm(x.movedim(1, -1), x.shape[1:2], eps=1.0).movedim(-1, 1)
        value, gate = self.look(seen).chunk(2, 1)
        return x + self.mix(value * F.hardtanh(gate, -GATE, GATE))


class UNet(nn.Module):
    """One level for each of `widths`, each half as fine as the last. Its output starts at zero."""

    def __init__(
        self, inputs: int, outputs: int, widths: tuple[int, ...], bounded: bool = False
    ) -> None:
        super().__init__()
        block = partial(GatedBlock, bounded=bounded)
        self.first = nn.Conv2d(inputs, widths[0], 3, padding=1)
        self.down = nn.ModuleList(
            nn.Sequential(nn.Conv2d(fine, coarse, 2, 2), block(coarse), block(coarse))
            for fine, coarse in pairwise(widths)
        )
        self.narrow = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.up = nn.ModuleList(nn.Sequential(block(n), block(n)) for n in widths[:-1])
        self.last = nn.Conv2d(widths[0], outputs, 3, padding=1, bias=False)
        nn.init.zeros_(self.last.weight)

    def forward(self, field: Tensor) -> Tensor:
        size, unit = size_of(field), 2 ** len(self.down)
        field = pad_to(field, tuple(-(-n // unit) * unit for n in size))
        levels = [self.first(field.contiguous(memory_format=torch.channels_last))]
        for down in self.down:
            levels.append(down(levels[-1]))
        x = levels.pop()
        for index in reversed(range(len(levels))):
            x = self.up[index](levels.pop() + F.interpolate(self.narrow[index](x), scale_factor=2))
        return OUTPUT_GAIN * self.last(x)[corner(size)]
