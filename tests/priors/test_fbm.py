import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from tests.helpers import divergence_free_part, seeded
from torchfbm import fit_hurst, sample_fbm, sample_scalar_fbm
from torchfbm.analysis import structure_function


@pytest.mark.parametrize("hurst", [1 / 3, 1])
def test_samples_have_the_spectrum_of_equation_4(hurst):
    flow = sample_fbm((15, 21), hurst, 3000, seeded()).numpy()
    measured = (np.abs(np.fft.fft2(flow)) ** 2).mean(0) / (15 * 21)
    k = 2 * np.pi * np.stack(np.meshgrid(np.fft.fftfreq(21), np.fft.fftfreq(15)))
    k2 = (k**2).sum(0)
    k2[0, 0] = np.inf
    np.testing.assert_allclose(measured, (1 - k**2 / k2) * k2 ** (-hurst - 1), rtol=0.09, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [1 / 3, 1 / 2])
def test_samples_have_the_structure_function_of_equation_3(hurst):
    lags = [4, 8, 12]
    flow = sample_fbm(512, hurst, 24, seeded())
    along, across = (s.mean(0).numpy() for s in structure_function(flow, lags, periodic=True))
    c = math.gamma(1 - hurst) / (
        math.pi * 2 ** (2 * hurst + 2) * math.gamma(hurst + 1) * hurst * (2 * hurst + 2)
    )
    # A grid lacks the waves beyond Nyquist, which add the same to every long lag.
    beyond = quad(lambda a: (math.pi / math.cos(a)) ** (-2 * hurst), 0, math.pi / 4)[0]
    beyond *= 8 / (2 * hurst) / (2 * math.pi) ** 2
    expected = 2 * c * np.array(lags) ** (2 * hurst)
    np.testing.assert_allclose(along + beyond, expected, rtol=0.04)
    np.testing.assert_allclose(across + beyond, (2 * hurst + 1) * expected, rtol=0.04)


@pytest.mark.parametrize("size", [(10, 12), (6, 7, 8)])
def test_samples_are_free_and_leave_the_global_generator_alone(size):
    state = torch.get_rng_state()
    flow = sample_fbm(size, 0.5, 3, seeded(4), dtype=torch.float64)
    assert torch.equal(state, torch.get_rng_state())
    assert flow.shape == (3, len(size), *size)
    assert torch.equal(flow, sample_fbm(size, 0.5, 3, seeded(4), dtype=torch.float64))
    torch.testing.assert_close(divergence_free_part(flow), flow)


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [0, 1 / 3, 2 / 3, 1, 1.5, 2, 2.8])
def test_fit_hurst_on_a_crop(hurst):
    flow = sample_fbm(512, hurst, 3, seeded(1))
    assert fit_hurst(flow[..., 17:217, 40:340]).tolist() == pytest.approx([hurst] * 3, abs=0.05)
    assert fit_hurst(flow[0], periodic=True).item() == pytest.approx(hurst, abs=0.02)


def test_fit_hurst_on_scalars_and_volumes():
    assert fit_hurst(sample_scalar_fbm(256, 0.7, 1, seeded())).item() == pytest.approx(
        0.7, abs=0.05
    )
    volume = sample_fbm((64, 64, 64), 0.4, 1, seeded())[..., :50, :56, :60]
    assert fit_hurst(volume).item() == pytest.approx(0.4, abs=0.07)


def test_fit_hurst_refuses_what_has_no_exponent():
    with pytest.raises(ValueError, match="constant"):
        fit_hurst(torch.ones(1, 2, 32, 32))
    with pytest.raises(ValueError, match="NaN"):
        fit_hurst(torch.full((1, 2, 32, 32), math.nan))


def test_fit_hurst_ignores_the_scale_and_needs_power_to_fit():
    flow = sample_fbm(64, 1.0, generator=seeded(), dtype=torch.float64)
    assert fit_hurst(1e-160 * flow).item() == pytest.approx(fit_hurst(flow).item(), abs=1e-4)
    with pytest.raises(ValueError, match="no power at the wavelengths"):
        fit_hurst((torch.arange(32) % 2).expand(1, 1, 32, 32), periodic=True)
