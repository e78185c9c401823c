import math
from itertools import pairwise

import pytest
import torch

from tests.helpers import randn, relative, seeded
from torchfbm import nn
from torchfbm.inverse import DualWaveletBases, linear_estimate

UNIT = torch.eye(256).double().reshape(256, 1, 16, 16)
EXAMPLES = [
    (nn.BesselPotential(2, True), nn.RieszBesselPrior(1.5, 0, True)),
    (nn.RieszPotential(0.5, True), nn.RieszBesselPrior(0, -0.75, True)),
]


def test_symbols():
    k = 2 * math.pi * 3 / 16
    wave = torch.cos(k * torch.arange(16.0).double()).expand(1, 1, 8, 16)
    torch.testing.assert_close(nn.RieszPotential(0.8, True)(wave + 1), k**-0.8 * wave)
    bessel = nn.BesselPotential(1.4, True, length=2)
    torch.testing.assert_close(bessel(wave + 1), (1 + 4 * k * k) ** -0.7 * wave + 1)
    energy = nn.RieszBesselPrior(0.8, 1.4, True)(wave).item()
    assert energy == pytest.approx(k**1.6 * (1 + k * k) ** 1.4 / 4)


@pytest.mark.parametrize("periodic", [False, True])
def test_samples_have_half_a_unit_of_energy_a_pixel(periodic):
    prior = nn.RieszBesselPrior(0.6, 1.1, periodic, length=3)
    assert prior(prior.sample((60, 70), 4, seeded())).item() == pytest.approx(0.5, rel=0.04)


def test_the_bases_are_biorthogonal_and_factor_the_covariance():
    prior = nn.RieszBesselPrior(0.6, 1.1, True)
    bases = DualWaveletBases(prior, "db3")
    primal, dual = bases.synthesize(UNIT).flatten(1), bases.synthesize_dual(UNIT).flatten(1)
    torch.testing.assert_close((primal @ dual.T)[1:, 1:], torch.eye(255).double())
    torch.testing.assert_close(primal.T @ primal, prior.colour(prior.colour(UNIT)).flatten(1))
    torch.testing.assert_close(bases.analyze(bases.synthesize(UNIT[1:])), UNIT[1:])


@pytest.mark.parametrize(("operator", "prior"), EXAMPLES)
def test_the_estimate_converges_to_the_dense_conditional_mean(operator, prior):
    observed = operator(prior.colour(randn(1, 1, 16, 16)) + 2) + 0.1 * randn(1, 1, 16, 16, seed=1)
    seen = torch.rand(16, 16, generator=seeded()) < 0.6
    covariance, rows = (
        prior.colour(prior.colour(UNIT)).flatten(1),
        operator(UNIT).flatten(1)[seen.flatten()],
    )
    covariance = covariance + 1e4 * (prior.riesz > 0)  # a free mean
    gram = rows @ covariance @ rows.T + 0.01 * torch.eye(len(rows))
    expected = covariance @ rows.T @ torch.linalg.solve(gram, observed[0, 0][seen])
    errors = [
        relative(
            linear_estimate(
                observed, operator, prior, noise=0.1, mask=seen, scale=s
            ).value.flatten(),
            expected,
        )
        for s in range(1, 5)
    ]
    assert all(a > b for a, b in pairwise(errors))
    assert errors[-1] < 1e-5


def test_without_noise_the_series_is_that_of_the_input():
    operator, prior = EXAMPLES[0]
    bases, coefficients = DualWaveletBases(prior), randn(1, 1, 16, 16)
    estimate = linear_estimate(operator(bases.synthesize(coefficients)), operator, prior, scale=2)
    coefficients[..., 4:, :] = coefficients[..., 4:] = 0
    torch.testing.assert_close(estimate.value, bases.synthesize(coefficients))


def test_bad_input():
    operator, prior = EXAMPLES[0]
    with pytest.raises(ValueError, match="periodic convolution"):
        linear_estimate(UNIT[:1], nn.BesselPotential(1), prior)
    with pytest.raises(ValueError, match="noise must be above 0"):
        linear_estimate(UNIT[:1], operator, prior, mask=UNIT[0, 0])
