import math

import numpy as np
import pytest
import scipy.fft
import torch

from tests.helpers import randn, relative, seeded
from torchfbm import nn, sample_fbm
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.ops.spectral.cosine import dct, idct

SIZES = [(8, 12), (9, 7), (6, 5), (4, 6, 5)]


def derivative(field, axis):
    k = 2 * np.pi * np.fft.fftfreq(field.shape[axis]).reshape(-1, *[1] * (-1 - axis))
    return torch.from_numpy(np.fft.ifft(1j * k * np.fft.fft(field, axis=axis), axis=axis).real)


@pytest.mark.parametrize("size", SIZES)
def test_periodic_projector_is_helmholtz_to_round_off(size):
    project, flow = nn.LerayProjector(periodic=True), randn(2, len(size), *size)
    free = project(flow)
    assert sum(derivative(free[:, i].numpy(), -1 - i) for i in range(len(size))).abs().max() < 1e-12
    potential = randn(2, *size, seed=1).numpy()
    gradient = torch.stack([derivative(potential, -1 - i) for i in range(len(size))], 1)
    torch.testing.assert_close(project(free + gradient), free, atol=1e-12, rtol=0)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_projector_is_orthogonal_and_keeps_the_mean(size, periodic):
    n = len(size) * math.prod(size)
    basis = torch.eye(n, dtype=torch.float64).reshape(n, len(size), *size)
    matrix = nn.LerayProjector(periodic)(basis).reshape(n, n)
    torch.testing.assert_close(matrix, matrix.T)
    torch.testing.assert_close(matrix @ matrix, matrix)
    mean = randn(len(size), 1).expand(-1, n // len(size)).flatten()
    torch.testing.assert_close(matrix @ mean, mean)


@pytest.mark.parametrize("size", [(160, 160), (64, 64, 64)])
def test_a_crop_of_a_smooth_free_field_passes(size):
    flow = sample_fbm(size, 2.0, generator=seeded())
    crop = flow[(..., *(slice(3, n // 2 + i) for i, n in enumerate(size)))]
    assert relative(nn.LerayProjector()(crop), crop) < 0.005
    assert relative(nn.LerayProjector(periodic=True)(crop), crop) > 0.1


def test_an_open_projector_removes_a_source():
    x = pixel_grid((41, 50), torch.float64, "cpu")[None] - 22
    source = x * torch.exp(-x.square().sum(1) / 30)
    assert nn.LerayProjector()(source).norm() < 1e-4 * source.norm()


@pytest.mark.parametrize("order", [-1.3, 0.5, 1, 2.25])
def test_waves_are_eigenfunctions_of_the_laplacian(order):
    x, y = pixel_grid((10, 15), torch.float64, "cpu")
    kx = 2 * math.pi * 2 / 15
    nyquist = (torch.cos(math.pi * y) * torch.sin(kx * x))[None, None]
    expected = (math.pi**2 + kx**2) ** order * nyquist
    torch.testing.assert_close(nn.FractionalLaplacian(order, True)(nyquist + 3), expected)
    half = torch.cos(math.pi * 3 / 10 * (y + 0.5))[None, None]
    expected = (math.pi * 3 / 10) ** (2 * order) * half
    torch.testing.assert_close(nn.FractionalLaplacian(order)(half + 3), expected)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_orders_add(size, periodic):
    field = randn(1, 3, *size)
    a, b, c = (nn.FractionalLaplacian(order, periodic) for order in (0.7, -1.9, -1.2))
    torch.testing.assert_close(a(b(field)), c(field))


@pytest.mark.parametrize("size", [(5, 8), (3, 601), (520, 2), (3, 4, 5)])
def test_cosine_transform_against_scipy(size):
    field = randn(1, 2, *size)
    expected = scipy.fft.dctn(field.numpy(), axes=range(2, field.ndim), norm="ortho")
    torch.testing.assert_close(dct(field), torch.from_numpy(expected))
    torch.testing.assert_close(idct(dct(field)), field)
