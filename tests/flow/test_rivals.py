"""Pairs on which a wrong flow matches too: the result is right, or says that it may not be."""

import numpy as np
import pytest
import torch

from benchmarks import sweep
from benchmarks.accuracy import scene_pairs
from benchmarks.motions import many_pairs
from benchmarks.scores import curl, scores
from benchmarks.trials import Stage, trial
from tests.helpers import error, randn, seeded, uniform
from torchfbm import estimate, estimate_ensemble, estimate_sequence, open_run, process
from torchfbm.data import particle_pair, texture, turbulent_flow
from torchfbm.io import read_image
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.ops.spectral.filters import gaussian_blur

pytestmark = pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")

SIZE = (128, 128)
X, Y = pixel_grid(SIZE, torch.float32, "cpu") - 63.5


def filmed(u, v=0.0, seed=0, **settings):
    flow = torch.stack([u + 0 * X, v + 0 * X])[None]
    return particle_pair(flow, **{"noise": 0.02} | settings, generator=seeded(seed))


def noisy(*frames, std=0.01):
    return [frame + std * randn(*frame.shape, seed=k).float() for k, frame in enumerate(frames)]


def cloud(width, seed):
    field = gaussian_blur(randn(1, 1, *SIZE, seed=seed).float(), width, True)
    return field / field.std()


def wrong_yet_measured(result, truth):
    errors = (result.flow - truth).abs()
    wrong = (errors.norm(dim=1) > 1) & (errors > 3 * result.std).any(1)
    return (wrong & result.measured).float().mean().item()


def says(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize("preset", ["accurate", "fast", "best"])
@pytest.mark.parametrize("across", [X, Y], ids=["upright", "level"])
def test_a_narrow_jet_is_found(preset, across):
    speed = 2 + 10.0 * (across.abs() < 8)
    *frames, truth = filmed(speed) if across is Y else filmed(0.0, speed)
    result = estimate(*frames, preset=preset, uncertainty=True)
    assert result.flow[0].norm(dim=0)[across.abs() < 3].median() == pytest.approx(12, abs=1.5)
    assert wrong_yet_measured(result, truth) < 0.01
    assert result.converged


def test_a_narrow_jet_is_found_in_an_ensemble():
    pairs = [filmed(10.0 * (Y.abs() < 6), seed=seed, density=0.04) for seed in range(30)]
    result = estimate_ensemble(*(torch.cat([pair[i] for pair in pairs]) for i in (0, 1)))
    assert result.flow[0][Y.abs() < 2].median() == pytest.approx(10, abs=0.5)
    assert result.converged


@pytest.mark.parametrize(("degrees", "size"), [(0, (96, 96)), (35, (80, 100)), (90, (50, 70))])
def test_an_ensemble_finds_a_jet_that_is_narrower_than_its_particles_are_apart(degrees, size):
    x, y = pixel_grid(size, torch.float32, "cpu") - torch.tensor(size[::-1]).view(2, 1, 1) / 2
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    across = y * cosine - x * sine
    speed = 1 + 8 * torch.exp(-((across / 3.5) ** 2))
    truth = torch.stack([speed * cosine, speed * sine])[None]
    pairs = [
        particle_pair(truth, density=0.004, noise=0.02, generator=seeded(n)) for n in range(60)
    ]
    result = estimate_ensemble(*(torch.cat([pair[i] for pair in pairs]) for i in (0, 1)))
    assert result.flow.norm(dim=0)[across.abs() < 0.6].median() == pytest.approx(9, abs=1)
    assert result.flow.norm(dim=0)[across.abs() > 10].median() == pytest.approx(1, abs=0.05)


def dots(period, u, v):
    x, y = ((axis - shift) % period - period / 2 for axis, shift in ((X, u), (Y, v)))
    return torch.exp(-(x**2 + y**2) / 3)[None, None]


@pytest.mark.parametrize("preset", ["accurate", "fast"])
@pytest.mark.parametrize(("period", "u"), [(16, 0.5), (10, 1.5), (12, -3.0)])
def test_a_grid_takes_the_smallest_motion_and_says_so(preset, period, u):
    result = estimate(*noisy(dots(period, 0, 0), dots(period, u, 0.3)), preset=preset)
    assert error(result.flow, uniform(SIZE, u, 0.3)) < 0.15
    assert says(result, "ambiguous")


def test_a_grid_takes_the_motion_nearest_to_the_guess():
    frames = noisy(dots(12, 0, 0), dots(12, 13, 0))
    result = estimate(*frames, initial=uniform(SIZE, 12, 0))
    assert error(result.flow, uniform(SIZE, 13, 0)) < 0.15


@pytest.mark.parametrize("across", [0, 1])
def test_the_error_bar_is_wide_along_stripes_alone(across):
    axis = (X, Y)[across]
    frames = noisy(*(torch.sin(0.5 * (axis - shift))[None, None] for shift in (0, 1.5)))
    result = estimate(*frames, uncertainty=True)
    assert result.flow[0, across].median() == pytest.approx(1.5, abs=0.05)
    assert result.std[0, 1 - across].median() > max(2, 5 * result.std[0, across].median())
    assert result.converged  # though the flow may drift along the stripes


def test_the_error_bar_covers_a_fast_motion_along_stripes():
    frames = noisy(*(torch.sin(0.5 * (X - shift))[None, None] for shift in (0, 1.5)))
    assert wrong_yet_measured(estimate(*frames, uncertainty=True), uniform(SIZE, 1.5, 25)) == 0


def test_stripes_in_one_corner_leave_the_other_error_bars_alone():
    *frames, _ = filmed(1.5)
    stripes = [0.3 + 0.3 * torch.sin(0.5 * (X - shift)) for shift in (0, 1.5)]
    corner = (X < -24) & (Y < -24)
    frames = noisy(*(s.where(corner, f) for s, f in zip(stripes, frames, strict=True)))
    std = estimate(*frames, uncertainty=True).std[0, 1]
    assert std[(X < -40) & (Y < -40)].median() > 1
    assert std[(X > 0) | (Y > 0)].median() < 0.1


@pytest.mark.parametrize("preset", ["accurate", "fast"])
@pytest.mark.parametrize("degrees", [-30, 20, 40])
def test_a_large_turn_is_found(preset, degrees):
    rate = 2 * np.tan(np.radians(degrees) / 2)
    *frames, truth = filmed(-rate * Y, rate * X)
    errors = (estimate(*frames, preset=preset).flow - truth)[0].norm(dim=0)
    assert errors[X.hypot(Y) < 50].mean() < 0.2


@pytest.mark.parametrize("seed", range(4))
def test_the_smooth_flow_between_sparse_particles_is_left_alone(seed):
    x, y = pixel_grid((256, 256), torch.float32, "cpu")
    truth = (4.4 * (1 - ((x - y) / 150) ** 2).clamp_min(0)).expand(1, 2, -1, -1)
    frames = particle_pair(truth, density=0.004, diameter=5, generator=seeded(seed))[:2]
    result = estimate(*frames)
    errors = (result.flow - truth).norm(dim=1)
    channel = truth[:, 0] > 0.5
    assert errors[channel].mean() < 0.15
    assert ((errors > 1) & result.measured)[channel].float().mean() < 0.001


@pytest.mark.parametrize("level", [0, 20, -9999])
def test_a_disc_moves_inside_its_flat_surround(level):
    rain, disc = 5 + cloud(6, 0) + 0.3 * cloud(1.5, 1), X.hypot(Y) < 56
    result = estimate(*(torch.where(disc, f, level) for f in (rain, rain.roll((-2, 4), (2, 3)))))
    assert (result.flow - uniform(SIZE, 4, -2))[0].norm(dim=0)[result.measured[0]].max() < 1
    assert result.measured[0][X.hypot(Y) < 45].all()
    assert not result.measured[0][X.hypot(Y) > 60].any()


@pytest.mark.parametrize("width", [1, 3, 6])
def test_unrelated_smooth_frames_are_not_measured(width):
    assert estimate(cloud(width, 0), cloud(width, 1)).measured.float().mean() < 0.01


@pytest.mark.parametrize("u", [1.5, 2.5, 5.0])
def test_dark_tracers_over_a_bed_are_right_or_doubted(u):
    *frames, truth = filmed(u, noise=0.0, diameter=4)
    frames = noisy(*((1 + 0.15 * cloud(1.5, 3)) * torch.exp(-0.7 * f) for f in frames), std=0.005)
    result = estimate(*frames, uncertainty=True)
    assert wrong_yet_measured(result, truth) < 0.01
    assert error(result.flow, truth) < 0.2 or says(result, "second motion")


def test_dye_under_a_light_sheets_streaks_is_right_or_doubted():
    dye, light = 1 + 0.2 * cloud(3, 0), 1 + 0.2 * cloud(2, 1)[..., :1]
    result = estimate(*noisy(dye * light, dye.roll((2, 3), (2, 3)) * light), uncertainty=True)
    assert wrong_yet_measured(result, uniform(SIZE, 3, 2)) < 0.01


@pytest.mark.parametrize("preset", ["accurate", "fast"])
@pytest.mark.parametrize("gradient", [(0.4, 0.0), (0.0, 0.2)], ids=["turn", "strain"])
def test_a_fast_affine_flow_is_found_under_stuck_particles(preset, gradient):
    turn, strain = gradient
    *frames, truth = filmed(strain * X - turn * Y, turn * X - strain * Y, density=0.02)
    stuck = filmed(0.0, seed=1, density=0.02, noise=0.0).frame0
    errors = (estimate(*(f + stuck for f in frames), preset=preset).flow - truth)[0].norm(dim=0)
    assert errors[X.hypot(Y) < 50].median() < 0.3


@pytest.mark.parametrize("seed", range(2))
def test_smooth_dye_behind_a_fine_background_is_doubted(seed):
    dye, grain = 0.1 * cloud(6, seed), 0.3 * cloud(0.8, 5)
    frames = noisy(dye + grain, dye.roll((1, 2), (2, 3)) + grain, std=0.003)
    assert wrong_yet_measured(estimate(*frames, uncertainty=True), uniform(SIZE, 2, 1)) < 0.01


def test_a_background_does_not_vouch_for_the_motion_along_stripes():
    bed = 0.3 * cloud(1.5, 0)
    frames = noisy(*(torch.sin(0.5 * (X - shift)) + bed for shift in (0, 0.5)))
    assert estimate(*frames, uncertainty=True).std[0, 1].min() > 2


def drifting(count, u, seed=0):
    stage = Stage(np.random.default_rng(seed), 96)
    at = stage.rng.uniform(-20, 116, (740, 2)) @ [1, 1j]
    return np.stack([stage.spots(at + k * u, np.ones(740), 0.8) for k in range(count)])


def test_a_sequence_removes_stuck_particles_under_a_slow_flow():
    frames = drifting(7, 1.2 + 0.4j) + drifting(1, 0, seed=1)
    assert (
        error(estimate_sequence(frames).flow, uniform((96, 96), 1.2, 0.4).repeat(6, 1, 1, 1)) < 0.1
    )


def test_the_min_background_suits_dark_tracers(tmp_path):
    np.save(tmp_path / "frames.npy", 200 * np.exp(-drifting(12, 1.5)))
    process(tmp_path / "frames.npy", tmp_path / "run", pairing="consecutive", background="min")
    assert np.nanmean(abs(open_run(tmp_path / "run").u.values - 1.5)) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_fluid_at_rest_that_loses_particles_is_no_background(seed):
    *frames, truth = filmed(0.0, seed=seed, dropout=0.2)
    result = estimate(*frames, uncertainty=True)
    assert error(result.flow, truth) < 0.05
    assert result.std.median() < 0.1
    assert result.measured.float().mean() > 0.95


def test_painted_texture_that_moves_gets_no_doubt():
    paint = texture(SIZE, 1, 2, seeded())
    result = estimate(*noisy(paint, paint.roll(2, -1)), uncertainty=True)
    assert result.std.mean() < 0.1
    assert not result.notes


def test_the_sweeps_truth_carries_one_frame_to_the_other():
    from scipy.ndimage import map_coordinates

    pairs = (pair for pair in map(trial, range(60)) if pair.kinds[::2] == ("speckle", "none"))
    pair = next(pairs)
    pixels = np.mgrid[: pair.frames.shape[1], : pair.frames.shape[2]]
    first, second = (
        map_coordinates(frame, pixels + share * pair.truth[::-1])[pair.textured]
        for frame, share in zip(pair.frames, (-0.5, 0.5), strict=True)
    )
    assert np.corrcoef(first, second)[0, 1] > 0.9


@pytest.mark.parametrize("seed", [132, 200121, 200392])
def test_a_lost_search_tries_the_bare_frames_though_little_of_it_is_at_rest(seed):
    assert sweep.outcome(seed, "accurate").error < 0.1


def scene_scores(name, seed, **options):
    *frames, truth = scene_pairs(name, seed + 1)[seed]
    return scores(estimate(*frames, **options).flow.numpy(), truth)


def test_what_a_wide_repair_leaves_wrong_is_repaired_too():
    assert scene_scores("body", 8, preset="fast").flow < 0.1


def test_dense_scratches_are_no_body_at_rest():
    assert scene_scores("scratches", 7).flow < 0.2


def test_a_walls_glare_does_not_flatten_its_boundary_layer():
    assert scene_scores("wall", 3).vorticity < 0.46


def test_the_few_specks_that_are_measured_in_noise_do_not_bound_the_flow():
    flow = turbulent_flow((256, 256), 1.5, peak=10, inner=16, generator=seeded(0))
    first, second = many_pairs(flow, 6, seeded(1), density=0.001, noise=0.1)
    result = estimate(first[-1], second[-1])
    assert 0 < result.measured.float().mean() < 0.1
    assert error(result.flow[None], flow) < flow.norm(dim=1).mean() / 2


@pytest.mark.slow
@pytest.mark.parametrize("corner", [0, 3])
@pytest.mark.parametrize(("pair", "most"), [("sheets/jet_{}.jpg", 0.4), ("lab/plate_{}.tif", 1.5)])
def test_no_chance_match_rings_in_a_real_pair(outside_data, pair, most, corner):
    """The bounds are twice the peak vorticity of each pair's shear layers, or a little more."""
    frames = (read_image(outside_data / pair.format(side))[corner:, corner:] for side in "ab")
    assert np.abs(curl(estimate(*frames).flow.numpy())).max() < most


@pytest.mark.slow
def test_a_short_sweep_has_few_wrong_vectors():
    outcomes = [sweep.outcome(seed, "accurate") for seed in range(20, 60)]
    assert np.median([each.wrong for each in outcomes]) < 0.001
    assert np.mean([each.wrong for each in outcomes]) < 0.02
