"""Many frames of one steady 3D flow in a thick light sheet, for sequences and ensembles."""

import torch
from torch import Tensor

from torchfbm.data.depth import FLOWS, sheet_mean
from torchfbm.data.scenes import Canvas
from torchfbm.data.sheet import DEPTH, draw_spots

SIGMA, NOISE, UNEVENNESS = 0.7, 0.01, 0.5  # pixels, grey levels, and the spread of log brightness
REACH = 7, 2  # pixels that a particle may move in a step, along the sheet and across it


def thick_films(
    name: str, half_thickness: float, films: int, frames: int, density: float, side: int = 192
) -> tuple[Tensor, Tensor]:
    """Films with particles of their own, (films, frames, side, side), and the true flow."""
    canvas = Canvas((side, side), generator := torch.Generator().manual_seed(0))
    flow, lit = FLOWS[name](canvas), DEPTH * half_thickness
    margin = torch.tensor([0, 0, lit]) + frames * torch.tensor(REACH)[[0, 0, 1]]
    span = torch.tensor([side, side, 0]) + 2 * margin
    count, images = round(density * float(span.prod()) / (2 * lit)), []
    for _ in range(films):
        points = (torch.rand(count, 3, generator=generator) * span - margin).T
        peak = 0.4 * (UNEVENNESS * torch.randn(count, generator=generator)).exp()
        for _ in range(frames):
            light = peak * torch.exp(-((points[2] / half_thickness) ** 2))
            images.append(draw_spots(points[:2], light, torch.full_like(peak, SIGMA), canvas.size))
            points = points + flow(points + flow(points) / 2)
    stack = torch.cat(images).view(films, frames, side, side)
    noise = NOISE * torch.randn(stack.shape, generator=generator)
    return stack.clamp_max(1) + noise, sheet_mean(flow, canvas, half_thickness)[0]
