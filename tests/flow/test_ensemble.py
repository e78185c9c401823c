import functools
from types import SimpleNamespace

import pytest
import torch

from benchmarks.frames import coverage, error, rankine
from benchmarks.motions import many_pairs, prescribed
from tests.helpers import randn, relative, seeded
from torchfbm import FlowWarning, estimate, estimate_ensemble, nn
from torchfbm.data import texture, turbulent_flow
from torchfbm.flow.uncertainty.locking import without_locking
from torchfbm.images.frames import Frames
from torchfbm.priors import FractionalBrownian
from torchfbm.terms.binding import Binding
from torchfbm.terms.frame_difference import FrameDifference
from torchfbm.terms.summed import Summed, add, to_sums

SIZE = (96, 128)
FLOW = turbulent_flow(SIZE, 2.0, peak=10, inner=24, generator=seeded())


@functools.cache
def sparse():
    return many_pairs(FLOW, 200, seeded(1), density=0.001, noise=0.02)


@pytest.mark.slow
def test_pairs_too_sparse_to_match_alone_give_the_flow_together():
    first, second = sparse()
    result = estimate_ensemble(first, second, uncertainty=True)
    assert result.flow.shape == result.std.shape == (2, *SIZE)
    assert (result.converged, result.notes) == (True, ())
    assert error(result.flow, FLOW) < 0.05
    assert 0.9 < coverage(result, FLOW[0]) < 0.99
    with pytest.warns(FlowWarning):
        assert error(estimate(first[:8], second[:8]).flow, FLOW) > 1


@pytest.mark.slow
def test_a_static_background_that_outshines_the_particles_is_removed():
    glare = 2 * texture(SIZE, 1.5, 0.8, seeded())[0]
    first, second = (frames + glare for frames in sparse())
    assert error(estimate_ensemble(first, second).flow, FLOW) < 0.05


@pytest.mark.slow
def test_brownian_motion_is_averaged_and_not_taken_for_eddies():
    pairs = many_pairs(FLOW, 60, seeded(), jitter=0.6, density=0.005, noise=0.02)
    result = estimate_ensemble(*pairs, uncertainty=True)
    assert error(result.flow, FLOW) < 0.12
    assert result.hurst > 1
    assert coverage(result, FLOW[0]) > 0.9


@pytest.mark.slow
def test_pairs_that_are_mostly_noise_are_measured_together():
    flow = turbulent_flow((64, 64), 2.0, peak=4, inner=40, generator=seeded())
    result = estimate_ensemble(*many_pairs(flow, 200, seeded(), density=0.002, noise=0.15))
    assert result.measured.float().mean() > 0.9
    assert error(result.flow, flow) < 0.15


def test_a_slow_recording_does_not_pass_for_a_static_background():
    def velocity(time, points):
        return torch.cat([0.4 * (points[:, 1:] * torch.pi / 40).cos(), 0 * points[:, 1:]], 1)

    frames, truth = prescribed(velocity, (64, 64), noise=0.03, generator=seeded())
    mean = estimate(frames[:-1], frames[1:]).flow.mean(0)
    assert error(estimate_ensemble(frames[:-1], frames[1:]).flow, truth) < 1.3 * error(mean, truth)


@pytest.mark.parametrize("copies", [1, 6])
def test_one_pair_or_its_copies_give_that_pairs_flow(copies):
    first, second = many_pairs(FLOW / 4, 1, seeded(), noise=0.02)
    found = estimate_ensemble(first.expand(copies, -1, -1), [second[None]] * copies).flow
    assert error(found, FLOW / 4) < 1.15 * error(estimate(first, second).flow, FLOW / 4)


def test_pairs_that_are_given_twice_give_the_same_flow():
    first, second = many_pairs(FLOW / 2, 3, seeded(), noise=0.02)
    twice = estimate_ensemble(first.repeat(2, 1, 1), second.repeat(2, 1, 1))
    assert error(twice.flow, estimate_ensemble(first, second).flow) < 0.005


def test_masks_of_each_pair_walls_and_blank_pairs():
    height = (torch.arange(96.0)[:, None] - 15.5).clamp_min(0).expand(SIZE)
    flow, walls = torch.stack([4 * (height / 50).tanh(), 0 * height])[None], height == 0
    first, second = many_pairs(flow, 12, seeded(), density=0.02, noise=0.02)
    first[5] = second[5] = 0
    mask = torch.ones_like(first, dtype=torch.bool)
    mask[::2, 40:70, 20:50] = mask[:, 40:60, 90:110] = False
    result = estimate_ensemble(first.masked_fill(~mask, torch.nan), second, mask=mask, walls=walls)
    assert not result.flow[:, walls].any()
    assert result.measured[40:70, 20:50].all()
    assert not result.measured[40:60, 90:110].any()
    assert error(result.flow, flow) < 0.03


@pytest.mark.parametrize("scale", [0, 1])
def test_frames_with_nothing_to_match_are_reported(scale):
    first, second = scale * randn(2, 8, 64, 64)
    with pytest.warns(FlowWarning) as notes:
        result = estimate_ensemble(first, second, uncertainty=True)
    assert "could not be measured" in str(notes[0].message)
    assert result.measured.float().mean() < 0.1
    assert torch.stack([result.flow, result.std]).isfinite().all()


def test_the_summed_term_is_the_mean_of_the_pairs_own_and_its_value_has_that_gradient():
    first, second = many_pairs(FLOW / 10, 2, seeded())
    frames = [
        Frames(a[None, None], b[None, None], reference="midpoint", periodic=False)
        for a, b in zip(first, second, strict=True)
    ]
    grid = frames[0].grid(2)
    terms = [FrameDifference().bind(Binding(each, grid, 3)) for each in frames]
    point = grid.extend(FLOW / 12)
    moved = (point + 0.1 * randn(*point.shape, dtype=torch.float32)).requires_grad_()
    models = [term.linearise(point) for term in terms]
    sums = add(add({}, to_sums(models[0], True)), to_sums(models[1], False))
    term = Summed(sums, SimpleNamespace(mean=point, grid=grid), frames[0], None)
    expected = sum(model.about(moved).gradient for model in models) / 2
    assert relative(term.linearise(moved).gradient, expected) < 1e-5
    (slope,) = torch.autograd.grad(term(moved), moved)
    assert relative(slope * 96 * 128 / 4, expected) < 1e-4


@pytest.mark.parametrize("period", [1, 2])
def test_peak_locking_is_removed(period):
    flow = turbulent_flow((192, 192), 2.5, peak=14, inner=60, generator=seeded())
    locked = flow - 0.05 * torch.sin(2 * torch.pi * flow / period)
    found = without_locking(locked, torch.ones(1, 1, 192, 192), False)
    assert error(found, flow) < 0.5 * error(locked, flow)


def test_flows_without_peak_locking_are_left_alone():
    for seed in range(60):
        flow = turbulent_flow((96, 96), 1.0, peak=1.5 + seed / 10, inner=8, generator=seeded(seed))
        assert error(without_locking(flow, torch.ones(1, 1, 96, 96), False), flow) < 0.002


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (torch.rand(3, 32, 32), torch.rand(2, 32, 32), "same shape"),
        (torch.rand(3, 32, 32), torch.rand(3, 32, 40), "same shape"),
        (torch.rand(32, 32), torch.rand(32, 32), r"\(N, H, W\)"),
        ([], [], "no frames"),
        ([torch.rand(32, 32), torch.rand(32, 33)], torch.rand(2, 32, 32), "same size"),
    ],
)
def test_bad_input_is_named(first, second, cause):
    with pytest.raises(ValueError, match=cause):
        estimate_ensemble(first, second)


def test_the_public_rankine_vortex(outside_data):
    first, second, truth = rankine(outside_data)
    assert error(estimate_ensemble(first, second).flow, truth) < 0.006


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
@pytest.mark.parametrize("as_callable", [False, True])
def test_a_given_prior_decides_how_smooth_the_flow_is(as_callable):
    flow = turbulent_flow((64, 80), 2.0, peak=3, inner=24, generator=seeded())
    pairs, layer = many_pairs(flow, 12, seeded(), density=0.01, noise=0.02), nn.FBMPrior(1.0)

    def found(weight):
        prior = FractionalBrownian(hurst=1.0, weight=weight)
        result = estimate_ensemble(
            *pairs, prior=(lambda u: weight * layer(u)) if as_callable else prior
        )
        assert result.converged
        return error(result.flow, flow)

    assert found(1.0) < 0.05 < 0.1 < found(1e3)
