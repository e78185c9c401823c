"""Where the mathematics has a second form for speed or borders, both give the same."""

import math

import pytest
import torch
from scipy.stats import norm

from tests.helpers import randn, seeded
from torchfbm import nn, sample_fbm
from torchfbm.ops.grids.flow_grid import FlowGrid
from torchfbm.ops.spectral.periodogram import windowed_periodogram
from torchfbm.ops.spectral.whittle import fit_spectrum, negative_log_likelihood, profile_deviance
from torchfbm.priors import FractionalBrownian
from torchfbm.priors.autograd import AutogradPrior
from torchfbm.priors.whittle_flow import fit_flow_spectrum
from torchfbm.solvers.quadratic import Quadratic
from torchfbm.solvers.spectrum import FlowSpectrum


def fitted(prior, grid, flow):
    """A prior whose parameters are all given, as the solver has it."""
    one = flow.new_ones(len(flow), 1, 1, 1)
    return prior.fit(Quadratic(flow, flow, one, None), grid, FlowSpectrum(*[one] * 7))


@pytest.mark.parametrize("hurst", [0.3, 1.0, 2.2])
@pytest.mark.parametrize(("share", "divergence_weight"), [(0.5, 1), (0.2, 4)])
def test_the_solvers_prior_is_the_layer(hurst, share, divergence_weight):
    flow, grid, shift = (
        randn(2, 2, 12, 15),
        FlowGrid.around((12, 15), True),
        torch.tensor(0.7).double(),
    )
    prior, layer = (
        FractionalBrownian(hurst=hurst, weight=3.0, divergent_share=share),
        nn.FBMPrior(hurst, True, divergence_weight=divergence_weight),
    )
    energy = 3 * layer(flow.requires_grad_())
    torch.testing.assert_close(prior(flow, periodic=True), energy)
    prior = fitted(prior, grid, flow)
    pull = flow[:, 0].numel() * torch.autograd.grad(energy, flow)[0]
    torch.testing.assert_close(prior.resolvent(shift)(pull + shift * flow), flow)


@pytest.mark.parametrize("weight", [0.1, 30])
def test_a_callables_stand_in_has_its_precision(weight):
    grid, layer = FlowGrid.around((96, 112), False), nn.FBMPrior(0.7, divergence_weight=5)
    zero = torch.zeros(1, 2, *grid.torus.shape)
    model = Quadratic(zero, zero, torch.ones(1, 1, 1, 1), lambda step: 0 * step)
    stand_in = AutogradPrior(lambda u: weight * layer(u)).fit(model, grid, None).symbols.__self__
    k2 = torch.tensor([[0.6, 0.8, 1.1]]).square()
    torch.testing.assert_close(stand_in.precision(k2)[0, 0], weight * k2**1.7, rtol=0.2, atol=0)
    torch.testing.assert_close(stand_in.divergent_ratio(k2)[0, 0], 0 * k2 + 0.2, rtol=0.3, atol=0)


def test_whittles_likelihood_is_that_of_independent_gaussians():
    shape, x = randn(50).exp(), randn(50, seed=1)
    sums = (x**2 / shape).sum(), shape.log().sum(), torch.tensor(50.0).double()
    cost = negative_log_likelihood(*sums, torch.tensor(1.7).double())
    assert cost == pytest.approx(-norm.logpdf(x, scale=(1.7 * shape).sqrt()).sum())
    least = negative_log_likelihood(*sums, sums[0] / 50)
    assert least < min(negative_log_likelihood(*sums, f * sums[0] / 50) for f in (0.99, 1.01))
    deviance = profile_deviance((sums[0] / 50).log(), *sums[1:])
    assert deviance == pytest.approx(2 * least - 50 * (1 + math.log(2 * math.pi)))


@pytest.mark.parametrize(("hurst", "cutoff"), [(0.5, 0.4), (1.5, 0.3), (1.0, 0.6)])
def test_the_tabulated_fit_finds_what_the_continuous_one_does(hurst, cutoff):
    size, noise = (256, 256), 0.2
    flow = sample_fbm(size, hurst, generator=seeded(), dtype=torch.float64)
    seen = noise * (cutoff ** (hurst + 1) * flow + randn(1, 2, *size, seed=1))
    one = seen.new_ones(1, 1, 1, 1)
    model = Quadratic(seen, 0 * seen, one, lambda step: 0 * step)
    table = fit_flow_spectrum(model, FlowGrid.around(size, True), one, 100 * one[0, 0])
    exact = fit_spectrum(windowed_periodogram(seen, one[0, 0] / 2, True), 2)
    assert exact.hurst == pytest.approx(hurst, abs=0.15)
    assert table.hurst.item() == pytest.approx(exact.hurst, abs=0.13)  # half the table's step
    exact_cutoff = (exact.amplitude / exact.noise) ** (1 / (exact.hurst + 1))
    assert table.cutoff.item() == pytest.approx(exact_cutoff, rel=0.08)
    assert table.noise.sqrt().item() == pytest.approx(exact.noise, rel=0.03)
    assert table.divergent_share == 0


@pytest.mark.parametrize("free_trends", [False, True])
@pytest.mark.parametrize("components", [1, 2, 3])
def test_the_resolvent_inverts_the_costs_hessian_on_an_open_frame(free_trends, components):
    prior = FractionalBrownian(hurst=1.0, weight=3.0, divergent_share=0.2, free_trends=free_trends)
    grid, shift = FlowGrid.around((18, 22), False), torch.tensor(0.7).double()
    flow = randn(1, components, *grid.torus.shape).requires_grad_()
    prior = fitted(prior, grid, flow)
    pull = 18 * 22 * torch.autograd.grad(prior.cost(flow), flow)[0]
    torch.testing.assert_close(prior.resolvent(shift)(pull + shift * flow), flow)


@pytest.mark.parametrize("size", [(20, 26), (10, 12, 14)])
@pytest.mark.parametrize("hurst", [0.3, 1.0, 2.2])
@pytest.mark.parametrize("divergence_weight", [None, 4])
def test_with_open_borders_a_call_gives_the_layers_cost(size, hurst, divergence_weight):
    flow, across = randn(2, len(size), *size), len(size) - 1
    share = divergence_weight and 1 / (1 + across * divergence_weight)
    layer = nn.FBMPrior(hurst, divergence_weight=divergence_weight or 1)
    prior = FractionalBrownian(hurst=hurst, weight=3.0, divergent_share=share)
    torch.testing.assert_close(prior(flow), 3 * layer(flow))


def test_a_third_component_on_a_plane_is_a_scalar_fbm():
    flow = randn(1, 3, 12, 15)
    prior = FractionalBrownian(hurst=0.7, weight=1.0, divergent_share=0.2)
    apart = prior(flow[:, :2], periodic=True) + nn.ScalarFBMPrior(0.7, True)(flow[:, 2:])
    torch.testing.assert_close(prior(flow, periodic=True), apart)


def test_a_cost_needs_the_parameters_that_a_solve_would_fit():
    with pytest.raises(ValueError, match="only a solve can fit weight; a cost needs both"):
        FractionalBrownian(hurst=1.0)(randn(1, 2, 12, 15))
