"""What every term, prior and linear map must do. A test class inherits one, and writes `build`.

`build(samples)` gives the part for a batch that holds those of the samples 0 and 1.
"""

import math
from functools import cache

import pytest
import torch

from tests.helpers import randn, relative, seeded
from torchfbm.ops.spectral.filters import gaussian_blur
from torchfbm.solvers.quadratic import Quadratic, root_of
from torchfbm.solvers.spectrum import FlowSpectrum

BOTH = (0, 1)


def smooth(like, seed):
    """A field of unit size, which varies over a few cells."""
    field = gaussian_blur(randn(*like.shape, seed=seed), 3, True).to(like)
    return field / field.std()


def gradient_of(cost, point, grid):
    """The gradient of a mean over pixels and samples, as a density."""
    leaf, cells = (
        point.clone().requires_grad_(),
        math.prod(grid.size) / math.prod(grid.torus.spacing),
    )
    return len(point) * cells * torch.autograd.grad(cost(leaf), leaf)[0]


def white_noise(like, batch):
    generator = seeded(1)

    def draw(torus, components):
        noise = torch.randn(batch, components, *torus.shape, generator=generator).to(like)
        return noise / math.sqrt(math.prod(torus.spacing))

    return draw


class Contract:
    @classmethod
    @cache
    def built(cls, samples=BOTH):
        return cls.build(samples)


class TermContract(Contract):
    """`build` gives a bound term, its grid, and a field near its optimum."""

    slope_error = 1e-6  # of the model's gradient, which may be filtered
    curvature_error = 1e-6  # the same of its curvature, which may be safe rather than true
    round_off = 1e-6
    step = 1e-4  # of a finite difference

    def test_the_gradient_is_that_of_the_cost(self):
        term, grid, point = self.built()
        expected = gradient_of(term, point, grid)
        assert relative(term.linearise(point).gradient, expected) < self.slope_error

    def test_the_costs_own_gradient_is_its_finite_difference(self):
        term, grid, point = self.built()
        leaf, way = point.clone().requires_grad_(), gradient_of(term, point, grid)
        way *= self.step / way.std()
        slope = (torch.autograd.grad(term(leaf), leaf)[0] * way).sum()
        assert relative((term(point + way) - term(point - way)) / 2, slope) < 0.05

    def test_the_curvature_is_the_change_of_the_gradient(self):
        term, _, point = self.built()
        way = self.step * smooth(point, 1)
        change = (term.linearise(point + way).gradient - term.linearise(point - way).gradient) / 2
        assert relative(term.linearise(point).curvature(way), change) < self.curvature_error

    def test_the_curvature_is_its_own_adjoint_and_positive(self):
        term, _, point = self.built()
        model, x, y = term.linearise(point), smooth(point, 1), smooth(point, 2)
        size = (x * model.curvature(x)).sum()
        assert size > 0
        assert abs((y * model.curvature(x) - x * model.curvature(y)).sum()) < self.round_off * size

    def test_a_given_mean_curvature_changes_the_split_alone(self):
        term, _, point = self.built()
        own, way = term.linearise(point), smooth(point, 1)
        kept = term.linearise(point, 3 * own.mean_curvature)
        assert relative(kept.mean_curvature, 3 * own.mean_curvature) < self.round_off
        assert relative(kept.curvature(way), own.curvature(way)) < self.round_off
        assert relative(kept.gradient, own.gradient) < self.round_off

    def test_a_sample_is_what_it_is_alone(self):
        (term, _, point), alone = self.built(), self.built((1,))[0]
        both, own, way = term.linearise(point), alone.linearise(point[1:]), smooth(point, 1)
        assert relative(both.gradient[1:], own.gradient) < 100 * self.round_off
        assert relative(both.curvature(way)[1:], own.curvature(way[1:])) < 100 * self.round_off

    def test_the_root_draws_noise_with_the_curvature(self):
        term, grid, point = self.built()
        model, way = term.linearise(point), smooth(point, 1)
        root, noise = root_of(model, grid.torus), white_noise(point, len(point))
        variance = torch.stack([(root(noise) * way).sum() for _ in range(300)]).square().mean()
        expected = (way * model.curvature(way)).sum() / math.prod(grid.torus.spacing)
        assert variance / expected == pytest.approx(1, abs=0.2)


class PriorContract(Contract):
    """`build` gives a prior, a grid, and a field that the data alone lead to."""

    has_exact_cost = True  # whether its fit's cost is that of its resolvent

    @classmethod
    @cache
    def fitted(cls, samples=BOTH):
        prior, grid, field = cls.build(samples)
        one = field.new_ones(len(field), 1, 1, 1)
        model = Quadratic(field, 0 * field, one, torch.zeros_like)
        spectrum = FlowSpectrum(one, 0.4 * one, 0.2 * one, 0.01 * one, one, one, 0 * one)
        return prior.prepare(field).fit(model, grid, spectrum), model

    def test_the_resolvent_is_its_own_adjoint_and_shrinks(self):
        fitted, model = self.fitted()
        resolvent, x, y = (
            fitted.resolvent(model.mean_curvature),
            *(smooth(model.point, n) for n in (1, 2)),
        )
        size = (x * resolvent(x)).sum()
        assert 0 < size < x.square().sum()
        assert abs((y * resolvent(x) - x * resolvent(y)).sum()) < 1e-5 * size

    def test_a_descent_is_the_resolvent_of_the_costs_gradient(self):
        if not self.has_exact_cost:
            pytest.skip("its cost has no closed form")
        fitted, model = self.fitted()
        resolvent = fitted.resolvent(model.mean_curvature)
        expected = resolvent(gradient_of(fitted.cost, model.point, fitted.grid))
        found = model.point - fitted.descend(model, resolvent)
        assert relative(resolvent(found), resolvent(expected)) < 1e-3  # on the modes that it allows

    def test_a_sample_is_what_it_is_alone(self):
        (both, model), (alone, own) = self.fitted(), self.fitted((1,))
        found = both.descend(model, both.resolvent(model.mean_curvature))
        assert relative(found[1:], alone.descend(own, alone.resolvent(own.mean_curvature))) < 1e-4


class CallablePriorContract(PriorContract):
    """For a prior that is a loss too."""

    def test_a_call_gives_the_mean_cost_and_its_gradient(self):
        prior, grid, field = self.built()
        flow = grid.to_pixels(field).requires_grad_()
        torch.testing.assert_close(prior(flow), (prior(flow[:1]) + prior(flow[1:])) / 2)
        assert torch.autograd.gradcheck(prior, flow, fast_mode=True)


class MapContract(Contract):
    """`build` gives a linear map, a field that it takes, and a cell's area over that of a value."""

    def test_it_is_linear_and_has_its_adjoint(self):
        linear, x, area = self.built()
        other = randn(*x.shape, seed=1).to(x)
        assert relative(linear(x + 2 * other), linear(x) + 2 * linear(other)) < 1e-5
        y = linear(other) + linear(x)
        assert relative((linear(x) * y).sum(), (x * linear.adjoint(y)).sum() * area) < 1e-4

    def test_its_gradient_is_its_adjoint(self):
        linear, x, area = self.built()
        leaf, y = x.clone().requires_grad_(), linear(x)
        assert (
            relative(torch.autograd.grad(linear(leaf), leaf, y)[0], area * linear.adjoint(y)) < 1e-5
        )

    def test_its_gain_is_what_it_does_to_smooth_fields(self):
        linear, x, area = self.built()
        x = smooth(x, 2)
        assert linear(x).square().sum() / area / x.square().sum() == pytest.approx(
            linear.gain, rel=0.35
        )
