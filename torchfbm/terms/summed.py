"""The data term of many pairs with one flow, as the sum of their quadratic models near that flow.

Such sums take the memory of one pair, and can be added up in any order and on any machine.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..images.frames import Frames, Level
from ..ops.grids.flow_grid import FlowGrid
from ..ops.grids.torus import Torus
from ..ops.spectral.fourier import squared_magnitude
from ..ops.spectral.helmholtz import helmholtz_filter
from ..ops.spectral.octave_filter import to_parts
from ..ops.spectral.octaves import EDGES, below, octaves
from ..ops.spectral.wavenumbers import squared_wavenumber
from ..solvers.cg import Operator, dot
from .base import DataModel, DataTerm, LevelTerm, pointwise_excess, probe_axes

FEWEST_HALVED = 4  # pairs; the halves of fewer differ too much in their texture to show the noise
COPIES = 1e-3  # halves whose gradients differ by a smaller share hold the same pairs
SECANT_LIMITS = (0.25, 4.0)  # on the curvature's correction; a step across a jump misleads it
TINY = 1e-30  # keeps ratios finite on blank frames

Sums = dict[str, Tensor]


def add(total: Sums, more: Sums) -> Sums:
    """Either may be empty."""
    return {name: total[name] + more[name] for name in total} if total and more else total or more


def to_sums(model: DataModel, half: bool) -> Sums:
    """Of one pair, in either `half` of all. Its curvature must be a matrix in each cell."""
    assert model.response is not None
    assert model.bandwidth is not None
    columns = [excess + model.mean_curvature * unit for unit, excess in probe_axes(model)]
    return {
        "gradient": model.gradient,
        "split": model.gradient if half else -model.gradient,
        "curvature": torch.cat(columns, 1),
        "mean": model.mean_curvature,
        "response": model.response,
        "bandwidth": model.bandwidth * model.response.view(1, 1),
        "pairs": torch.ones_like(model.response),
    }


def _whitening(noise: Tensor, torus: Torus, cutoff: Tensor) -> Operator:
    """The filter that gives both parts of `noise`, in each octave, the power it has at `cutoff`."""
    like = noise.dtype, noise.device
    power, bank = squared_magnitude(to_parts(noise, torus, 2)[0][0]), octaves(torus, *like)
    levels = torch.stack([((power * each.weights).sum((1, 2)) + TINY).log() for each in bank], 1)
    k2, shares = squared_wavenumber(torus, *like), torch.stack([each.squared for each in bank])
    shares[0] += below(k2, EDGES[0])
    shares[-1] += 1 - shares.sum(0)
    colour = torch.tensordot(levels, shares, 1)
    level = colour[0].flatten()[(k2 - cutoff**2).abs().argmin()]
    across, along = ((level - colour) / 2).exp()
    return helmholtz_filter(across, along, torus)


class Summed(DataTerm, LevelTerm):
    """The mean of the models that were taken at `point`, from their `sums`.

    `level` holds frames that stand for all pairs, `cutoff` is the last fit's, and `last` the term
    at the point before, if there is one.
    """

    def __init__(
        self, sums: Sums, point: Tensor, level: Level, cutoff: Tensor, last: "Summed | None"
    ) -> None:
        self.level, self.point, self.whitening = level, point, None
        self.bandwidth = sums["bandwidth"] / sums["response"].view(1, 1)
        self.mean = {name: part / sums["pairs"] for name, part in sums.items()}
        differ = sums["split"].norm() > COPIES * sums["gradient"].norm()
        if sums["pairs"] >= FEWEST_HALVED and differ:
            # Brownian motion and turbulence give noise that is not white, and would pass for flow.
            # The difference of the halves shows it.
            self.whitening = _whitening(sums["split"], level.grid.torus, cutoff)
        if last is not None:
            self._rescale(last)

    def _rescale(self, last: "Summed") -> None:
        """Match the curvature to how the gradient changed over the last step (a secant).

        A pair's model overstates it where the pairs' own flows scatter, and understates it in
        noise.
        """
        step, gradient = self.point - last.point, self.mean["gradient"]
        expected = dot(step, gradient - self.linearise(last.point).gradient)
        ratio = (dot(step, gradient - last.mean["gradient"]) + TINY) / (expected + TINY)
        for name in ("curvature", "mean"):
            self.mean[name] = self.mean[name] * ratio.clamp(*SECANT_LIMITS)
        self.mean["response"] = self.mean["mean"]

    def on(self, frames: Frames, grid: FlowGrid, oversampling: int) -> LevelTerm:
        return self

    def value(self, point: Tensor) -> Tensor:
        """Less its value where the models were taken."""
        slope = self.mean["gradient"] + self.linearise(point).gradient
        total = (slope * (point - self.point)).sum() * math.prod(self.level.grid.torus.spacing)
        return total / (2 * math.prod(self.level.grid.size))

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> DataModel:
        shift = self.mean["mean"] if mean_curvature is None else mean_curvature
        model = DataModel(
            self.point,
            self.mean["gradient"],
            shift,
            pointwise_excess(self.mean["curvature"].clone(), shift),
            response=self.mean["response"],
            bandwidth=self.bandwidth,
        ).about(point)
        if self.whitening is None:
            return model
        white = replace(model, point=self.whitening(point), gradient=self.whitening(model.gradient))
        return replace(model, observed=white)
