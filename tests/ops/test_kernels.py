"""The solver's quick kernels against plain ones, on both sides of each switch between paths."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import fft, ndimage

from tests.helpers import divergence_free_part, randn, relative
from torchfbm import nn
from torchfbm.core import dense
from torchfbm.core.shapes import corner
from torchfbm.images.scene_gradient import SceneModes, scene_gradient
from torchfbm.ops.grids.borders import fade_out
from torchfbm.ops.grids.torus import Torus
from torchfbm.ops.interpolation.resample import derivative, pool, resample
from torchfbm.ops.interpolation.spline import spline_coefficients
from torchfbm.ops.spectral import cosine
from torchfbm.ops.spectral.filters import gaussian_blur
from torchfbm.ops.spectral.helmholtz import helmholtz_filter
from torchfbm.ops.spectral.periodogram import raw_power
from torchfbm.priors.whittle_flow import _ring_power, _rings


def waves(torus, cycles=(1, 3, -2), derivative=None):
    """A wave and a constant at the cells' centres, or their derivative along an axis."""
    k = [2 * np.pi * m / n for m, n in zip(cycles, torus.period, strict=False)]
    centres = [(np.arange(n) + 0.5) * h for n, h in zip(torus.shape, torus.spacing, strict=True)]
    phase = 0.4 + sum(a * x for a, x in zip(k, np.meshgrid(*centres, indexing="ij"), strict=True))
    values = 2 + np.sin(phase) if derivative is None else k[derivative] * np.cos(phase)
    return torch.tensor(values)[None, None]


GRIDS = [
    ((48, 40), (12, 10), (48, 40)),
    ((45, 51), (11, 13), (22, 26)),
    ((24, 720), (12, 90), (24, 720)),
    ((24, 720), (12, 360), (24, 720)),
    ((16, 24, 20), (8, 12, 10), (16, 24, 20)),
]


@pytest.mark.parametrize(("period", "few", "many"), GRIDS)
def test_resampling_is_exact_on_waves(period, few, many):
    coarse, fine = Torus(period, few), Torus(period, many)
    cover = tuple(n - 3 for n in many)
    assert (
        relative(resample(waves(coarse), coarse, fine, cover), waves(fine)[corner(cover)]) < 1e-12
    )
    assert relative(resample(waves(fine), fine, coarse), waves(coarse)) < 1e-12


@pytest.mark.parametrize(("period", "few", "many"), GRIDS)
def test_resampling_down_is_the_transpose_of_resampling_up(period, few, many):
    coarse, fine = Torus(period, few), Torus(period, many)
    cover = tuple(n - 3 for n in many)
    x, y = randn(2, 2, *few), randn(2, 2, *cover, seed=1)
    up = (resample(x, coarse, fine, cover) * y).sum() / np.prod(many)
    assert up == pytest.approx((x * resample(y, fine, coarse)).sum() / np.prod(few))


@pytest.mark.parametrize(("period", "shape"), [grid[:2] for grid in GRIDS])
def test_derivatives_are_exact_on_waves(period, shape):
    torus, cover = Torus(period, shape), tuple(n - 2 for n in shape)
    for axis in range(len(shape)):
        expected = waves(torus, derivative=axis)[corner(cover)]
        assert relative(derivative(waves(torus), axis - len(shape), torus, cover), expected) < 1e-10


@pytest.mark.parametrize("factor", [2, 4, 8])
def test_pooling_takes_block_means(factor):
    field = randn(2, 3, 27, 30)
    padded = np.pad(field, [(0, 0), (0, 0), (0, 13), (0, 18)])
    expected = padded.reshape(2, 3, 40 // factor, factor, 48 // factor, factor).mean((3, 5))
    pooled = pool(field, Torus((40, 48), (40, 48)), Torus.with_spacing((40, 48), factor))
    np.testing.assert_allclose(pooled, expected, atol=1e-14)


@pytest.mark.parametrize("cells", [(9, 14), (18, 48), (7, 5, 11)])
def test_pooling_between_sizes_that_do_not_divide_is_torchs_adaptive_pooling(cells):
    size = (40, 48, 30)[: len(cells)]
    field = randn(2, 3, *(n - 5 for n in size))
    average = getattr(torch.nn.functional, f"adaptive_avg_pool{len(size)}d")
    expected = average(torch.nn.functional.pad(field, (0, 5) * len(size)), cells)
    torch.testing.assert_close(
        pool(field, Torus(size, size), Torus(period=size, shape=cells)), expected
    )


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("size", [(21, 34), (131, 40), (20, 515), (18, 17, 20)])
def test_separable_filters_against_scipy(size, periodic):
    field, mode = randn(1, 1, *size), "grid-wrap" if periodic else "reflect"
    blurred = ndimage.gaussian_filter(field[0, 0], 2.5, mode=mode, truncate=8)
    np.testing.assert_allclose(gaussian_blur(field, 2.5, periodic)[0, 0], blurred, atol=1e-10)
    spline = ndimage.spline_filter(field[0, 0].numpy(), mode=mode)
    np.testing.assert_allclose(spline_coefficients(field, periodic)[0, 0], spline, atol=1e-8)


@pytest.mark.parametrize("size", [(3, 4), (21, 34), (9, 515), (7, 9, 8)])
def test_second_differences_from_one_transform_against_scipy(size):
    field, expected = randn(1, 1, *size), 0
    for first, second in np.ndindex(len(size), len(size)):
        rim = np.zeros((len(size), 2), int)
        rim[first, 1] += 1
        rim[second, int(first != second)] += 1
        difference = np.diff(np.diff(field[0, 0], axis=first), axis=second)
        expected += fft.dctn(np.pad(difference, rim, "edge"), norm="ortho") ** 2
    np.testing.assert_allclose(raw_power(field, 2, False)[0], expected, atol=1e-10)


def test_rounded_matrix_products_are_avoided(monkeypatch):
    field = randn(1, 2, 12, 10).float()
    coarse, fine = Torus((48, 40), (12, 10)), Torus((48, 40), (48, 40))
    expected, power = resample(field, coarse, fine), raw_power(field, 2, False)
    for module in (dense, cosine):
        monkeypatch.setattr(module, "multiply_along", lambda *_: pytest.fail("a product was used"))
    torch.set_float32_matmul_precision("medium")
    try:
        assert relative(resample(field, coarse, fine), expected) < 1e-6
        assert relative(raw_power(field, 2, False), power) < 1e-5
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("size", [(9, 12), (12, 9), (16, 10)])
def test_the_plane_projector_against_a_dense_matrix(size):
    def matrix(n):
        k = 2j * np.pi * np.fft.fftfreq(n)
        return np.fft.ifft(k[:, None] * np.fft.fft(np.eye(n), axis=0), axis=0).real

    height, width = size
    divergence = np.hstack(
        [np.kron(np.eye(height), matrix(width)), np.kron(matrix(height), np.eye(width))]
    )
    flow = randn(3, 2, *size)
    rows = flow.flatten(1).numpy()
    expected = rows - rows @ np.linalg.pinv(divergence, 1e-10) @ divergence
    projected = nn.LerayProjector(periodic=True)(flow)
    assert projected.is_contiguous()
    np.testing.assert_allclose(projected.flatten(1), expected, atol=1e-12)


# No mode of these shapes lies exactly between two rings.
@pytest.mark.parametrize(
    ("size", "shape", "stride"), [((55, 50), (72, 72), 1), ((200, 52), (216, 72), 3)]
)
def test_the_scene_gradient_against_a_plain_wiener_filter(size, shape, stride):
    noise = 0.05 * randn(2, 1, *size, seed=1)
    scene = gaussian_blur(randn(1, 1, *size), 1.5) + noise.mean(0)
    difference = noise[1:] - noise[:1]
    level = SimpleNamespace(cells=Torus((600, 600), (300, 300)), spectral=True)
    gradient = scene_gradient(SceneModes.of(scene, level), difference, scene * 0 + 1).gradient

    ky, kx = np.meshgrid(np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]), indexing="ij")
    ring = np.minimum(np.round(32 * np.hypot(kx, ky)), 16).astype(int)
    spectra = np.fft.rfft2(fade_out(scene, shape)[0, 0]), np.fft.rfft2(difference[0, 0] / 2, shape)
    total, hiss = (np.bincount(ring[::stride].flat, abs(s[::stride]).ravel() ** 2) for s in spectra)
    filtered = spectra[0] * np.maximum(1 - hiss / total, 0.02)[ring]
    for component, k in enumerate((kx, ky)):
        expected = np.fft.irfft2(filtered * 1j * np.pi * k * (abs(k) < 0.5), shape)[corner(size)]
        assert relative(gradient[component][0, 0], torch.tensor(expected)) < 1e-8


@pytest.mark.parametrize("shape", [(24, 32), (24, 200), (12, 16, 10)])
def test_ring_power_splits_a_flow_as_helmholtz_does(shape):
    torus = Torus(tuple(4 * n for n in shape), shape)
    axes = tuple(range(-len(shape), 0))
    flow = randn(1, len(shape), *shape)
    k = np.stack(np.meshgrid(*(np.fft.fftfreq(n) for n in shape), indexing="ij")[::-1])
    norm = np.linalg.norm(k, axis=0)
    spectrum = np.fft.fftn(flow[0], axes=axes) * ((norm > 0) & (norm < 0.41))
    along = (abs((spectrum * k).sum(0) / np.maximum(norm, 1e-9)) ** 2).sum()
    expected = np.array([(abs(spectrum) ** 2).sum() - along, along]) * 4 ** len(shape)
    smooth = torch.tensor(np.fft.ifftn(spectrum, axes=axes).real)[None]
    power = _ring_power(smooth, torus, torus.period)
    assert power.shape == (1, 2 * len(_rings(torus, flow.dtype, flow.device).sizes))
    np.testing.assert_allclose(power.view(2, -1).sum(1), expected / np.prod(shape))


@pytest.mark.parametrize("size", [(9, 12), (16, 10), (6, 5, 8)])
def test_the_projector_is_the_helmholtz_filter_that_drops_the_divergent_part(size):
    flow, one = randn(2, len(size), *size), torch.ones((), dtype=torch.float64)
    free = divergence_free_part(flow)
    torch.testing.assert_close(helmholtz_filter(one, 0 * one, Torus.of(size))(flow), free)
    torch.testing.assert_close(nn.LerayProjector(periodic=True)(flow), free)
    mixed = helmholtz_filter(2 * one, 5 * one, Torus.of(size))(flow)
    torch.testing.assert_close(mixed, 2 * free + 5 * (flow - free))
