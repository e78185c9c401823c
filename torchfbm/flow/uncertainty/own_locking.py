"""The peak locking of a user's term, which is measured on frames that are moved exactly.

Interpolation smooths the frames' noise most between the pixels, so a term that warps them has a
bias A sin ωu. Moving the frames apart by half its period reverses the bias, and little else.
"""

import math
from functools import reduce

import torch
from torch import Tensor

from ...core.callables import diagonal_of
from ...core.precision import VANISHING
from ...core.shapes import sample_mean, size_of
from ...ops.grids.torus import Torus, broadcast
from ...ops.spectral.fourier import from_fourier, to_fourier
from ...ops.spectral.wavenumbers import slope_wavenumbers
from ...solvers.term import plain
from ...terms.autograd import OnOwnFrames
from ..pair import Optimum


def _moved(frame: Tensor, distance: float, like: Tensor) -> Tensor:
    """`frame`, moved by so many pixels along every axis, with all its noise kept.

    It stays within its own range, outside which the term may not be defined.
    """
    frame, size = frame.to(like), size_of(frame)
    phase = reduce(torch.add, broadcast(slope_wavenumbers(Torus.of(size), like.dtype, like.device)))
    moved = from_fourier(to_fourier(frame) * (-1j * distance * phase).exp(), size)
    return moved.clamp(frame.min(), frame.max())


def own_locking(optimum: Optimum, flow: Tensor, measured: Tensor) -> Tensor | None:
    """The bias at each pixel of the `flow`, if a term of the user's alone compares the frames."""
    term, *others = (plain(each) for each in optimum.term.summands if each.informs)
    if others or not isinstance(term, OnOwnFrames) or any(term.faults(flow)):
        return None
    moves = -term.frames.before, 0.5  # half a pixel, for each frame that is warped
    apart = moves[1] - moves[0]
    moved = term.cost_of(_moved(f, x, flow) for f, x in zip(term.frames.given, moves, strict=True))
    gradient, wave = term.function.with_gradient(flow)[1], (math.pi / apart * flow).sin() * measured
    force = (moved.with_gradient(flow + apart)[1] - gradient) / 2
    stiffness = diagonal_of(term.function.pointwise_curvature(flow, gradient))
    return wave * sample_mean(force * wave) / (sample_mean(stiffness * wave**2).abs() + VANISHING)
