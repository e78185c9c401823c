"""Particle images whose every particle is known, with each trait of the spots set apart."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfbm.data.sheet import draw_spots
from torchfbm.data.synthetic import _at, _render

MARGIN = 10  # pixels round the frame, in which particles lie too


class Strewn(NamedTuple):
    """Two 8-bit frames, (2, H, W), and their particles' midpoints and displacements, (n, 2)."""

    frames: Tensor
    position: Tensor
    displacement: Tensor


def strew(
    flow: Tensor,
    *,
    sigma: float = 0.6,
    density: float = 0.05,
    noise: float = 0.0,
    spread: float = 0.1,
    flicker: float = 0.0,
    wobble: float = 0.0,
    peak: float = 0.85,
    background: Tensor | float = 0.0,
    integrated: bool = True,
    seed: int = 0,
) -> Strewn:
    """Spots of about `sigma` pixels and up to `peak` in height, moved by `flow`, (2, H, W).

    `spread` is the scatter of the log width from spot to spot. `wobble` and `flicker` are those of
    the log width and height from frame to frame. Grey levels are shares of 255, where they
    saturate. Pixels either are `integrated` over their area, or sample their centre.
    """
    generator, size = torch.Generator().manual_seed(seed), tuple(flow.shape[1:])
    span = torch.tensor(size[::-1])[:, None] + 2 * MARGIN
    count = round(density * int(span.prod()))
    position = torch.rand(2, count, generator=generator) * span - MARGIN
    height = peak * (0.3 + 0.7 * torch.rand(count, generator=generator))
    wide, swell, change = torch.randn(3, count, generator=generator).clamp(-2.5, 2.5)
    shift, draw = _at(flow[None], position), draw_spots if integrated else _render

    def expose(half: float) -> Tensor:
        widths = sigma * (spread * wide + half * wobble * swell).exp()
        return draw(position + half * shift, height * (half * flicker * change).exp(), widths, size)

    light = (torch.cat([expose(-0.5), expose(0.5)])[:, 0] + background).clamp_max(1)
    light += noise * torch.randn(light.shape, generator=generator)
    return Strewn((255 * light).round(), position.T, shift.T)
