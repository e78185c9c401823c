import numpy as np
import pytest
import torch

from tests.helpers import randn, relative, seeded
from torchfbm import restore, sample_fbm, sample_scalar_fbm
from torchfbm.inverse.pixel_blocks import PixelBlocks, Pixels
from torchfbm.ops.grids.torus import Torus

pytestmark = pytest.mark.filterwarnings("error")


def flow(size, hurst=1.0):
    """A crop with a spread of 1."""
    crop = sample_fbm(2 * size, hurst, generator=seeded(), dtype=torch.float64)[0, :, :size, :size]
    return crop / crop.std()


def scalar(size, hurst, seed=7):
    return sample_scalar_fbm(size, hurst, generator=seeded(seed), dtype=torch.float64)[0, 0]


def lot(*size):
    return torch.rand(size, generator=seeded(1))


@pytest.mark.parametrize("share", [0.15, 0.05])
def test_few_known_pixels_are_fitted(share):
    truth = flow(64)
    observed, seen = truth + 0.05 * randn(*truth.shape), lot(64, 64) < share
    result = restore(observed, mask=seen)
    told = restore(observed, mask=seen, hurst=1.0, noise=0.05)
    assert result.converged
    assert result.noise == pytest.approx(0.05, rel=0.3)
    assert result.hurst == pytest.approx(1.0, abs=0.3)
    assert relative(result.field, truth) < 1.05 * relative(told.field, truth) < 0.15


def test_the_amplitude_is_found_through_a_lopsided_blur():
    truth = scalar(96, 0.5)
    observed = sum(truth.roll(i, 1) for i in range(-2, 3)) / 5 + 0.05 * randn(96, 96)
    result = restore(observed, mask=lot(96, 96) < 0.9, blur=torch.ones(1, 5) / 5, periodic=True)
    assert result.hurst == pytest.approx(0.5, abs=0.07)
    assert (result.amplitude, result.noise) == pytest.approx((1, 0.05), rel=0.07)


def test_a_large_field_is_fitted_under_much_noise():
    observed = scalar(256, 1.0, seed=9) + 60 * randn(256, 256)
    result = restore(observed, mask=lot(256, 256) < 0.9, periodic=True)
    assert result.converged
    assert result.hurst == pytest.approx(1.0, abs=0.25)
    assert result.noise == pytest.approx(60, rel=0.03)


def test_channels_with_gaps_of_their_own_share_one_spectrum():
    truth = torch.stack([scalar(32, 0.5, seed) + 100 * seed for seed in range(5)])
    observed = (truth + 0.3 * randn(*truth.shape)).where(lot(5, 32, 32) < 0.5, torch.nan)
    result = restore(observed, periodic=True)
    assert result.hurst == pytest.approx(0.5, abs=0.2)  # two standard errors
    assert (result.amplitude, result.noise) == pytest.approx((1, 0.3), abs=0.08)


def test_a_missing_component_follows_from_incompressibility():
    truth = flow(32)
    observed = truth + 0.02 * randn(*truth.shape)
    observed[0] = torch.nan
    with pytest.warns(UserWarning, match=r"u \(channel 0\) has no known pixel.*mean.*along x"):
        result = restore(observed)
    u, true_u = (x[0] - x[0].mean(1, keepdim=True) for x in (result.field, truth))
    assert result.converged
    assert relative(u, true_u) < 0.2
    assert abs(result.field[0].mean()) < 1e-12


def test_a_component_that_is_known_once_in_each_row_is_filled():
    truth = flow(32)
    observed = truth + 0.02 * randn(*truth.shape)
    observed[0, :, 1:] = torch.nan
    assert (restore(observed).field - truth)[0].std() < 0.15 * truth[0].std()


def test_an_empty_scalar_channel_is_named():
    observed = randn(2, 3, 16, 16)
    observed[1, 2] = torch.nan
    with pytest.raises(ValueError, match="channel 2 of sample 1 of observed has no known pixel"):
        restore(observed)


def test_a_sample_with_too_few_values_is_named():
    truth = scalar(32, 1.0).expand(2, 1, 32, 32)
    seen = torch.stack([lot(32, 32) < share for share in (0.5, 0.01)])
    with pytest.warns(UserWarning, match="sample 1: the data do not settle.*too few values"):
        result = restore(truth + 0.3 * randn(2, 1, 32, 32), mask=seen)
    assert result.converged.tolist() == [True, False]
    assert result.field.abs().max() < 2 * truth.abs().max()


def test_noise_alone_settles_no_field():
    with pytest.warns(UserWarning, match="do not tell the field from noise"):
        result = restore(randn(32, 32), mask=lot(32, 32) < 0.5)
    assert not result.converged
    assert result.noise == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("level", [0.1, 3.0])
def test_a_constant_field_is_filled(level):
    constant = torch.full((2, 16, 20), level, dtype=torch.float64)
    result = restore(constant, mask=lot(16, 20) < 0.7)
    assert result.converged
    torch.testing.assert_close(result.field, constant)


@pytest.mark.parametrize("side", [1, 3])
def test_the_blocks_covariance_against_a_sum_over_waves(side):
    size, torus = (9, 12), Torus.of((11, 15))
    index = torch.arange(108.0).double().view(size)
    pixels = Pixels(index.expand(2, *size), torch.ones(2, *size), torus, index.new_ones(()), True)
    blocks = PixelBlocks(pixels.binned(side), 1000)
    found = blocks.covariance(lambda k: torch.stack([(-k).exp(), 0 * k, 0 * k]))[-1]
    live = blocks.filled[-1]
    sites, components = np.divmod(blocks.rows[-1, live].numpy(), 2)
    # A box's mean index, less that of the first box, is the index of its corner.
    y, x = np.divmod((blocks.values[sites, 0] - blocks.values.min()).round().numpy(), 12)
    ky, kx = (2 * np.pi * k.ravel() for k in np.meshgrid(*map(np.fft.fftfreq, torus.shape)))
    k = np.hypot(kx, ky)
    box = sum(np.exp(1j * (ky * i + kx * j)) for i, j in np.ndindex(side, side)) / side**2
    across = np.stack([-ky, kx]) / np.where(k > 0, k, 1)
    waves = across[components] * box * np.exp(1j * (np.outer(y, ky) + np.outer(x, kx)) - k / 2)
    expected = ((waves @ waves.conj().T).real + (components == components[:, None])) / len(k)
    np.testing.assert_allclose(found[live][:, live], expected, atol=1e-12)
