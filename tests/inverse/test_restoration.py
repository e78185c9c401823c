import math

import pytest
import torch

from tests.helpers import randn, relative, seeded
from torchfbm import nn, restore, sample_fbm, sample_scalar_fbm
from torchfbm.ops.spectral.filters import gaussian_blur
from torchfbm.ops.spectral.fourier import isotropic_filter


def scalar(size, hurst):
    return sample_scalar_fbm(size, hurst, generator=seeded(7), dtype=torch.float64)


def decibels(estimate, truth):
    return -20 * math.log10((estimate - truth).norm())


@pytest.mark.parametrize(
    ("hurst", "noise", "blur"), [(0, 0.5, 0), (0.5, 1, 0), (2, 30, 0), (0.7, 0.2, 1.5)]
)
def test_as_good_as_the_wiener_filter_that_knows_the_spectrum(hurst, noise, blur):
    truth = scalar(128, hurst)
    observed = gaussian_blur(truth, blur, True) + noise * randn(*truth.shape)

    def gain(k2):
        transfer = torch.exp(-(blur**2) * k2 / 2)
        return transfer / (transfer**2 + noise**2 * k2 ** (hurst + 1))

    result = restore(observed[0, 0].numpy(), blur=blur, periodic=True)
    assert (
        decibels(result.field, truth)
        > decibels(isotropic_filter(observed, gain, True), truth) - 0.1
    )
    assert result.hurst == pytest.approx(hurst, abs=0.15)
    assert result.noise == pytest.approx(noise, rel=0.1)


def test_gaps_and_a_lopsided_kernel_against_dense_algebra():
    kernel, n = torch.tensor([[0.0, 0.7, 0.3]]).double(), 256
    unit = torch.eye(n).double().reshape(n, 1, 16, 16)
    blur = (0.7 * unit + 0.3 * unit.roll(1, -1)).reshape(n, n).T
    observed = (blur @ scalar(16, 0.5).flatten() + 0.1 * randn(n)).reshape(16, 16)
    seen = torch.rand(16, 16, generator=seeded()) > 0.3
    result = restore(observed, mask=seen, blur=kernel, hurst=0.5, noise=0.1, periodic=True)
    precision = nn.FractionalLaplacian(1.5, True)(unit).reshape(n, n) / result.amplitude**2
    rows = blur[seen.flatten()] / 0.1
    expected = torch.linalg.solve(rows.T @ rows + precision, rows.T @ observed[seen] / 0.1)
    assert relative(result.field.flatten(), expected) < 1e-3


def test_a_gappy_crop_is_fitted_and_filled():
    truth = scalar(192, 0.8)[..., :90, :110]
    observed = truth + 0.7 * randn(*truth.shape)
    observed[torch.rand(truth.shape, generator=seeded()) < 0.3] = torch.nan
    observed[..., 30:45, 50:65] = torch.nan
    result = restore(observed)
    assert result.converged.all()
    assert result.hurst.item() == pytest.approx(0.8, abs=0.3)
    assert result.noise.item() == pytest.approx(0.7, rel=0.1)
    told = restore(observed, hurst=0.8, noise=0.7).field
    assert decibels(result.field, truth) > decibels(told, truth) - 0.1
    assert (result.field - truth).std() < 0.65


def test_a_gappy_flow_gains_from_being_divergence_free():
    truth = sample_fbm(128, 1.0, generator=seeded())[0, :, :64, :80]
    observed = truth + 0.3 * randn(*truth.shape).float()
    observed[:, 20:40, 30:50] = torch.nan
    free, separate = restore(observed), restore(observed, divergence_free=False)
    assert free.field.shape == truth.shape
    assert relative(free.field, truth) < 0.85 * relative(separate.field, truth)


def test_constant_and_noise_free_fields_pass():
    torch.testing.assert_close(restore(torch.full((16, 20), 3.0)).field, torch.full((16, 20), 3.0))
    truth = scalar(96, 1.0)[..., :48, :48]
    assert relative(restore(truth).field, truth) < 0.01


@pytest.mark.parametrize(
    ("fill", "options", "message"),
    [
        (math.nan, {}, "no known pixel"),
        (math.inf, {}, "infinite"),
        (1.0, {"blur": torch.ones(3, 3)}, "sums to 1"),
        (1.0, {"noise": -1}, "noise must be"),
        (1.0, {"divergence_free": True}, "one channel per axis"),
    ],
)
def test_bad_input(fill, options, message):
    with pytest.raises(ValueError, match=message):
        restore(torch.full((16, 16), fill), **options)


def test_a_tiny_given_noise_does_not_bend_the_fit():
    with torch.inference_mode():
        result = restore(scalar(64, 1 / 3)[0, 0], noise=1e-6, periodic=True)
    assert (result.hurst, result.amplitude, result.noise) == pytest.approx(
        (1 / 3, 1, 1e-6), abs=0.05
    )


def test_a_rough_flow_keeps_its_finest_scales():
    truth = sample_fbm(64, 1 / 3, generator=seeded(3))
    observed = truth + 0.005 * randn(*truth.shape).float()
    assert (restore(observed, noise=0.005, periodic=True).field - truth).std() < 0.004


def test_a_given_hurst_may_be_a_tensor():
    field = sample_scalar_fbm(32, 0.7, generator=seeded())[0, 0]
    assert restore(field, hurst=torch.nn.Parameter(torch.tensor([0.5]))).hurst == 0.5
