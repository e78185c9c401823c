"""The joint solve of tied pairs: the sum of their data terms, under the prior over time.

The unknowns are the temporal modes of the flows, once each flow is carried to the middle time.
"""

from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.shapes import Size, corner
from ...ops.borders import pad_to
from ...ops.filters import binomial_blur
from ...ops.flow_grid import FlowGrid
from ...ops.transport import Transport, induced, sources
from ...priors.base import Prior
from ...priors.temporal import FittedModes, fit_modes, mix, principal_modes
from ...solvers.gauss_newton import gauss_newton_step
from ...solvers.quadratic import Quadratic
from ...terms.base import probe_axes
from ..fitting import fit_prior
from ..presets import Preset
from ..solver import Optimum, Pooled, bind
from .ties import Window, eddies

ITERATIONS = (6, 10)  # of conjugate gradients in each Gauss-Newton step, which refits the prior
MODE_BAND = 0.2  # of the cutoff; the modes come from eddies that no pair's own prior has damped
NOISIER = 1.5  # times the typical pair's noise, from which a pair counts less
# Eddies that move with the fluid are seen by the same particles in every pair, so what lies between
# those stays unseen. Its share of the variance grows with the cutoff times this many pixels, and
# with how much patchier the texture is than an even one.
BETWEEN, EVEN = 1.0, 1.0
RIDGE = 0.01  # of one pair's weight; where no pair sees the fluid, the middle one's guess stands


class _Basis(NamedTuple):
    """From modes at the middle time to each pair's own flow. `modes` is (T, T)."""

    transport: Transport
    modes: Tensor

    def __call__(self, coefficients: Tensor) -> Tensor:
        return self.transport(mix(self.modes, coefficients))

    def transpose(self, flows: Tensor) -> Tensor:
        return mix(self.modes.T, self.transport.transpose(flows))

    def lasting(self, fields: Tensor, weights: Tensor) -> Tensor:
        """The first mode's fit to gathered `fields`, with `weights` for each pair and place."""
        shares = self.modes[:, 0].view(-1, 1, 1, 1) * len(fields) ** 0.5
        weights = weights.clone()
        weights[len(fields) // 2] += RIDGE
        total = (shares * weights * fields).sum(0) / ((shares**2 * weights).sum(0) + RIDGE**2)
        return shares * total


def _weights(window: Window) -> Tensor:
    """Of each pair's data term, (T, 1, 1, 1), with a mean of 1."""
    weights = (NOISIER * window.typical.unit / window.spectra.unit).clamp_max(1)
    return weights / weights.mean()


class _Joint:
    def __init__(self, window: Window, moving: bool, prior: Prior) -> None:
        self.grid, self.moving, self.prior = window.grid, moving, prior
        self.parts, self.typical = window.parts, window.typical
        self.responses = window.spectra.response
        self.weights, transport = _weights(window), window.transport(moving)
        frame = pad_to(torch.ones_like(window.seen[corner(self.grid.cover)]), self.grid.torus.shape)
        self.inside, self.seen = (
            transport.gather(binomial_blur(each, True)) for each in (frame, window.seen)
        )
        curls = transport.gather(sources(window.flows, self.grid.torus, 1))
        shared = self.seen.amin(0, keepdim=True)
        band = MODE_BAND * self.typical.cutoff
        self.basis = _Basis(transport, principal_modes(eddies(curls, shared, self.grid, band)))

    def _gather(self, flows: Tensor) -> tuple[Tensor, Tensor]:
        own = sources(flows, self.grid.torus, self.parts)
        return own, self.basis.transport.gather(own, "cubic")

    def filled(self, flows: Tensor) -> tuple[Tensor, Tensor]:
        """`flows` with the other pairs' eddies where their own are a guess, and those cells."""
        others = self.seen.sum(0, keepdim=True) - self.seen
        holes = (self.inside - self.seen).clamp_min(0) * others.clamp_max(1)
        fields = self._gather(flows)[1]
        change = induced(holes * (self.basis.lasting(fields, self.seen) - fields), self.grid.torus)
        return flows + self.basis.transport(change), self.basis.transport.scatter(holes)

    def _coefficients(self, flows: Tensor) -> Tensor:
        """The modes of `flows`. Fluid that is outside a pair's frame is taken not to change."""
        if self.moving:
            own, fields = self._gather(flows)
            fields = self.basis.lasting(fields, self.inside).lerp(fields, self.inside)
            flows = flows + induced(fields - own, self.grid.torus)
        return mix(self.basis.modes.T, flows)

    def step(self, models: list[Quadratic], iterations: int) -> tuple[Tensor, FittedModes]:
        """One Gauss-Newton step from the models' flows, under a prior that is fitted to them."""
        basis, weights, flows = self.basis, self.weights, torch.cat([m.point for m in models])
        response = (self.responses * weights).mean(0, keepdim=True)
        means = torch.cat([model.mean_curvature for model in models])
        # The pairs are near their optimum, where the true curvature steps better than the safe one.
        scale = weights * response / (means * weights).mean()

        def excess(coefficients: Tensor) -> Tensor:
            steps = basis(coefficients[0])
            own = torch.cat([m.excess(step[None]) for m, step in zip(models, steps, strict=True)])
            return (
                basis.transpose(own.addcmul_(means, steps) * scale)[None] - response * coefficients
            )

        point = self._coefficients(flows)
        gradient = basis.transpose(torch.cat([model.gradient for model in models]) * weights)
        shifts, pair = response.expand_as(means), self.typical._replace(response=response)
        fitted = fit_modes(self.prior, Quadratic(point, gradient, shifts, excess), self.grid, pair)
        resolvent = fitted.prior.resolvent(shifts, self.grid)
        # As one sample, so that conjugate gradients take one step length for all modes.
        whole = Quadratic(point[None], gradient[None], response[None], excess)
        found = gauss_newton_step(whole, lambda x: resolvent(x[0])[None], iterations).value[0]
        return flows + basis(found - point), fitted


def _patchiness(model: Quadratic, cover: Size) -> Tensor:
    """The variance of the data term's curvature over the frame, against its squared mean."""
    excess = sum(column[:, i, None] for i, (_, column) in enumerate(probe_axes(model)))
    curvature = (excess / 2 + model.mean_curvature)[corner(cover)]
    return curvature.var() / curvature.mean().square()


def _left(optimum: Optimum, variance: Tensor, moving: bool) -> Tensor:
    """The share of a pair's own error variance that is left, if the modes' posterior has this."""
    spectrum, grid = optimum.spectrum, optimum.grid
    left = variance / (spectrum.unit * optimum.prior.spread(spectrum.response, grid.torus))
    if moving:
        sparse = (_patchiness(optimum.model, grid.cover) - EVEN).clamp_min(0)
        left = left + sparse * (BETWEEN * spectrum.cutoff) ** 2
    return left.nan_to_num(1).clamp_max(1)


def _on_grid(optimum: Optimum, preset: Preset, grid: FlowGrid, flow: Tensor) -> Optimum:
    if optimum.grid == grid:
        return optimum
    term = bind(optimum.frames, preset, grid)
    model, spectrum, prior, _ = fit_prior(term, preset.prior, flow[None])
    return optimum._replace(term=term, model=model, spectrum=spectrum, prior=prior)


def solve_jointly(window: Window, moving: bool, presets: Sequence[Preset]) -> list[Optimum]:
    """The optima of tied pairs. Each keeps its own prior, and is told what the others did."""
    grid, joint = window.grid, _Joint(window, moving, presets[0].prior)
    optima = list(map(_on_grid, window.optima, presets, repeat(grid), window.flows))
    flows, holes = joint.filled(window.flows)
    for done, iterations in enumerate(ITERATIONS):
        models = [
            each.term.linearise(flow[None]) if done else each.model.about(flow[None])
            for each, flow in zip(optima, flows, strict=True)
        ]
        flows, (prior, spectrum) = joint.step(models, iterations)
    variances = spectrum.unit * prior.spread(spectrum.response, grid.torus)
    variances = mix(joint.basis.modes.square(), variances)
    known = grid.to_pixels(holes) > 0.5
    return [
        each._replace(flow=flow[None], pooled=Pooled(_left(each, variance, moving), filled[None]))
        for each, flow, variance, filled in zip(optima, flows, variances, known, strict=True)
    ]
