"""The paths that large fields take, forced on small ones."""

import numpy as np
import pytest
import torch
from scipy import fft

from tests.helpers import error, randn
from torchfbm import estimate
from torchfbm.core import strips
from torchfbm.images import frames
from torchfbm.ops.grids.torus import Torus
from torchfbm.ops.interpolation import oversampled
from torchfbm.ops.interpolation.resample import resample
from torchfbm.ops.spectral.cosine import dct
from torchfbm.ops.spectral.fourier import from_fourier


def force_strips(monkeypatch):
    monkeypatch.setattr(strips, "LARGE_BYTES", 0)
    monkeypatch.setattr(strips, "STRIP_BYTES", 1)
    monkeypatch.setattr(strips, "ROWS_BYTES", 1)


@pytest.mark.parametrize("size", [(37, 50), (530, 21), (19, 515), (5, 18, 35)])
def test_transforms_in_strips_against_scipy(monkeypatch, size):
    force_strips(monkeypatch)
    field, axes = randn(2, 3, *size), range(-len(size), 0)
    spectrum = torch.from_numpy(fft.rfftn(field.numpy(), axes=axes))
    np.testing.assert_allclose(from_fourier(spectrum, size), field, atol=1e-12)
    expected = fft.dctn(field.numpy(), axes=axes, norm="ortho")
    np.testing.assert_allclose(dct(field), expected, atol=1e-12)


@pytest.mark.parametrize("shapes", [((270, 171), (540, 342)), ((540, 342), (270, 171))])
def test_resampling_in_strips(monkeypatch, shapes):
    source, target = (Torus((540, 342), shape) for shape in shapes)
    field, cover = randn(1, 2, *(n - 7 for n in source.shape)), tuple(n - 3 for n in target.shape)
    expected = resample(field, source, target, cover)
    force_strips(monkeypatch)
    torch.testing.assert_close(resample(field, source, target, cover), expected)


@pytest.mark.parametrize("stored", [0, 1 << 30])
def test_a_solve_in_strips_has_no_seam(monkeypatch, pair, stored):
    monkeypatch.setattr(frames, "SMALL", 0)
    expected = estimate(*pair[:2]).flow
    force_strips(monkeypatch)
    monkeypatch.setattr(frames, "MOST_STORED", stored)
    monkeypatch.setattr(oversampled.RemadePair, "least_rows", 20)
    flow = estimate(*pair[:2]).flow
    assert error(flow, expected) < 3e-4
    assert (flow - expected).abs().max() < 0.01
