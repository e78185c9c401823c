import functools
import weakref

import numpy as np
import pytest
import torch

from benchmarks import motions
from benchmarks.frames import coverage, error, kept_amplitude, pairwise, read_stack
from tests.helpers import seeded, uniform, vortex
from torchfbm import FlowWarning, estimate_sequence, nn
from torchfbm.data import turbulent_movie
from torchfbm.flow.series import sliding
from torchfbm.flow.series.acceleration import material_acceleration
from torchfbm.io import read_flo
from torchfbm.models import LearnedPrior
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.priors import FractionalBrownian, StationaryPrior

SIZE = (128, 128)


@functools.cache
def movie(tracer="particles", times=9):
    noise = 0.04 if tracer == "particles" else 0.01
    return turbulent_movie(SIZE, times, tracer=tracer, peak=2, noise=noise, generator=seeded())


def acceleration(flows, intervals):
    return material_acceleration(flows, torch.ones_like(flows[:, 0]), intervals, 0.5, False)


def ratio(frames, truth, **options):
    found = estimate_sequence(frames, **options).flow
    return error(found, truth) / error(pairwise(frames, **options), truth)


@pytest.mark.parametrize(("tracer", "most"), [("particles", 0.6), ("dye", 0.55)])
def test_turbulence_is_far_better_than_pair_by_pair_and_its_intervals_cover(tracer, most):
    frames, truth = movie(tracer)
    result = estimate_sequence(frames, uncertainty=True)
    assert result.flow.shape == result.std.shape == (8, 2, *SIZE)
    assert result.measured.shape == (8, *SIZE)
    assert result.converged.tolist() == [True] * 8
    assert (result.tie > 0.3).all()
    assert error(result.flow, truth) < most * error(pairwise(frames), truth)
    assert 0.9 < coverage(result, truth) < 0.99


def test_the_fast_preset_gains_too():
    assert ratio(*movie(), preset="fast") < 0.8


@pytest.mark.slow
def test_uneven_intervals():
    assert ratio(*movie(times=(0, 1, 1.5, 3, 4, 4.4, 5.5, 7.5, 8))) < 0.65


def test_eddies_that_stay_in_place_are_tied_there():
    assert ratio(*motions.steady(SIZE, noise=0.04, generator=seeded())) < 0.55


@pytest.mark.slow
def test_unrelated_flows_get_the_pairwise_answer():
    frames, _ = motions.unrelated(SIZE, noise=0.04, generator=seeded())
    result = estimate_sequence(frames)
    assert torch.equal(result.flow, pairwise(frames))
    assert not result.tie.any()


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
def test_no_pair_loses_by_an_abrupt_start():
    frames, truth = motions.abrupt(SIZE, noise=0.04, generator=seeded())
    joint, alone = (
        (flow - truth).norm(dim=1).mean((1, 2))
        for flow in (estimate_sequence(frames).flow, pairwise(frames))
    )
    assert (joint < 1.03 * alone).all()
    assert (joint < 0.85 * alone)[4:].all()


@pytest.mark.parametrize("make", [motions.swinging, motions.rippling])
def test_an_oscillation_keeps_its_amplitude(make):
    frames, truth = make(SIZE, noise=0.04, generator=seeded())
    assert 0.95 < kept_amplitude(estimate_sequence(frames).flow, truth) < 1.03


def test_a_hole_in_one_frame_is_filled_from_the_others():
    frames, truth = movie()
    mask, hole = torch.ones_like(frames, dtype=torch.bool), (..., slice(48, 80), slice(40, 72))
    mask[4][hole] = False
    result = estimate_sequence(frames.masked_fill(~mask, torch.nan), mask=mask)
    assert not result.measured[3:5][hole].any()
    assert result.measured[[2, 5]][hole].all()
    alone = pairwise(frames[3:6], mask=mask[4])
    assert error(result.flow[3:5][hole], truth[3:5][hole]) < 0.4 * error(
        alone[hole], truth[3:5][hole]
    )
    by_pair = estimate_sequence(frames, mask=list((mask[1:] & mask[:-1]).numpy()))
    assert torch.equal(by_pair.flow, result.flow)


def test_the_pairs_of_a_noisy_frame_gain_from_the_others():
    frames, truth = movie()
    frames = frames.index_add(0, torch.tensor(4), 0.2 * torch.randn(1, *SIZE, generator=seeded()))
    result, alone = estimate_sequence(frames, uncertainty=True), pairwise(frames[3:6])
    assert error(result.flow[3:5], truth[3:5]) < 0.6 * error(alone, truth[3:5])
    assert coverage(result, truth[3:5], slice(3, 5)) > 0.85


def test_walls_stay_at_rest():
    walls = torch.zeros(SIZE, dtype=torch.bool)
    walls[:20] = True

    def velocity(time, points):
        height = (points[:, 1:] % 160 - 19.5).clamp(0, 128)
        return torch.cat([4 * (torch.pi * height / 128).sin(), 0 * height], 1)

    frames, truth = motions.prescribed(velocity, SIZE, 6, noise=0.04, generator=seeded())
    result = estimate_sequence(frames, walls=walls)
    assert not result.flow[..., walls].any()
    assert error(result.flow, truth) < 0.8 * error(pairwise(frames, walls=walls), truth)


def test_a_blank_frame_is_named_and_spoils_only_its_own_pairs():
    frames, truth = movie()
    frames = frames.index_fill(0, torch.tensor(4), 0)
    with pytest.warns(FlowWarning, match="pair [34]: "):
        result = estimate_sequence(frames, uncertainty=True, acceleration=True)
    assert all(x.isfinite().all() for x in (result.flow, result.std, result.acceleration))
    sound, expected = [0, 1, 2, 5, 6, 7], acceleration(truth, [1] * 8)
    assert error(result.acceleration[[2, 5]], expected[[2, 5]]) < 0.1  # 0.7 across the blank
    assert error(result.flow[sound], truth[sound]) < 0.8 * error(
        pairwise(movie()[0])[sound], truth[sound]
    )


def test_the_acceleration_of_a_steady_vortex_is_centripetal():
    flow = vortex((96, 96), (47.5, 47.5))
    offset = pixel_grid((96, 96), torch.float32, "cpu") - 47.5
    expected = -flow.square().sum(1) * offset / offset.square().sum(0)
    intervals = [0.5, 1.0, 0.25]
    flows = torch.cat([flow * interval for interval in intervals])
    found = acceleration(flows, intervals)
    assert error(found[1], expected) < 0.02 * error(0 * expected, expected)


def test_the_acceleration_is_exact_for_a_parabola_over_uneven_intervals():
    times = np.array([0, 1, 1.5, 3.5, 4])
    flows = torch.cat([uniform((32, 32), step, 0) for step in np.diff(0.3 * times**2)])
    found = acceleration(flows, np.diff(times).tolist())
    assert found[:, 0].flatten().tolist() == pytest.approx([0.6] * found[:, 0].numel(), abs=1e-4)


def test_the_acceleration_has_the_unit_of_the_times_and_beats_that_of_single_pairs():
    frames, truth = movie()
    found = estimate_sequence(frames, times=np.arange(9) / 10, acceleration=True).acceleration / 100
    alone, expected = (acceleration(f, [1] * 8) for f in (pairwise(frames), truth))
    assert error(found, expected) < 0.5 * error(alone, expected)


@pytest.mark.parametrize("count", range(2, 60))
def test_blocks_cover_every_pair_once_in_windows_of_bounded_length(count):
    blocks = sliding.blocks(count)
    assert [index for block in blocks for index in block] == list(range(count))
    assert max(len(sliding._window(block, count)) for block in blocks) <= 12


@pytest.mark.slow
def test_a_long_recording_is_read_lazily_and_solved_pairs_are_let_go(monkeypatch):
    frames, truth = turbulent_movie((64, 64), 36, peak=2, noise=0.04, generator=seeded())
    solve, alive, counts = sliding._alone, weakref.WeakSet(), []

    def counted(task, neighbours):
        optimum = solve(task, neighbours)
        alive.add(optimum.frames)
        counts.append(len(alive))
        return optimum

    class Lazy:
        def __len__(self):
            return len(frames)

        def __getitem__(self, index):
            assert index <= len(counts) + 1
            return frames[index].numpy()

    monkeypatch.setattr(sliding, "_alone", counted)
    done = []
    result = estimate_sequence(Lazy(), progress=done.append)
    assert (len(counts), max(counts) <= 12, done[-1]) == (35, True, 1)
    assert error(result.flow, truth) < 0.65 * error(pairwise(frames), truth)
    assert not result.flow.is_inference()


FRAMES = torch.rand(4, 32, 32, generator=seeded())


@pytest.mark.parametrize(
    ("frames", "options", "cause"),
    [
        (FRAMES[:2], {}, "at least 3 frames, got 2"),
        (FRAMES[0], {}, r"must have shape \(N, H, W\)"),
        (FRAMES.permute(1, 2, 0), {}, "along the first axis"),
        ([*FRAMES, FRAMES[0, 1:]], {}, r"frames\[4\] has shape \(31, 32\).*same size"),
        (FRAMES, {"times": [0, 1, 1, 2]}, r"increase, but times\[1\] is 1 and times\[2\] is 1"),
        (FRAMES, {"times": [0, 1, 2, np.nan]}, "finite and increase"),
        (FRAMES, {"times": [0, 1, 2]}, "each of the 4 frames"),
        (FRAMES, {"mask": FRAMES[:2]}, "each of the 3 pairs or of the 4 frames"),
        (FRAMES, {"mask": FRAMES[:, 1:]}, "mask must have shape"),
        (FRAMES, {"mask": 0 * FRAMES}, "no pixel of pair 0"),
        (FRAMES.index_fill(0, torch.tensor(2), np.nan), {}, r"frames\[2\]"),
        (FRAMES, {"preset": "best"}, "preset"),
    ],
)
def test_bad_input_is_named(frames, options, cause):
    with pytest.raises(ValueError, match=cause):
        estimate_sequence(frames, **options)


@pytest.mark.parametrize("frames", ["recording/", iter(FRAMES)])
def test_a_path_or_an_iterator_is_refused(frames):
    with pytest.raises(TypeError, match="list of frames"):
        estimate_sequence(frames)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "most"), [("perfect", 0.04), ("mixed20", 0.07)])
def test_four_frames_round_the_public_cylinders(outside_data, case, most):
    folder = outside_data / "bodies/cyl10"
    truth = torch.from_numpy(read_flo(folder / "flow.flo"))
    assert error(estimate_sequence(read_stack(folder / case)).flow[1], truth) < most


class Matern(StationaryPrior):
    def precision(self, k2):
        return 20 * (k2 + 0.005) ** 2


def smoothness(flow):
    return 3 * nn.FBMPrior(1.0, divergence_weight=10)(flow)


@pytest.mark.parametrize(
    ("prior", "most"),
    [
        (FractionalBrownian(hurst=1.5), 0.8),
        (FractionalBrownian(hurst=1.0, weight=20.0), 0.8),
        (Matern(), 0.8),
        pytest.param(smoothness, 0.9, marks=pytest.mark.slow),
    ],
)
def test_a_given_prior_is_tied_over_time_too(prior, most):
    frames, truth = movie(times=5)
    assert ratio(frames, truth, prior=prior) < most


def test_a_given_prior_holds_in_the_joint_solve():
    frames, truth = movie(times=5)
    stiff = estimate_sequence(frames, prior=FractionalBrownian(hurst=1.0, weight=1e5))
    assert stiff.weight.tolist() == [1e5] * 4
    assert error(stiff.flow, truth) > 3 * error(estimate_sequence(frames).flow, truth)
    with pytest.raises(ValueError, match=r"prior \(LearnedPrior\) knows single pairs only"):
        estimate_sequence(frames, prior=LearnedPrior())
