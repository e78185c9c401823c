import math
from itertools import product

import pytest
import torch

from tests.helpers import randn, seeded, uniform
from torchfbm.data import particle_pair, texture
from torchfbm.flow.search.candidate import Candidate
from torchfbm.images.correlation import best_affine, odd_peaks, period_of, repetition
from torchfbm.images.evidence import SPACING, Evidence, moments_of
from torchfbm.images.frames import Frames
from torchfbm.images.regions import LINE, box_round, decisive, strongest_line
from torchfbm.images.surround import flat_surround
from torchfbm.ops.grids.torus import pixel_grid

SIZE = (128, 128)
X, Y = pixel_grid(SIZE, torch.float32, "cpu") - 63.5


def level_of(frames):
    return Frames(*frames[:2], reference="midpoint", periodic=False).coarse(SPACING)


def evidence_for(flow, frames):
    level = level_of(frames)
    return Evidence(moments_of(level.align(level.grid.extend(flow)), False), False)


def test_the_strongest_line_is_that_of_a_loop_over_the_directions():
    field, reach = randn(2, 1, 11, 14), range(-(LINE // 2), LINE // 2 + 1)
    steps = [(0, 1), (1, 0), (1, 1), (1, -1), (1, 2), (2, 1), (1, -2), (2, -1)]
    found = strongest_line(field)
    for sample, y, x in product(range(2), range(11), range(14)):
        lines = [[(y + n * down, x + n * across) for n in reach] for down, across in steps]
        sums = [
            sum(field[sample, 0, i, j].item() for i, j in line if 0 <= i < 11 and 0 <= j < 14)
            for line in lines
        ]
        assert found[sample, 0, y, x].item() == pytest.approx(max(sums))


def test_a_thin_line_of_blocks_is_decisive_and_a_lone_block_is_not():
    odds = torch.full((1, 1, 32, 32), -0.05)
    odds[..., 8, 4:28] = odds[..., 24, 16] = 1
    found = decisive(odds, False, 2.0)[0, 0]
    assert found[8, 4:28].all()
    assert not found[11:].any()


@pytest.mark.parametrize("density", [0.01, 0.05, 0.12])
def test_the_evidence_is_for_the_true_flow_and_against_a_wrong_one(density):
    truth = uniform(SIZE, 3, -1)
    frames = particle_pair(truth, density=density, noise=0.02, dropout=0.05, generator=seeded())
    right, wrong = (evidence_for(flow, frames) for flow in (truth, truth + 9))
    assert right.overall > 0.85
    assert right.failed.float().mean() < 0.01
    assert wrong.overall < 0.1
    assert wrong.failed[wrong.seen].float().mean() > 0.7


def test_blank_frames_tell_nothing_either_way():
    evidence = evidence_for(uniform(SIZE, 0, 0), torch.zeros(2, 1, 1, *SIZE))
    assert not evidence.failed.any()
    assert not evidence.trusted().any()


def test_the_odd_peak_is_the_shift_of_a_fainter_second_layer():
    still, moving = randn(2, 1, 1, 32, 32)
    both = torch.cat([still + 0.6 * moving, still + 0.6 * moving.roll((-3, 5), (2, 3))])
    shifts, sure = odd_peaks(both)
    assert shifts[0].tolist() == pytest.approx([5, -3], abs=0.2)
    assert sure.all()
    assert not odd_peaks(torch.cat([still, still]))[0].any()


def test_no_peak_of_unrelated_windows_is_sure():
    assert not odd_peaks(randn(600, 1, 32, 32))[1].any()


def test_one_pair_of_particles_gives_a_peak_that_is_not_sure():
    both = 0.01 * randn(2, 1, 32, 32)
    both[0, 0, 10, 12] = both[1, 0, 14, 19] = 1
    shifts, sure = odd_peaks(both)
    assert shifts[0].tolist() == pytest.approx([7, 4], abs=0.2)
    assert not sure.any()


def test_a_grid_repeats_and_particles_do_not():
    grid = (torch.cos(2 * math.pi * X / 8) + torch.cos(2 * math.pi * Y / 8))[None, None]
    assert repetition(grid) > 0.9
    assert period_of(grid) == pytest.approx(8)
    assert repetition(particle_pair(uniform(SIZE, 0, 0), generator=seeded()).frame0) < 0.15


@pytest.mark.parametrize("gradient", [[[0, -0.57], [0.57, 0]], [[0.2, 0.1], [0.1, -0.2]]])
def test_the_best_affine_motion_is_the_true_one(gradient):
    motion = torch.cat([torch.tensor([[3.0], [-2]]), torch.tensor(gradient)], 1)
    flow = torch.einsum("cn,nyx->cyx", motion, torch.stack([X**0, X, Y]))[None]
    found = best_affine(level_of(particle_pair(flow, generator=seeded())), 0)
    torch.testing.assert_close(found[:, 0], motion[:, 0], atol=0.3, rtol=0)
    torch.testing.assert_close(found[:, 1:], motion[:, 1:], atol=0.02, rtol=0)


@pytest.mark.parametrize("level", [0, 3, -9999])
def test_a_flat_surround_is_found(level):
    disc, rain = X.hypot(Y) < 50, 1 + texture(SIZE, 1, 2, seeded())
    frames = (torch.where(disc, frame, level) for frame in (rain, rain.roll(3, -1)))
    assert (flat_surround(*frames)[0, 0] == disc).float().mean() < 0.005


def test_the_dark_ground_between_particles_is_no_surround():
    frames = particle_pair(uniform(SIZE, 3, 1), density=0.004, generator=seeded())[:2]
    assert flat_surround(*((255 * frame).round() for frame in frames)) is None


@pytest.mark.parametrize("size", [(160, 200), (157, 203)])
@pytest.mark.parametrize("place", [(0, 0), (17, 22), (33, 44)])
def test_a_rival_has_the_same_evidence_in_its_box_as_on_the_whole_frame(size, place):
    pairs = [particle_pair(torch.ones(1, 2, *size), generator=seeded(seed)) for seed in (0, 1)]
    *both, flow = map(torch.cat, zip(*pairs, strict=True))
    frames = Frames(*both, reference="midpoint", periodic=False)
    found = Candidate.of(frames, frames.coarse(SPACING).grid.extend(flow))
    chosen = torch.zeros_like(found.vectors[:, :1], dtype=torch.bool)
    chosen[1, 0, place[0] : place[0] + 7, place[1] : place[1] + 7] = True
    vectors, box = found.vectors + 3 * chosen, box_round(chosen, False)
    boxed, whole = (found.rival(vectors, *each).evidence.odds[chosen] for each in ([box], []))
    assert chosen[box].numel() < chosen.numel() / 2
    assert whole.mean() < 0 < found.evidence.odds[chosen].mean()
    torch.testing.assert_close(boxed, whole, atol=1e-3, rtol=0)
