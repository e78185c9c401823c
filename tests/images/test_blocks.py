import math

import pytest
import torch

from tests.helpers import error, randn, seeded, uniform
from torchfbm.data import particle_pair
from torchfbm.flow.search.pyramid import CoarseToFine
from torchfbm.images.blocks import _median_test, _peaks, match_blocks
from torchfbm.images.frames import Frames


def matched(frame0, frame1, spacing=2, initial=None):
    frames = Frames(frame0, frame1, reference="midpoint", periodic=False)
    level = frames.coarse(spacing)
    return level.grid.to_pixels(match_blocks(level, frames.start(initial, level.grid)))


@pytest.mark.parametrize("shift", [(5, -9), (-15, 0), (3, -4, 6)])
def test_a_peak_lies_at_the_shift_x_first(shift):
    ndim = len(shift)
    block = randn(1, 1, *[1] * ndim, *[32] * ndim)
    moved = block.roll(shift, tuple(range(-1, -1 - ndim, -1)))
    assert _peaks(torch.cat([block, moved]), ndim).flatten().tolist() == list(shift)


def test_unrelated_and_blank_blocks_have_no_peak():
    assert _peaks(randn(2, 1, 10, 10, 32, 32), 2).isnan().float().mean() > 0.95
    assert _peaks(torch.ones(2, 1, 1, 1, 32, 32), 2).isnan().all()


def test_the_median_test_mends_outliers_and_gaps_and_keeps_the_rest():
    expected = uniform((5, 6), 7, -2).clone()
    expected[0, 0, 4, 5] = 9  # near enough to its neighbours
    shifts = expected.clone()
    shifts[0, :, 1, 1], shifts[0, :, 2, 4] = -12, math.nan
    assert torch.equal(_median_test(shifts), expected)


def test_a_lone_peak_is_not_believed():
    shifts = torch.full((1, 2, 4, 4), math.nan)
    shifts[..., 1, 2] = 9
    assert not _median_test(shifts).any()


@pytest.mark.parametrize(("spacing", "shift"), [(2, (14, -8)), (4, (-28, 12))])
def test_a_shift_of_whole_cells_is_found_exactly(spacing, shift):
    frame0, frame1, truth = particle_pair(uniform((192, 224), *shift), generator=seeded())
    assert error(matched(frame0, frame1, spacing), truth) < 1e-3


def test_it_corrects_the_flow_that_it_is_given():
    frame0, frame1, truth = particle_pair(uniform((128, 256), 50, 0), generator=seeded())
    assert error(matched(frame0, frame1), truth) > 20
    assert error(matched(frame0, frame1, initial=truth - 6)[..., 64:-64], truth[..., 64:-64]) < 0.1


def test_two_streams_are_told_apart():
    truth = uniform((256, 128), 10, 0) * torch.where(torch.arange(256) < 128, 1, -1)[:, None]
    flow = matched(*particle_pair(truth, generator=seeded())[:2])
    for rows in (slice(16, 70), slice(186, 240)):
        assert error(flow[..., rows, :], truth[..., rows, :]) < 0.3


def test_the_search_alone_comes_within_a_gradients_reach(pair):
    frames = Frames(*pair[:2], reference="midpoint", periodic=False)
    start = CoarseToFine()(frames, None, lambda done: None)
    assert error(start.grid.to_pixels(start.flow), pair.flow) < 0.15
