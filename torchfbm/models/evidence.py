"""What the learned prior's network sees of a first estimate. It sees no grey level.

Each channel is in units of the estimate's own error, and of the wavelength at which the flow meets
the noise. So one network serves any noise and any scale.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..core.precision import TINY
from ..core.shapes import corner, sample_mean
from ..ops.grids.flow_grid import FlowGrid
from ..ops.interpolation.resample import derivative
from ..priors.gaussian import Gaussian
from ..priors.whittle_flow import TOP_WAVENUMBER
from ..solvers.gauss_newton import gauss_newton_step
from ..solvers.quadratic import Quadratic, probe_axes
from ..solvers.spectrum import FlowSpectrum
from .compact import run

ITERATIONS = 8  # of conjugate gradients, for the first estimate
LEAST_CUTOFF, LEAST_ERROR = 0.02, 1e-6  # these keep blank frames finite
BORDER = 4.0  # cells over which the mark of the frame's borders fades
# The channels are four vectors and a tensor that follow the flow's sign, then a tensor and nine
# numbers that do not. These are their signs once x is mirrored, their order once x and y are
# swapped, and their signs once the frames are.
MIRRORED = (-1, 1) * 4 + (1, -1, -1, 1) * 2 + (1,) * 9
SWAPPED = (1, 0, 3, 2, 5, 4, 7, 6, 11, 10, 9, 8, 15, 14, 13, 12, *range(16, 25))
REVERSED = (-1,) * 12 + (1,) * 13
CHANNELS, VIEWS = len(SWAPPED), 16
FLOW_CHANNELS = (
    21  # the first ones; the rest tell where the borders are, and what the noise is like
)


class Evidence(NamedTuple):
    """`channels` on the cells that the frame covers, and the expected `error` in pixels.

    `fill` is about the share of those cells that have texture.
    """

    channels: Tensor
    error: Tensor
    fill: Tensor


def _context(model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum, cell: float) -> Tensor:
    """The nearness of the borders, the local noise, its scatter, and the particles' size."""
    ones = torch.ones_like(model.point[:, :1][corner(grid.cover)])
    rows, columns = (torch.arange(n, dtype=ones.dtype, device=ones.device) for n in grid.cover)
    inwards = rows.minimum(rows.flip(0))[:, None].minimum(columns.minimum(columns.flip(0)))
    maps = [
        2 * (not grid.periodic) * (-inwards / BORDER).exp(),
        model.scatter.noise[corner(grid.cover)].clamp_min(TINY).log() if model.scatter else 0,
        2 * spectrum.scatter_share,
        (spectrum.bandwidth.view_as(spectrum.noise) * cell / 3).clamp_min(LEAST_CUTOFF).log(),
    ]
    return torch.cat([ones * each for each in maps], 1)


def gather(model: Quadratic, grid: FlowGrid, spectrum: FlowSpectrum, prior: Gaussian) -> Evidence:
    """Of the optimum of `model` and `prior`. The factors bring each channel's RMS near 1."""
    mean, torus, inner = model.mean_curvature, grid.torus, corner(grid.cover)
    resolvent, cell = prior.resolvent(mean), math.sqrt(math.prod(torus.spacing))
    flow = gauss_newton_step(model, resolvent, ITERATIONS).value
    cutoff = spectrum.cutoff.clamp(LEAST_CUTOFF, TOP_WAVENUMBER)
    error = spectrum._replace(cutoff=cutoff).expected_error() + LEAST_ERROR
    gradient = model.about(flow).gradient  # what the prior holds against the data
    across, down = (derivative(flow, axis, torus, torus.shape) for axis in (-1, -2))
    laplacian = derivative(across, -1, torus, grid.cover) + derivative(down, -2, torus, grid.cover)
    curvature = torch.cat([excess[inner] for _, excess in probe_axes(model)], 1) / mean
    texture = 2 + curvature[:, :1] + curvature[:, 3:]
    numbers = [
        torch.ones_like(error),  # the convolutions' padding is 0, so this marks the borders
        (2 * cutoff * cell).log(),
        spectrum.hurst - 1.5,
        3 * spectrum.divergent_share,
        (10 * error).log() / 3,
    ]
    fields = [
        gradient[inner] * cell / (mean * spectrum.noise.sqrt() + TINY),
        resolvent(gradient)[inner] * (3 / error),
        laplacian / (2 * error * cutoff**2),
        flow[inner] / 2,
        torch.cat([across, down], 1)[inner] / (3 * error * cutoff),
        curvature,
        torch.cat(numbers, 1).expand(-1, -1, *grid.cover),
        _context(model, grid, spectrum, cell),
    ]
    fill = sample_mean(texture).square() / (sample_mean(texture.square()) + TINY)
    return Evidence(torch.cat(fields, 1).asinh(), error, fill)


def _mirror(x: Tensor) -> Tensor:
    return x.flip(3) * x.new_tensor(MIRRORED[: x.shape[1]])[:, None, None]


def _swap(x: Tensor) -> Tensor:
    return x.index_select(1, torch.tensor(SWAPPED[: x.shape[1]], device=x.device)).mT


def _reverse(x: Tensor) -> Tensor:
    return x * x.new_tensor(REVERSED[: x.shape[1]])[:, None, None]


def in_view(network: nn.Module, channels: Tensor, view: int) -> Tensor:
    """The network's flow for one of the `VIEWS` of the same motion, turned back again.

    Each bit of `view` makes one move. Two mirrors with no swap between cancel, so 12 views differ.
    """
    moves = [m for bit, m in enumerate((_mirror, _swap, _mirror, _reverse)) if view >> bit & 1]
    for move in moves:
        channels = move(channels)
    flow = run(network, channels)
    for move in reversed(moves):
        flow = move(flow)
    return flow
