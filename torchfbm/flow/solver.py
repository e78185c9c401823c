"""The solver behind `estimate` and `nn.MAPFlow`: block matching, then Gauss-Newton by levels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.shapes import axes_of, corner, sample_mean
from ..ops.borders import fade_out
from ..ops.grid import Torus
from ..ops.resample import resample
from ..priors.stationary import TorusPrior
from ..priors.whittle_flow import TOP_WAVENUMBER, FlowSpectrum, fit_flow_spectrum
from ..solvers.cg import Operator
from ..solvers.gauss_newton import Quadratic, gauss_newton_step
from ..solvers.implicit import Effort, differentiable_optimum
from .frames import Frames, Level
from .linearise import Texture, linearise
from .matching import WINDOW, match_blocks
from .trend import free_trends

MIN_SIZE = 16  # cells a side, of the coarsest level and so of the frames
STIFFENING = 1.3  # over the fitted weight: patchy texture favours a little more smoothing
LONE_STEPS = 3  # on the coarse level of frames so small that they have only one
NEGLIGIBLE = 0.02  # pixels


@dataclass(frozen=True, kw_only=True)
class Preset:
    """How much work the solver does. The defaults are the accurate preset."""

    oversampling: int = 3  # of the frames at full resolution
    cell: int = 2  # pixels between the flow's nodes there, if the frames hold 8 such cells a side
    coarsest: int = MIN_SIZE  # the fewest cells a side, once they are wider than 8 pixels
    finest_match: int = 2  # the smallest cells, in pixels, that blocks are matched on
    coarse_steps: int = 2  # Gauss-Newton steps on each coarse level
    coarse_iterations: int = 5  # conjugate-gradient iterations in each
    fitting_steps: int = 3  # the first steps at full resolution, which refit the prior
    max_steps: int = 15
    iterations: int = 8
    tolerance: float = 0.08  # a step this small, relative to the expected error, ends the solve
    free_trends: bool = True
    photometric: bool = True  # allow for uneven light and rigid particles after warping


PRESETS = {
    "accurate": Preset(),
    "fast": Preset(
        oversampling=2,
        cell=4,
        coarsest=32,
        finest_match=8,
        coarse_steps=1,
        coarse_iterations=4,
        fitting_steps=1,
        max_steps=5,
        iterations=5,
        tolerance=2.5,
        free_trends=False,
        photometric=False,
    ),
}


class Fixed(NamedTuple):
    """The prior's parameters that the caller has set, each (B or 1, 1, ...)."""

    hurst: Tensor | None = None
    weight: Tensor | None = None
    divergent_share: Tensor | None = None


class Optimum(NamedTuple):
    """The flow on `level.grid`, with the prior and the last model that led to it."""

    level: Level
    flow: Tensor
    prior: TorusPrior
    model: Quadratic
    noise: Tensor  # the variance that turns the objective into a log-probability
    expected_error: Tensor
    converged: Tensor
    coarse: Level  # the finest of the coarse levels


def _resolvent(prior: TorusPrior, model: Quadratic, level: Level, preset: Preset) -> Operator:
    resolvent = prior.resolvent(model.level, level.grid)
    if preset.free_trends and level.spacing == 1 and not level.periodic:
        return free_trends(resolvent, model.level, level.grid, level.size)
    return resolvent


def _fit_prior(
    model: Quadratic, texture: Texture, level: Level, fixed: Fixed
) -> tuple[TorusPrior, FlowSpectrum]:
    def choose(given: Tensor | None, fitted: Tensor) -> Tensor:
        return fitted if given is None else given.expand_as(fitted)

    curvature, bandwidth = texture
    # Where the data term alone would lead: the flow, plus noise that is close to white.
    observation = torch.addcdiv(model.point, model.gradient, curvature, value=-1)
    fit = fit_flow_spectrum(observation, level.grid, level.size, bandwidth)
    hurst, cutoff = choose(fixed.hurst, fit.hurst), fit.cutoff.clamp_max(TOP_WAVENUMBER)
    weight = choose(fixed.weight, STIFFENING * curvature / cutoff ** (2 * hurst + len(level.size)))
    return TorusPrior(hurst, weight, choose(fixed.divergent_share, fit.divergent_share)), fit


def _coarse_levels(frames: Frames, preset: Preset) -> list[Level]:
    spacings = [2]
    while min(frames.size) >= 2 * spacings[0] * (MIN_SIZE if spacings[0] < 8 else preset.coarsest):
        spacings.insert(0, 2 * spacings[0])
    return [Level(frames, spacing, 2 * spacing, 2) for spacing in spacings]


def _finest_level(frames: Frames, preset: Preset) -> Level:
    oversampling = preset.oversampling if len(frames.size) == 2 else 2
    cell = preset.cell if min(frames.size) >= 8 * preset.cell else 2
    return Level(frames, 1, cell, oversampling, preset.photometric)


def _start(frames: Frames, initial: Tensor | None, level: Level) -> Tensor:
    if initial is None:
        return level.images.new_zeros(frames.batch, len(frames.size), *level.grid.shape)
    mean = initial.mean(axes_of(initial), keepdim=True)
    return resample(fade_out(initial - mean, frames.period, 32), frames.torus, level.grid) + mean


def _search(
    levels: list[Level], flow: Tensor, preset: Preset, report: Callable[[float], None]
) -> tuple[Tensor, Torus]:
    """A flow within reach of the true one, and the grid that it is on."""
    grid = levels[0].grid
    # A level smaller than a window reaches no further than the next one.
    window = WINDOW[len(grid.shape)]
    matched = [level for level in levels if min(level.cover) >= window] or levels[-1:]
    for level in matched:
        if level.spacing >= min(preset.finest_match, matched[0].spacing):
            flow, grid = match_blocks(level, resample(flow, grid, level.grid)), level.grid
    for level in levels:
        flow, grid = resample(flow, grid, level.grid), level.grid
        for _ in range(preset.coarse_steps if len(levels) > 1 else LONE_STEPS):
            model, texture = linearise(level, flow)
            prior, _ = _fit_prior(model, texture, level, Fixed())
            resolvent = _resolvent(prior, model, level, preset)
            flow = gauss_newton_step(model, resolvent, preset.coarse_iterations).value
        report(0.4 / level.spacing)
    return flow, grid


@torch.no_grad()
def solve(
    frames: Frames,
    preset: Preset,
    fixed: Fixed,
    initial: Tensor | None = None,
    report: Callable[[float], None] = lambda done: None,
) -> Optimum:
    """Find the MAP flow. Each sample ends on its own, so a batch gives what single calls do."""
    levels = _coarse_levels(frames, preset)
    if initial is not None:
        levels = levels[-2:]  # coarser ones would wipe out the detail of a warm start
    flow, grid = _search(levels, _start(frames, initial, levels[0]), preset, report)
    level = _finest_level(frames, preset)
    flow = resample(flow, grid, level.grid)
    within = corner(level.grid.cover(level.size))
    converged = torch.zeros_like(sample_mean(flow), dtype=torch.bool)
    typical, stride = None, torch.ones_like(sample_mean(flow))
    moved = stride * torch.inf
    for step in range(preset.max_steps):
        model, texture = linearise(level, flow, typical)
        if step < preset.fitting_steps:
            prior, fit = _fit_prior(model, texture, level, fixed)
            resolvent, noise = _resolvent(prior, model, level, preset), fit.noise * model.level
        change = gauss_newton_step(model, resolvent, preset.iterations).value - flow
        previous, moved = moved, sample_mean(change[within].square().sum(1, keepdim=True).sqrt())
        if step >= preset.fitting_steps:
            # Steps that stop shrinking are overshooting.
            stride = torch.where(moved > 0.9 * previous, (0.7 * stride).clamp_min(0.3), stride)
        flow = torch.addcmul(flow, change, stride * ~converged)
        report(1 - 0.8 * 0.7 ** (step + 1))
        if step + 1 >= preset.fitting_steps:
            typical = model.level
            converged |= moved < preset.tolerance * (fit.expected_error() + NEGLIGIBLE)
            if converged.all():  # the only place where the solve waits for the device
                break
    return Optimum(
        level, flow, prior, model, noise, fit.expected_error(), converged.flatten(), levels[-1]
    )


def differentiable_flow(frames: Frames, optimum: Optimum, fixed: Fixed, preset: Preset) -> Tensor:
    """`optimum.flow`, with gradients towards the frames, their weights and the fixed parameters."""
    level = _finest_level(frames, preset)
    given = {name: value for name, value in fixed._asdict().items() if value is not None}
    model, _ = linearise(level, optimum.flow.detach().requires_grad_(), optimum.model.level)
    effort = Effort(preset.max_steps, preset.iterations, min(20 * preset.tolerance, 0.1))
    resolvent = _resolvent(optimum.prior._replace(**given), model, level, preset)
    return differentiable_optimum(model, resolvent, effort)
