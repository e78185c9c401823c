"""The data term of many pairs with one flow, as the sum of their quadratic models near that flow.

Such sums take the memory of one pair, and can be added up in any order and on any machine.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.precision import VANISHING
from ..core.shapes import Size
from ..images.agreement import Agreement
from ..images.frames import Frames
from ..ops.grids.torus import Torus
from ..ops.spectral.fourier import squared_magnitude
from ..ops.spectral.helmholtz import helmholtz_filter
from ..ops.spectral.octave_filter import to_parts
from ..ops.spectral.octaves import EDGES, below, octaves
from ..ops.spectral.wavenumbers import squared_wavenumber
from ..solvers.cg import Operator, dot
from ..solvers.loop import Posterior
from ..solvers.quadratic import Quadratic, pointwise_excess, probe_axes
from ..solvers.spectrum import FlowSpectrum
from ..solvers.term import Support
from .frozen import Frozen

FEWEST_HALVED = 4  # pairs; the halves of fewer differ too much in their texture to show the noise
COPIES = 1e-3  # halves whose gradients differ by a smaller share hold the same pairs
SECANT_LIMITS = (0.25, 4.0)  # on the curvature's correction; a step across a jump misleads it

Sums = dict[str, Tensor]


def add(total: Sums, more: Sums) -> Sums:
    """Either may be empty."""
    return {name: total[name] + more[name] for name in total} if total and more else total or more


def to_sums(model: Quadratic, half: bool) -> Sums:
    """The part of one pair, in either `half` of all. Its curvature must be pointwise."""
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
    levels = torch.stack(
        [((power * each.weights).sum((1, 2)) + VANISHING).log() for each in bank], 1
    )
    k2, shares = squared_wavenumber(torus, *like), torch.stack([each.squared for each in bank])
    shares[0] += below(k2, EDGES[0])
    shares[-1] += 1 - shares.sum(0)
    colour = torch.tensordot(levels, shares, 1)
    level = colour[0].flatten()[(k2 - cutoff**2).abs().argmin()]
    across, along = ((level - colour) / 2).exp()
    return helmholtz_filter(across, along, torus)


def _model(mean: Sums, point: Tensor, scale: Tensor | None = None) -> Quadratic:
    """From the `mean` of the pairs' sums. A `scale` corrects its curvature to the true one."""
    factor = 1 if scale is None else scale
    mean_curvature = factor * mean["mean"]
    return Quadratic(
        point,
        mean["gradient"],
        mean_curvature,
        pointwise_excess(factor * mean["curvature"], mean_curvature),
        response=mean["response"] if scale is None else mean_curvature,
        bandwidth=(mean["bandwidth"] / mean["response"]).view(1, 1),
    )


def _secant(model: Quadratic, last: Quadratic) -> Tensor:
    """How much the gradient changed since the `last` pass, against what the `model` expects.

    A pair's model overstates that where the pairs' own flows scatter, and understates it in noise.
    """
    step = model.point - last.point
    changes = model.gradient - last.gradient, model.curvature(step)
    found, expected = (dot(step, change) + VANISHING for change in changes)
    return (found / expected).clamp(*SECANT_LIMITS)


class Summed(Frozen):
    """The mean of the pairs' models, from their `sums` at the flow that the solve has `reached`.

    The `frames` stand for all pairs. `last` is the term of the pass before, if there is one.
    Where the sums hold the evidence's "moments", those tell what was measured.
    """

    def __init__(
        self, sums: Sums, reached: Posterior, frames: Frames, last: "Summed | None"
    ) -> None:
        mean = {name: part / sums["pairs"] for name, part in sums.items()}
        model = _model(mean, reached.mean)
        if last is not None:
            model = _model(mean, reached.mean, _secant(model, last.model))
        super().__init__(model, frames, reached.grid)
        self.pooled = (mean["moments"], float(sums["pairs"])) if "moments" in mean else None
        self.whitening = None
        differ = sums["split"].norm() > COPIES * sums["gradient"].norm()
        if sums["pairs"] >= FEWEST_HALVED and differ:
            # Brownian motion and turbulence give noise that is not white, and would pass for flow.
            # The difference of the halves shows it.
            self.whitening = _whitening(sums["split"], self.grid.torus, reached.spectrum.cutoff)

    def agreement(self, point: Tensor) -> Agreement:
        """By the evidence of all pairs, which grows surer with each."""
        return Agreement(self.frames, self.grid, point, self.pooled)

    def support(
        self, point: Tensor, spectrum: FlowSpectrum, size: Size, pixel: float = 1.0
    ) -> Support:
        return self.agreement(point).support(size)

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        model = super().linearise(point, mean_curvature)
        if self.whitening is None or mean_curvature is not None:
            return model
        white = replace(model, point=self.whitening(point), gradient=self.whitening(model.gradient))
        return replace(model, observed=white)
