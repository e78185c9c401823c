"""The oversampled frames of a level, against splines and against their own plain form."""

import pytest
import torch

from tests.helpers import randn, relative
from torchfbm.core import strips
from torchfbm.images import frames as module
from torchfbm.images.frames import Frames, Level
from torchfbm.images.smoothing import line_symbol
from torchfbm.ops.interpolation.oversampled import RemadePair
from torchfbm.ops.interpolation.warp import warp
from torchfbm.ops.spectral.cosine import separable_filter
from torchfbm.ops.spectral.filters import gaussian_blur


@pytest.fixture(autouse=True)
def no_frame_is_small(monkeypatch):
    monkeypatch.setattr(module, "SMALL", 0)
    monkeypatch.setattr(module, "THIN", 0)


def smooth_frames(size, **options):
    images = gaussian_blur(randn(2, 2, *size), 1.5, True)
    return Frames(*images.split(1), **{"reference": "midpoint", "periodic": False} | options)


@pytest.mark.parametrize(("reference", "before"), [("first", 0), ("midpoint", 0.5)])
@pytest.mark.parametrize("size", [(24, 30), (16, 18, 20)])
def test_the_oversampled_warp_is_the_spline_warp(size, reference, before):
    frames = smooth_frames(size, reference=reference, periodic=True)
    flow, images = (
        5 * randn(1, len(size), *size),
        separable_filter(frames.detail, True, line_symbol, 1),
    )
    aligned = Level(frames, 1, frames.grid(1), 3).align(flow)
    for moved, image, share in zip(aligned, images, (-before, 1 - before), strict=False):
        assert relative(moved, warp(image[None], share * flow, periodic=True)) < 0.01


def test_with_no_mask_a_pixel_is_as_valid_as_under_a_mask_of_ones():
    size, flow = (40, 52), 6 * randn(1, 2, 40, 52)
    plain, masked = (smooth_frames(size, mask=m) for m in (None, torch.ones_like(flow[:, :1])))
    found, expected = (Level(f, 1, f.grid(1), 2).pair.align(flow).valid for f in (plain, masked))
    assert 0.5 < expected.mean() < 0.9
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("size", [(40, 52), (41, 53)])
def test_the_unmoved_frames_are_those_along_no_flow(size):
    pair = smooth_frames(size).coarse(2).pair
    unmoved = pair.unmoved()
    torch.testing.assert_close(unmoved, pair.align(torch.zeros(1, 2, *pair.cover).double()))


@pytest.mark.parametrize("size", [(70, 44), (40, 18, 20)])
@pytest.mark.parametrize("masked", [False, True])
def test_images_that_are_made_strip_by_strip_leave_no_seam(monkeypatch, size, masked):
    frames = smooth_frames(size, mask=(randn(1, 1, *size) < 1).double() if masked else None)
    flow = 3 * randn(1, len(size), *size)
    flow[:, :, 30] += 200  # far out of the frame
    expected = Level(frames, 1, frames.grid(1), 3, True).pair.align(flow)
    for owner, name in ((strips, "LARGE_BYTES"), (module, "MOST_STORED")):
        monkeypatch.setattr(owner, name, 0)
    monkeypatch.setattr(strips, "ROWS_BYTES", 1)
    monkeypatch.setattr(RemadePair, "least_rows", 7)
    pair = Level(frames, 1, frames.grid(1), 3, True).pair
    assert isinstance(pair, RemadePair)
    torch.testing.assert_close(pair.align(flow), expected)


@pytest.mark.parametrize("spacing", [1, 2, 4, 8])
@pytest.mark.parametrize("periodic", [False, True])
def test_the_short_filters_agree_with_the_spectral_ones(monkeypatch, spacing, periodic):
    images = gaussian_blur(randn(2, 1, 131, 150), 3.0, True)

    def aligned():
        frames = Frames(*images.split(1), reference="midpoint", periodic=periodic)
        level = Level(frames, spacing, frames.grid(2 * spacing), 2)
        return level.align(frames.start(None, level.grid) + 1.3).frame1[..., 2:-2, 2:-2]

    short = aligned()
    monkeypatch.setattr(module, "SMALL", 10**6)
    assert 0 < relative(short, aligned()) < 0.03


@pytest.mark.parametrize("small", [0, 10**6])
@pytest.mark.parametrize("with_background", [False, True])
def test_gradients_reach_frames_that_were_searched_without(monkeypatch, small, with_background):
    monkeypatch.setattr(module, "SMALL", small)
    images, flow = randn(2, 1, 20, 24).requires_grad_(), randn(1, 2, 20, 24, seed=1)

    def moved(images):
        frames = Frames(*images.split(1), reference="midpoint", periodic=True)
        with torch.no_grad():
            frames.coarse(4)
        return Level(frames, 1, frames.grid(1), 2, with_background).align(flow).frame1

    assert torch.autograd.gradcheck(moved, images, fast_mode=True, atol=1e-3)
