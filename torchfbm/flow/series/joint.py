"""The joint solve of tied pairs: the sum of their data terms, under the prior over time."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...core.shapes import Size, corner
from ...ops.grids.flow_grid import FlowGrid
from ...priors.gaussian import Gaussian
from ...priors.temporal import Modes, OverTime, mix
from ...solvers.loop import solve_map
from ...solvers.quadratic import Quadratic, probe_axes
from ...solvers.schedule import Stage
from ...solvers.spectrum import FlowSpectrum
from ...solvers.term import Term
from ..pair import Optimum, Pooled, bind
from ..presets import Preset
from .basis import Basis
from .ties import Window

# For frames of up to so many pixels, the iterations of conjugate gradients in each Gauss-Newton
# step. The fewer keep the joint solve quicker than the pairs' own, for a few percent more error.
ITERATIONS = {256**2: (5, 10), 600**2: (3, 6), math.inf: (10,)}


class _Pairs(Term):
    """The data terms of the `optima`, as one of changes to their `flows`, (T, 2, ...).

    All share the mean curvature `response`. With `frozen`, the pairs' last models stand for their
    terms. `with_prior` adds a callable prior to each, which the prior over time cannot hold.
    """

    informs = exact = True

    def __init__(
        self,
        optima: Sequence[Optimum],
        flows: Tensor,
        response: Tensor,
        frozen: bool,
        with_prior: bool = False,
    ) -> None:
        self.optima, self.flows, self.response = optima, flows, response
        self.frozen, self.with_prior = frozen, with_prior

    def linearise(self, point: Tensor, mean_curvature: Tensor | None = None) -> Quadratic:
        pairs = zip(self.optima, (self.flows + point).split(1), strict=True)
        models = [o.model.about(flow) if self.frozen else o.linearise(flow) for o, flow in pairs]
        data = self._joined(point, models)
        if not self.with_prior:
            return data
        whole = [each.prior.add_to(model) for each, model in zip(self.optima, models, strict=True)]
        return replace(self._joined(point, whole), observed=data)

    def _joined(self, point: Tensor, models: list[Quadratic]) -> Quadratic:
        # The pairs are near their optimum, where the true curvature steps better than the safe one.
        scale = self.response / torch.cat([model.mean_curvature for model in models]).mean()
        uneven = [(model.excess, scale * model.mean_curvature - self.response) for model in models]

        def excess(changes: Tensor) -> Tensor:
            forces = torch.empty_like(changes)
            for (own, rest), step, force in zip(
                uneven, changes.split(1), forces.split(1), strict=True
            ):
                torch.mul(own(step), scale, out=force).addcmul_(rest, step)
            return forces

        return Quadratic(point, torch.cat([m.gradient for m in models]), self.response, excess)


def _patchiness(model: Quadratic, cover: Size) -> Tensor:
    """The variance of the data term's curvature over the frame, against its squared mean."""
    excess = sum(column[:, i, None] for i, (_, column) in enumerate(probe_axes(model)))
    curvature = (excess / 2 + model.mean_curvature)[corner(cover)]
    return curvature.var() / curvature.mean().square()


def _variance(prior: Gaussian, spectrum: FlowSpectrum) -> Tensor:
    return spectrum.noise_scale * prior.unit_variance(spectrum.response)


def _variance_ratio(optimum: Optimum, variance: Tensor, moving: bool) -> Tensor:
    """The share of a pair's own error variance that is left, if the modes' posterior has this.

    The particles' scatter stays, since each keeps its depth. Eddies that move with the fluid are
    seen by the same particles in every pair, so what lies between those stays unseen too. Its share
    grows with the squared cutoff, in radians per pixel, and with how far the texture's patchiness
    exceeds the 1 of an even one.
    """
    ratio = variance / _variance(optimum.prior, optimum.spectrum)
    ratio = ratio.lerp(torch.ones_like(ratio), optimum.spectrum.scatter_share)
    if moving:
        sparse = (_patchiness(optimum.model, optimum.grid.cover) - 1).clamp_min(0)
        ratio = ratio + sparse * optimum.spectrum.cutoff**2
    return ratio.nan_to_num(1).clamp_max(1)


def _on_grid(optimum: Optimum, preset: Preset, grid: FlowGrid, flow: Tensor) -> Optimum:
    if optimum.grid == grid:
        return optimum
    term = bind(optimum.frames, preset, grid, stored=False)
    fitted = solve_map(term, preset.prior, flow[None], grid, [Stage(steps=0, iterations=0)])
    return replace(Optimum.of(fitted, optimum.frames), converged=optimum.converged)


def solve_jointly(window: Window, moving: bool, presets: Sequence[Preset]) -> list[Optimum]:
    """The optima of tied pairs. Each keeps its own prior, and is told what the others did."""
    grid, basis, preset = window.grid, Basis(window, moving), presets[0]
    pairs = zip(window.optima, presets, window.flows, strict=True)
    optima = [_on_grid(optimum, own, grid, flow) for optimum, own, flow in pairs]
    flows, coefficients, holes = basis.filled()
    typical = window.typical._replace(response=window.spectra.response.mean(0, keepdim=True))
    row = next(row for most, row in ITERATIONS.items() if math.prod(grid.size) <= most)
    rough, base = not preset.prior.exact, optima[len(optima) // 2].prior
    for later, stage in enumerate(map(preset.quadratic_stage, row)):
        # Carrying a flow there and back loses a little, so the modes are taken anew for each stage.
        coefficients = basis.coefficients(flows) if later else coefficients
        # The pairs' last models serve the first step, and the many of a line search.
        term = _Pairs(optima, flows, typical.response, rough or not later, rough) @ basis
        prior = OverTime(preset.prior, typical, coefficients, base)
        found = solve_map(term, prior, torch.zeros_like(coefficients), grid, [stage])
        flows, modes = flows + basis(found.mean), found.prior
        del found  # its model holds the curvature of every pair
    assert isinstance(modes, Modes)
    variances = mix(
        basis.modes.square(), torch.cat(list(map(_variance, modes.priors, modes.spectra)))
    )
    known, solved = grid.to_pixels(holes) > 0.5, []
    for k, each in enumerate(optima):
        ratio = _variance_ratio(each, variances[k], moving).clamp_min(1 / len(optima))
        pooled = Pooled(ratio, known[k, None])
        solved.append(replace(each, mean=flows[k, None], pooled=pooled))
    return solved
