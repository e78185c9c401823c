"""The joint solve of tied pairs: the sum of their data terms, under the prior over time."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import repeat
from operator import call

import torch
from torch import Tensor

from ...core.shapes import Size, corner
from ...ops.grids.flow_grid import FlowGrid
from ...priors.base import Prior
from ...priors.temporal import Mode, fit_mode, mix
from ...priors.whittle_flow import FlowSpectrum
from ...solvers.cg import Operator
from ...solvers.gauss_newton import gauss_newton_step
from ...solvers.quadratic import Quadratic
from ...terms.base import probe_axes
from ..fitting import fit_prior
from ..pair import Optimum, Pooled
from ..presets import Preset
from .basis import Basis
from .deferred import Deferred
from .ties import Window

# For frames of up to so many pixels, the iterations of conjugate gradients in each Gauss-Newton
# step. The fewer keep the joint solve quicker than the pairs' own, for a few percent more error.
ITERATIONS = {256**2: (5, 10), 600**2: (3, 6), math.inf: (10,)}
# Eddies that move with the fluid are seen by the same particles in every pair, so what lies between
# those stays unseen. Its share of the variance grows with the cutoff times this many pixels, and
# with how much patchier the texture is than an even one.
BETWEEN, EVEN = 1.0, 1.0


def _summed(basis: Basis, models: Sequence[Quadratic], point: Tensor) -> Quadratic:
    """The pairs' `models`, as a function of the coefficients, which are at `point`.

    All modes make one sample, (1, T, 2, ...), for which conjugate gradients take one step length.
    """
    response = basis.window.spectra.response.mean(0, keepdim=True)
    # The pairs are near their optimum, where the true curvature steps better than the safe one.
    scale = response / torch.cat([model.mean_curvature for model in models]).mean()

    def excess(change: Tensor) -> Tensor:
        steps = mix(basis.modes, change[0])
        for transport, some in basis.batches:
            own = transport.carry(steps[some]).split(1)
            forces = [
                model.excess(step).addcmul_(model.mean_curvature, step).mul_(scale)
                for model, step in zip(models[some], own, strict=True)
            ]
            steps[some].mul_(-response).add_(transport.transpose(torch.cat(forces)))
        return mix(basis.modes.T, steps)[None]

    gradient = basis.transpose(torch.cat([model.gradient for model in models]))
    return Quadratic(point[None], gradient[None], response[None], excess)


def _fit(prior: Prior, whole: Quadratic, window: Window) -> list[Mode]:
    response, count = whole.mean_curvature[0], len(window.flows)
    pair, modes = window.typical._replace(response=response), []
    for k in range(count):
        model = Quadratic(whole.point[:, k], whole.gradient[:, k], response, whole.excess)
        modes.append(fit_mode(prior, model, window.grid, pair, k, count))
    return modes


def _mode_by_mode(operators: Sequence[Operator], coefficients: Tensor) -> Tensor:
    return torch.stack(list(map(call, operators, coefficients.unbind(1))), 1)


def _patchiness(model: Quadratic, cover: Size) -> Tensor:
    """The variance of the data term's curvature over the frame, against its squared mean."""
    excess = sum(column[:, i, None] for i, (_, column) in enumerate(probe_axes(model)))
    curvature = (excess / 2 + model.mean_curvature)[corner(cover)]
    return curvature.var() / curvature.mean().square()


def _variance(prior: Prior, spectrum: FlowSpectrum, grid: FlowGrid) -> Tensor:
    return spectrum.unit * prior.spread(spectrum.response, grid.torus)


def _left(optimum: Optimum, variance: Tensor, moving: bool) -> Tensor:
    """The share of a pair's own error variance that is left, if the modes' posterior has this."""
    spectrum, grid = optimum.spectrum, optimum.grid
    left = variance / _variance(optimum.prior, spectrum, grid)
    if moving:
        sparse = (_patchiness(optimum.model, grid.cover) - EVEN).clamp_min(0)
        left = left + sparse * (BETWEEN * spectrum.cutoff) ** 2
    return left.nan_to_num(1).clamp_max(1)


def _on_grid(optimum: Optimum, preset: Preset, grid: FlowGrid, flow: Tensor) -> Optimum:
    if optimum.grid == grid:
        return optimum
    term = Deferred(optimum.frames, preset, grid)
    model, spectrum, prior, _ = fit_prior(term, preset.prior, flow[None])
    return optimum._replace(term=term, model=model, spectrum=spectrum, prior=prior)


def solve_jointly(window: Window, moving: bool, presets: Sequence[Preset]) -> list[Optimum]:
    """The optima of tied pairs. Each keeps its own prior, and is told what the others did."""
    grid, basis = window.grid, Basis(window, moving)
    optima = list(map(_on_grid, window.optima, presets, repeat(grid), window.flows))
    flows, fields, holes = basis.filled()
    schedule = next(row for most, row in ITERATIONS.items() if math.prod(grid.size) <= most)
    for done, iterations in enumerate(schedule):
        models = [
            each.term.linearise(flow[None]) if done else each.model.about(flow[None])
            for each, flow in zip(optima, flows, strict=True)
        ]
        whole = _summed(basis, models, basis.coefficients(flows, None if done else fields))
        modes = _fit(presets[0].prior, whole, window)
        resolvents = [mode.prior.resolvent(whole.mean_curvature[0], grid) for mode in modes]
        found = gauss_newton_step(whole, partial(_mode_by_mode, resolvents), iterations).value
        flows = flows + basis((found - whole.point)[0])
    variances = mix(basis.modes.square(), torch.cat([_variance(*mode, grid) for mode in modes]))
    known, solved = grid.to_pixels(holes) > 0.5, []
    for k, each in enumerate(optima):
        left = _left(each, variances[k], moving).clamp_min(1 / len(optima))
        solved.append(each._replace(flow=flows[k, None], pooled=Pooled(left, left, known[k, None])))
    return solved
