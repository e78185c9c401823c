"""The loop, on a term and a prior of no particular kind."""

from dataclasses import replace

import pytest
import torch
from scipy.special import wrightomega

from tests.helpers import randn
from torchfbm.ops.grids.flow_grid import FlowGrid
from torchfbm.solvers.gauss_newton import FittedPrior
from torchfbm.solvers.loop import Status, solve_map
from torchfbm.solvers.quadratic import Quadratic
from torchfbm.solvers.schedule import Fit, Stage
from torchfbm.solvers.spectrum import FlowSpectrum
from torchfbm.terms import Term

GRID, TARGET = FlowGrid.around((5, 6), True), 2 + randn(2, 1, 5, 6)
START = torch.zeros_like(TARGET)
OPTIMUM = TARGET - torch.from_numpy(wrightomega(TARGET.numpy()))  # where exp(x) + x = target


class Exponential(Term):
    """Σ exp(x) - target · x, whose model understates its curvature by `softness`."""

    informs = exact = True

    def __init__(self, softness=1.0):
        self.softness = softness

    def linearise(self, x, mean_curvature=None):
        curvature, value = x.exp() / self.softness, (x.exp() - TARGET * x).sum()
        mean = curvature.mean((2, 3), True) if mean_curvature is None else mean_curvature
        return Quadratic(x, x.exp() - TARGET, mean, lambda s: (curvature - mean) * s, value)


class Ridge(FittedPrior):
    """½ Σ x², which counts its fits. Unless it is `exact`, its resolvent is wrong."""

    def __init__(self, exact=True):
        self.exact, self.provisional, self.fits = exact, self, 0

    def spectrum_of(self, model, grid):
        return FlowSpectrum(*[torch.ones_like(model.mean_curvature)] * 7)

    def fit(self, model, grid, spectrum):
        self.fits += 1
        return self

    def resolvent(self, curvature):
        return lambda x: x / ((1 if self.exact else 0.05) + curvature)

    def add_to(self, model):
        value = model.value + model.point.square().sum() / 2
        return replace(model, gradient=model.gradient + model.point, value=value)


def stage(steps, **options):
    return Stage(**{"steps": steps, "iterations": 30, "settled": 1e-8} | options)


@pytest.mark.parametrize("softness", [1, 4])
@pytest.mark.parametrize("exact", [True, False])
def test_each_step_rule_finds_the_closed_form(exact, softness):
    found = solve_map(Exponential(softness), Ridge(exact), START, GRID, [stage(200)])
    assert found.status is Status.CONVERGED
    torch.testing.assert_close(found.mean, OPTIMUM, atol=1e-5, rtol=0)
    short = solve_map(Exponential(softness), Ridge(exact), START, GRID, [stage(2)])
    assert short.status is Status.OUT_OF_STEPS
    assert not short.converged.any()


def test_it_says_that_no_step_lowered_the_cost():
    class Wrong(Exponential):
        def linearise(self, x, mean_curvature=None):
            model = super().linearise(x, mean_curvature)
            return replace(model, value=1e9 * x.abs().sum())  # any step costs more

    assert solve_map(Wrong(), Ridge(False), START, GRID, [stage(50)]).status is Status.STALLED


def test_a_schedule_says_when_the_prior_is_fitted_and_how_many_steps_are_taken():
    prior, steps = Ridge(), []
    prior.provisional = Ridge()
    early = stage(3, fit=Fit.EVERY_STEP, provisional=True, settled=0)
    schedule = [early, stage(2, settled=0), stage(4, fit=Fit.NEVER, settled=0), stage(0)]
    solve_map(Exponential(), prior, START, GRID, schedule, lambda: steps.append(prior.fits))
    assert (prior.provisional.fits, prior.fits) == (3, 2)
    assert steps == [0] * 3 + [1] * 6


def test_a_solve_can_be_run_a_step_at_a_time():
    prior, steps = Ridge(), [stage(1), *[stage(1, fit=Fit.NEVER)] * 3]
    found = START
    for step in steps:
        found = solve_map(Exponential(), prior, found, GRID, [step])
    assert prior.fits == 1
    assert torch.equal(found.mean, solve_map(Exponential(), prior, START, GRID, steps).mean)


@pytest.mark.parametrize("fit", [Fit.ONCE, Fit.EVERY_STEP])
def test_a_sample_that_has_converged_stays_put(fit):
    start = torch.cat([OPTIMUM[:1] + 0.01, START[1:]])
    one, all_steps = (
        solve_map(Exponential(), Ridge(), start, GRID, [stage(n, fit=fit, settled=0.05)])
        for n in (1, 20)
    )
    assert one.converged.tolist() == [True, False]
    assert all_steps.converged.all()
    assert torch.equal(all_steps.mean[0], one.mean[0])
