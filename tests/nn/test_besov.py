import math

import numpy as np
import pytest
import pywt
import scipy.stats
import torch

from tests.helpers import error, randn, seeded
from torchfbm import nn
from torchfbm.data import texture
from torchfbm.ops.wavelets.mallat import inverse_mallat_transform, mallat_transform
from torchfbm.ops.wavelets.transform import orthogonal_filters
from torchfbm.solvers import fista

pytestmark = pytest.mark.filterwarnings("ignore:Level value")


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db3", "coif5"])
@pytest.mark.parametrize(("size", "levels"), [((16, 16), 4), ((24, 40), 3)])
def test_the_square_transform_is_right_below_the_filters_length(wavelet, size, levels):
    field, filters = randn(2, 2, *size), orthogonal_filters(wavelet)
    bands = pywt.wavedec2(field.numpy(), wavelet, "periodization", levels)
    coefficients = mallat_transform(field, filters)
    np.testing.assert_allclose(
        coefficients, pywt.coeffs_to_array(bands, axes=(2, 3))[0], atol=1e-10
    )
    torch.testing.assert_close(inverse_mallat_transform(coefficients, filters), field)


@pytest.mark.parametrize("n", [8, 32])
@pytest.mark.parametrize(("s", "p"), [(0.5, 1), (1.5, 2), (-0.3, 1.5)])
def test_the_energy_of_one_haar_wavelet(n, s, p):
    field = torch.full((1, 1, n, n), 0.7).double()
    field[..., : n // 4, : n // 8] += 3 * 4  # 3 ψ, at the scale j = 2
    field[..., : n // 4, n // 8 : n // 4] -= 3 * 4
    expected = 5 / p * (0.7**p + 2 ** (2 * p * (s + 1 - 2 / p)) * 3**p)
    assert nn.BesovPrior(s, p, kappa=5)(field).item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_samples_have_generalised_normal_coefficients(p):
    prior = nn.BesovPrior(1.0, p, "db2", kappa=3)
    xi = prior.analyze(prior.sample(32, 4, seeded(), dtype=torch.float64)).flatten()
    assert scipy.stats.kstest(xi, scipy.stats.gennorm(p, scale=p ** (1 / p)).cdf).pvalue > 0.01


@pytest.mark.parametrize("p", [1, 2])
def test_no_point_nearby_beats_the_proximal_step(p):
    prior, field = nn.BesovPrior(0.8, p, "db2", reduction="none"), randn(1, 1, 8, 8)
    best = prior.prox(field, 3.0)
    rivals = torch.cat([best, 1.001 * best, 0.999 * best, best + 1e-3 * randn(200, 1, 8, 8)])
    assert ((rivals - field).square().sum((1, 2, 3)) / 2 + 3 * prior(rivals)).argmin() == 0


def test_fista_recovers_a_flow_with_a_sharp_shear_layer():
    image, truth = texture((64, 64), 1.5, 1.5, seeded()), torch.zeros(1, 2, 64, 64)
    truth[:, 0, 16:48], truth[:, 1] = 1.0, -0.4
    frame0 = nn.Warp(periodic=True)(image, truth) + 0.003 * randn(1, 1, 64, 64).float()
    data, prior = nn.DFDLoss(periodic=True), nn.BesovPrior(1.0, 1, kappa=2e-5)
    solution = fista(
        lambda u: data(frame0, image, u),
        prior.prox,
        torch.zeros_like(truth),
        step=1e6,
        tolerance=1e-3,
    )
    assert solution.converged
    assert error(solution.value, truth) < 0.03
    assert (prior.analyze(solution.value).abs() > 1e-10).float().mean() < 0.05


def test_the_trigonometric_prior():
    prior, xi = nn.TrigonometricPrior(0.5, 2.0, 3), randn(2, 1, 7, 7)
    torch.testing.assert_close(prior.analyze(prior.synthesize(xi, (12, 9))), xi)
    wave = math.sqrt(2) * torch.sin(2 * math.pi * 3 * torch.arange(16.0) / 16).expand(1, 1, 8, 16)
    assert prior(wave).item() == pytest.approx(3 / 2 / 2, rel=1e-5)
    assert prior(prior.sample(16, 200, seeded())).item() == pytest.approx(49 / 2, rel=0.05)


def test_parameters_outside_the_model():
    with pytest.raises(ValueError, match="p must be at least 1"):
        nn.BesovPrior(1, 0.5)
    with pytest.raises(ValueError, match="needs p = 1 or 2"):
        nn.BesovPrior(1, 1.5).prox(torch.zeros(1, 1, 4, 4), 1)
    with pytest.raises(ValueError, match="even sides"):
        nn.BesovPrior(1)(torch.zeros(1, 1, 5, 4))
