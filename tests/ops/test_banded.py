"""Short filters and what is built on them, against scipy, torch and closed forms."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage

from tests.helpers import randn, relative
from torchfbm.core.shapes import corner
from torchfbm.ops.grids.torus import Torus, pixel_grid
from torchfbm.ops.interpolation import banded
from torchfbm.ops.interpolation.banded import Kernel, filter_along
from torchfbm.ops.interpolation.resample import resample, resample_locally
from torchfbm.ops.spectral import filters
from torchfbm.ops.spectral.filters import enlarge, gaussian_blur


@pytest.fixture(params=["blocks", "one matrix", "no products"])
def every_way(request, monkeypatch):
    monkeypatch.setattr(filters, "BANDED", 0)
    monkeypatch.setattr("torchfbm.ops.interpolation.resample.FEW_CELLS", 0)
    monkeypatch.setattr(banded, "SHORT", 1000 if request.param == "one matrix" else 0)
    monkeypatch.setattr(banded, "products_are_exact", lambda: request.param != "no products")


def lopsided(offsets):
    return (offsets + 1.5) ** 2


@pytest.mark.parametrize("axis", [-1, -2, -3])
@pytest.mark.parametrize(
    ("border", "mode"), [("edge", "nearest"), ("mirror", "reflect"), (0, "wrap"), (9, "constant")]
)
def test_a_filter_against_scipy(every_way, axis, border, mode):
    field = randn(2, 3, 2, 21, 37)
    n = field.shape[axis]
    border = border if isinstance(border, str) else n + border
    expected = ndimage.correlate1d(field, lopsided(np.arange(-3.0, 4)), axis, mode=mode)
    np.testing.assert_allclose(filter_along(field, axis, Kernel(lopsided, 3), n, border), expected)


@pytest.mark.parametrize("factor", [2, 3, 16])
@pytest.mark.parametrize("blocks", [(11, 19), (3, 5, 9)])
def test_enlarging_is_torchs_interpolation(every_way, factor, blocks):
    field, size = randn(2, 2, *blocks), tuple(factor * n - 1 for n in blocks)
    mode = "bilinear" if len(size) == 2 else "trilinear"
    expected = F.interpolate(field, scale_factor=factor, mode=mode)[corner(size)]
    torch.testing.assert_close(enlarge(field, factor, size), expected)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_blur_by_taps_against_scipy(every_way, monkeypatch, periodic):
    monkeypatch.setattr(filters, "separable_filter", None)
    field, mode = randn(1, 2, 150, 171), "wrap" if periodic else "reflect"
    expected = ndimage.gaussian_filter(field, (0, 0, 2, 2), mode=mode, truncate=9)
    np.testing.assert_allclose(gaussian_blur(field, 2.0, periodic), expected, atol=1e-12)


@pytest.mark.parametrize("factor", [2, 3, 4])
@pytest.mark.parametrize(("cycles", "tolerance"), [(0, 1e-12), (1, 3e-5), (5, 3e-3), (15, 7e-3)])
def test_local_resampling_keeps_waves(every_way, factor, cycles, tolerance):
    period = (48 * factor, 60 * factor)
    coarse, fine = Torus(period, (48, 60)), Torus.of(period)

    def wave(torus):
        x, y = pixel_grid(torus.shape, torch.float64, "cpu") + 0.5
        turns = x / torus.shape[1] + y / torus.shape[0]
        return torch.cos(2 * math.pi * cycles * turns + 1)[None, None]

    for source, target in ((coarse, fine), (fine, coarse)):
        found = resample_locally(wave(source), source, target)
        assert (found - wave(target)).abs().max() < 2 * tolerance


@pytest.mark.parametrize(("few", "factor"), [((20, 31), 2), ((9, 40), 3), ((8, 7, 16), 2)])
def test_local_resampling_down_is_the_transpose_and_nearly_the_inverse(every_way, few, factor):
    fine = Torus.of(tuple(factor * n for n in few))
    coarse, cover = Torus(fine.period, few), tuple(n - 3 for n in fine.shape)
    x, y = randn(2, 2, *few), randn(2, 2, *cover, seed=1)
    up = (resample_locally(x, coarse, fine, cover) * y).sum() / factor ** len(few)
    assert up == pytest.approx((x * resample_locally(y, fine, coarse)).sum())
    assert relative(resample_locally(resample_locally(x, coarse, fine), fine, coarse), x) < 0.01


def test_cells_that_do_not_divide_are_resampled_exactly(every_way):
    coarse, fine, field = Torus((25, 30), (12, 15)), Torus.of((25, 30)), randn(1, 2, 12, 15)
    assert resample_locally(field, coarse, fine).equal(resample(field, coarse, fine))


def test_gradients_pass_through_the_blocks(every_way):
    coarse, fine = Torus((12, 16), (6, 8)), Torus.of((12, 16))
    field = randn(1, 2, 6, 8).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: resample_locally(x, coarse, fine, (11, 13)), field)


@pytest.mark.parametrize(("batch", "device"), [(0, "cpu"), (1, "meta")])
def test_large_fields_with_no_values_keep_their_shape(batch, device):
    field = torch.zeros(batch, 1, 256, 256, device=device)
    assert gaussian_blur(field, 2.0).shape == field.shape
    assert enlarge(field, 2, (512, 511)).shape == (batch, 1, 512, 511)
