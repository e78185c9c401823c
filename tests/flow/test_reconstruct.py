import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from benchmarks.vector_cases import Case, doppler, spoiled, tracks, windows
from benchmarks.vector_peers import best_spline
from tests.helpers import randn, relative, seeded
from torchfbm import FlowWarning, priors, reconstruct, sample_fbm
from torchfbm.data import turbulent_flow
from torchfbm.terms import FrameDifference, Linear, Term, Vectors

pytestmark = pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
rng = np.random.default_rng


def flow_of(side=64, seed=0):
    flow = turbulent_flow((side, side), hurst=1.0, peak=3, inner=12, generator=seeded(seed))
    return flow[0].double().numpy()


def error_of(case, **extras):
    return case.error(case.reconstruct(**extras).at(case.probes))


def coverage(result, flow):
    return ((result.flow - torch.as_tensor(flow)).abs() < 1.96 * result.std).float().mean()


def notes_of(result):
    return " ".join(result.notes)


@pytest.fixture(scope="module")
def flow():
    return flow_of()


@pytest.fixture(scope="module")
def case(flow):
    return tracks(flow, rng(0), 0.02, 200)


@pytest.fixture(scope="module")
def result(case):
    return case.reconstruct(uncertainty=True, samples=16)


def test_it_beats_the_best_spline(case, result):
    assert case.error(result.at(case.probes)) < 0.75 * case.error(best_spline(case))
    assert result.converged
    assert result.notes == ()
    assert result.measured.float().mean() > 0.95


def test_it_finds_the_noise_and_that_the_flow_is_incompressible(result):
    assert 0.01 < result.noise < 0.03
    assert result.divergent_share < 0.02


def test_error_bars_cover_and_samples_agree_with_them(flow, result):
    assert 0.9 < coverage(result, flow) < 0.99
    assert result.samples.shape == (16, 2, 64, 64)
    assert 0.9 < ((result.samples - result.flow) / result.std).square().mean().sqrt() < 1.15


def test_units_and_origin_change_nothing(case, result):
    data = Vectors(case.points * 1e-4 + [5, -3], case.values * 1e3)
    other = reconstruct(data, (64, 64), spacing=1e-4, origin=(5, -3))
    assert relative(other.flow / 1e3, result.flow) < 1e-3
    assert other.inner_scale == pytest.approx(1e-4 * result.inner_scale, rel=0.02)
    assert relative(other.at([[5.001, -2.998]])[0], other.flow[:, 20, 10]) < 1e-6


def test_cells_may_be_coarse_and_oblong(case, result):
    coarse = case.reconstruct(size=(22, 10), spacing=(7, 3))
    assert (coarse.flow - result.flow[:, ::3, ::7]).abs().mean() < 0.3 * result.std.mean()


def test_a_stream_a_rotation_and_a_shear_cost_nothing(case, result):
    gradient = np.array([[0.3, 2.0], [-1.0, -0.3]])
    moved = replace(case, values=case.values + case.points @ gradient.T + [500, -200])
    found = moved.reconstruct().at(case.probes) - torch.tensor(
        case.probes @ gradient.T + [500, -200]
    )
    assert (found - result.at(case.probes)).abs().max() < 2e-3


@pytest.mark.parametrize(
    ("gradient", "tolerance"),
    [
        ([[0, 0], [0, 0]], 1e-6),
        ([[0.1, 0.2, 0], [0, 0, 1], [0, 0, -0.1]], 1e-5),
        ([[0.1, 0.2], [0, 0.1]], 2e-3),  # an expansion is not free, but left to the prior
    ],
)
def test_a_linear_flow_comes_back(gradient, tolerance):
    gradient = np.array(gradient, dtype=float)
    points, probes = (rng(seed).uniform(0, 9, (80, len(gradient))) for seed in (0, 1))
    found = reconstruct(Vectors(points, 1 + points @ gradient.T), (10,) * len(gradient))
    assert np.abs(found.at(probes).numpy() - 1 - probes @ gradient.T).max() < tolerance
    assert found.measured.all()
    assert "divergent" not in notes_of(found)


def profile(speed, count, noise=0.01):
    """A flow along x whose speed depends on y, and tracks in it."""
    flow = np.stack([speed(np.indices((48, 48))[0]), np.zeros((48, 48))])
    return flow, tracks(flow, rng(0), noise, count)


def test_waves_longer_than_the_domain_are_kept():
    flow, case = profile(lambda y: y * (47 - y) / 550, 300)
    found = case.reconstruct(uncertainty=True)
    assert case.error(found.at(case.probes)) < 0.005
    assert coverage(found, flow) > 0.85


@pytest.mark.parametrize("noise", [0.01, 1e-5])
def test_a_narrow_jet_is_not_taken_for_noise(noise):
    _, case = profile(lambda y: np.exp(-(((y - 23) / 2) ** 2)), 600, noise)
    assert case.reconstruct().flow[0, 23].mean() > 0.9


def test_an_exact_jet_on_a_grid_is_not_taken_for_codes():
    points = 2.0 * np.indices((12, 24)).reshape(2, -1).T
    values = np.exp(-(((points[:, 1:] - 24) / 4) ** 2)) * [1, 0]
    assert not reconstruct(Vectors(points, values), (47, 23)).outliers.any()


def test_a_noise_that_grows_with_the_value_is_found():
    _, case = profile(lambda y: y * (47 - y) / 550, 600, 0)
    case = replace(
        case,
        values=case.values * rng(1).uniform(0.9, 1.1, (600, 2))
        + 1e-3 * rng(2).normal(size=(600, 2)),
    )
    std = case.reconstruct(uncertainty=True).std[0]
    assert std[20:28].mean() > 1.5 * std[1:3].mean()


def test_a_factor_or_a_unit_on_one_term_changes_nothing(case):
    first, second = (
        Vectors(case.points[s], case.values[s], 0.02) for s in (slice(100), slice(100, None))
    )
    scaled = 1e4 * Vectors(first.points, 1e3 * first.values, 2e3) @ (1e3 * torch.eye(2))
    plain, other = (reconstruct(term + second, (64, 64)).flow for term in (first, scaled))
    assert relative(other, plain) < 1e-3


def test_terms_without_values_change_nothing(case, result):
    nothing = Vectors(np.zeros((0, 2)), np.zeros((0, 2))) + Linear(
        lambda u: u[:, 0, 0], torch.full((64,), np.nan)
    )
    assert (
        relative(
            reconstruct(Vectors(case.points, case.values) + nothing, (64, 64)).flow, result.flow
        )
        < 5e-3
    )


def test_a_window_s_blur_is_undone():
    case = windows(flow_of(81), rng(0))
    assert error_of(case) < 0.7 * error_of(replace(case, options={}))


def test_the_noise_that_windows_share_is_not_taken_for_eddies():
    shares = []
    for seed in range(3):
        case = windows(flow := flow_of(113, seed), rng(seed), shared=0.1)
        found = case.reconstruct(uncertainty=True)
        assert found.noise == pytest.approx(0.1, rel=0.25)
        assert case.error(found.at(case.probes)) < 0.9 * error_of(replace(case, options={}))
        assert found.notes == ()
        shares.append(coverage(found, flow))
    assert 0.9 < np.mean(shares) < 0.99


def test_a_flipped_v_is_named_under_shared_noise():
    case = windows(flow_of(113), rng(0), shared=0.1)
    assert "negate v" in notes_of(replace(case, values=case.values * [1, -1]).reconstruct())


def test_too_wide_a_window_is_named_and_its_vectors_are_still_measured():
    flow = sample_fbm(96, 0.2, generator=seeded())[0].double().numpy()
    found = replace(windows(flow, rng(0)), options={"window": 32}).reconstruct()
    assert "check that the window" in notes_of(found)
    assert found.measured[8:81, 8:81].all()


@pytest.mark.parametrize("split", [0, 200])
def test_copies_count_once(case, split):
    bad, rows = spoiled(case, rng(1)), np.r_[:200, :120]
    once = bad.reconstruct()
    points, values = bad.points[rows], bad.values[rows]
    data = Vectors(points[:split], values[:split]) + Vectors(points[split:], values[split:])
    found = reconstruct(data, (64, 64))
    assert relative(found.flow, once.flow) < 2e-3
    assert found.outliers.tolist() == once.outliers[rows].tolist()
    assert "120 vectors repeat others" in notes_of(found)


def test_equal_readings_with_a_std_each_count():
    values = [[1.0, 0.0]] * 3 + [[2.0, 0.0]]
    found = reconstruct(Vectors([[3.0, 3.0]] * 4, values, std=0.5), (8, 8))
    assert found.flow[0, 3, 3] == pytest.approx(1.25, abs=1e-3)


def test_a_strip_of_noise_is_named(flow):
    case = tracks(flow, rng(0), 0.05, 800)
    noise = rng(1).uniform(-5, 5, case.values.shape)
    values = np.where(case.points[:, :1] < 16, noise, case.values)
    assert "far noisier than most" in notes_of(replace(case, values=values).reconstruct())
    for sound in (case.values, case.values * [1, 0], 0 * case.values + 1):
        assert "noisier" not in notes_of(replace(case, values=sound).reconstruct())


def test_two_radars_measure_the_flow_with_error_bars_that_cover(flow):
    found = doppler(flow, rng(0), 2).reconstruct(uncertainty=True)
    assert 0.88 < coverage(found, flow) < 0.99
    assert found.measured.float().mean() > 0.9


def test_one_radar_knows_that_it_misses_a_swirl_about_itself(flow):
    found = doppler(flow, rng(0), 1).reconstruct(uncertainty=True)
    assert coverage(found, flow) > 0.9
    assert found.measured.float().mean() < 0.1


def test_a_missing_component_is_filled_but_not_called_measured(flow):
    case = tracks(flow, rng(0), 0.01, 500)
    found = replace(case, values=case.values * [1, np.nan]).reconstruct()
    across = (found.flow[1].numpy() - flow[1]).std(0).mean()  # each column's mean is unknown
    assert across < 0.5 * flow[1].std(0).mean()
    assert not found.measured.any()
    assert "uniform stream" in notes_of(found)


def test_spurious_vectors_are_left_out_and_reported(case, result):
    bad = spoiled(case, rng(1))
    with pytest.warns(FlowWarning, match="left out as spurious"):
        found = bad.reconstruct()
    off = torch.tensor(np.linalg.norm(bad.values - case.values, axis=1))
    assert found.outliers[off > 0.7].all()
    assert not found.outliers[off == 0].any()
    assert case.error(found.at(case.probes)) < 1.15 * case.error(result.at(case.probes))
    assert error_of(bad, validate=False) > 2 * case.error(result.at(case.probes))


@pytest.mark.parametrize("step", [20, 3])
def test_a_code_for_a_gap_is_spurious(case, step):
    values = case.values.copy()
    values[::step] = -9999
    outliers = replace(case, values=values).reconstruct().outliers
    assert outliers.nonzero()[:, 0].tolist() == [*range(0, 200, step)]


@pytest.mark.parametrize(
    ("mix", "words"), [([[1, 0], [0, -1]], "negate v"), ([[0, 1], [1, 0]], "swapped")]
)
def test_mixed_up_components_are_named(case, mix, words):
    assert words in notes_of(replace(case, values=case.values @ mix).reconstruct())


def test_a_flow_that_truly_diverges_is_not_blamed(case):
    found = replace(case, values=case.values @ [[0.8, 0.6], [-0.6, 0.8]]).reconstruct()
    assert found.divergent_share == pytest.approx(0.36, abs=0.12)
    assert found.notes == ()


@pytest.mark.parametrize("count", [1, 2, 3, 5, 12])
def test_a_few_points_do_not_settle_the_fit_nor_let_it_run_away(flow, count):
    case = tracks(flow, rng(count), 0.02, count)
    found = case.reconstruct(uncertainty=True)
    assert "do not settle" in notes_of(found)
    assert found.flow.abs().max() < 10 * np.abs(flow).max()
    assert found.std.isfinite().all()
    assert count > 3 or not found.measured.any()


def test_pure_noise_is_not_taken_for_eddies(case):
    found = replace(case, values=rng(0).normal(size=(200, 2))).reconstruct()
    assert found.flow.square().mean().sqrt() < 0.35
    assert "do not settle" in notes_of(found)


def test_a_region_without_points_is_not_measured(flow):
    case = tracks(flow[:, :, :28], rng(0), 0.02, 150)
    found = case.reconstruct(size=(64, 64), uncertainty=True)
    assert found.measured[:, :26].float().mean() > 0.95
    assert not found.measured[:, 48:].any()
    assert found.std[..., 48:].min() > 5 * found.std[..., :26].median()
    assert "a guess" in notes_of(found)


@pytest.mark.slow
def test_a_jet_in_calm_fluid_keeps_its_eddies_and_gets_wider_error_bars():
    x = np.arange(128)
    stream = np.cumsum(flow_of(128)[0], 0)
    stream = (stream - stream.mean(0)) * (0.05 + np.exp(-(((x - 30) / 14) ** 2)))
    flow = np.stack([np.gradient(stream, axis=0), -np.gradient(stream, axis=1)])
    case, even = tracks(flow, rng(0), 0.1, 2500), priors.FractionalBrownian(varying=False)
    found = case.reconstruct(uncertainty=True)
    assert case.error(found.at(case.probes)) < 0.95 * error_of(case, prior=even)
    assert found.std[..., 20:40].mean() > 1.2 * found.std[..., 80:].mean()


def test_walls_hold_the_flow_beside_them():
    y, x = np.indices((48, 64)) - np.array([3.5, 0])[:, None, None]
    stream = 6 * np.log(np.cosh(y / 6)) * (1 + 0.3 * np.sin(x / 8))
    flow = np.stack([np.gradient(stream, axis=0), -np.gradient(stream, axis=1)])
    case, walls = tracks(flow, rng(0), 0.03, 150), y < 0
    far = case.points[:, 1] > 12
    case = replace(case, points=case.points[far], values=case.values[far])
    held, free = case.reconstruct(walls=walls, uncertainty=True), case.reconstruct()
    near = [np.abs(each.flow.numpy() - flow)[:, 4:12].mean() for each in (held, free)]
    assert near[0] < 0.5 * near[1]
    assert not any(field[..., :4, :].any() for field in (held.flow, held.std, held.measured))
    assert not held.at([[9.5, 1.5], [9, 3]]).any()


def test_a_periodic_flow_is_known_across_the_border():
    flow = sample_fbm(48, 1.8, generator=seeded())
    case = tracks(flow[0, :, :, :42].double().numpy(), rng(0), count=200)
    wrapped, open_ = (case.reconstruct(size=(48, 48), periodic=p) for p in (True, False))
    errors = [(each.flow - flow[0])[..., 42:].abs().mean() for each in (wrapped, open_)]
    assert errors[0] < 0.6 * errors[1]
    torch.testing.assert_close(*wrapped.at([[47.5, 3.2], [-48.5, 51.2]]), atol=1e-4, rtol=0)


def test_a_batch_is_its_samples(case):
    values = np.stack([case.values, 3 * case.values + 1])
    both = reconstruct(Vectors(case.points, values, 0.1), (64, 64), samples=4)
    second = reconstruct(Vectors(case.points, values[1], 0.1), (64, 64))
    assert (both.samples - both.flow[:, None]).flatten(1).corrcoef()[0, 1].abs() < 0.3
    assert both.hurst.shape == (2,)
    assert both.outliers.shape == (2, 200)
    torch.testing.assert_close(both.flow[1], second.flow)


def test_a_plane_may_have_three_components(case, result):
    third = tracks(0.1 * flow_of(seed=1), rng(0), 0.02, 200)
    found = replace(case, values=np.c_[case.values, third.values[:, 0]]).reconstruct()
    assert (found.flow[:2] - result.flow).abs().mean() < 0.4 * result.std.mean()
    assert np.abs(found.flow[2].flatten().numpy() - third.truth[:, 0]).mean() < 0.02


@pytest.mark.slow
def test_a_volume():
    z, y, x = np.indices((16, 14, 12)) / 3
    flow = np.stack([np.sin(z) + np.cos(y), np.sin(x) + np.cos(z), np.sin(y) + np.cos(x)])
    nodes = np.stack([x, y, z]).reshape(3, -1).T
    some = rng(0).permutation(len(nodes))[:150]
    values = flow.reshape(3, -1).T[some] + 0.02 * rng(1).normal(size=(150, 3))
    case = Case(
        nodes[some], values, nodes, flow.reshape(3, -1).T, {"size": x.shape, "spacing": 1 / 3}
    )
    found = case.reconstruct(uncertainty=True)
    assert case.error(found.flow.flatten(1).T) < 0.06
    assert coverage(found, flow) > 0.9


def test_an_operator_gives_what_the_same_windows_do():
    shares = []
    for seed in range(3):
        case = windows(flow := flow_of(49, seed), rng(0))
        data = Linear(lambda u: F.avg_pool2d(u, 17, 8), torch.tensor(case.values).T.view(2, 5, 5))
        found = reconstruct(data, (49, 49), uncertainty=True)
        assert case.error(found.at(case.probes)) < 1.15 * error_of(case)
        shares.append(coverage(found, flow))
    assert 0.9 < np.mean(shares) < 0.99


def test_terms_add(flow):
    def vorticity(u):
        return (u[:, 1, 1:-1, 2:] - u[:, 1, 1:-1, :-2] - u[:, 0, 2:, 1:-1] + u[:, 0, :-2, 1:-1])[
            :, ::3, ::3
        ]

    few, spin = tracks(flow, rng(0), 0.02, 40), vorticity(torch.tensor(flow)[None])
    data = Vectors(few.points, few.values) + Linear(
        vorticity, spin + 0.01 * randn(*spin.shape), 0.01
    )
    found = reconstruct(data, (64, 64))
    assert found.converged
    assert found.outliers.shape == (40,)
    assert few.error(found.at(few.probes)) < 0.4 * error_of(few)


def test_an_own_pointwise_term_is_read_as_vectors(flow):
    seen = torch.rand(64, 64, generator=seeded()) < 0.05
    noisy = torch.tensor(flow) + 0.05 * randn(2, 64, 64)

    class Seen(Term):
        informs, pointwise = False, True

        def forward(self, flow):
            return ((flow - noisy) * seen / 0.05).square().sum(1).mean() / 2

    vectors = Vectors(seen.nonzero().flip(1), noisy[:, seen].T, 0.05)
    assert relative(reconstruct(Seen(), (64, 64)).flow, reconstruct(vectors, (64, 64)).flow) < 5e-3


def test_given_parameters_are_kept(case):
    found = case.reconstruct(prior=priors.FractionalBrownian(hurst=1 / 3, divergent_share=0.0))
    assert (found.hurst, found.divergent_share) == (pytest.approx(1 / 3), 0)


def test_an_own_spectrum_is_used(case, result):
    class PowerLaw(priors.StationaryPrior):
        def __init__(self, weight):
            super().__init__()
            self.weight = weight

        def precision(self, k2):
            return self.weight * k2**2.5

    data = Vectors(case.points, case.values, 0.02)
    fair, stiff = (
        reconstruct(data, (64, 64), prior=PowerLaw(w), validate=False) for w in (100, 1e9)
    )
    assert case.error(fair.at(case.probes)) < 1.5 * case.error(result.at(case.probes))
    assert stiff.flow.diff(n=2).abs().mean() < 0.05 * fair.flow.diff(n=2).abs().mean()


POINTS = [[1.0, 2.0], [3.0, 1.0]]


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (Vectors(POINTS, POINTS), {"size": (8,)}, "size must be"),
        (Vectors(POINTS, POINTS), {"size": (8, 8, 8)}, "one column for each axis"),
        (Vectors(POINTS, POINTS), {"spacing": 0.1}, "outside the grid"),
        (Vectors(POINTS, POINTS), {"origin": (0, np.nan)}, "origin must be"),
        (Vectors(POINTS, POINTS), {"samples": -1}, "samples must be"),
        (Vectors(POINTS, POINTS), {"size": (10**5, 10**5)}, "fewer nodes"),
        (Vectors(POINTS, POINTS), {"prior": torch.square}, "needs its spectrum"),
        (Vectors(POINTS, np.full((2, 2), np.nan)), {}, "no known value"),
        (Linear(torch.square, torch.ones(2, 8, 8)), {}, "linear"),
        (Linear(lambda u: u[:, 0], torch.ones(4, 4)), {}, "the operator gives"),
        (
            Linear(lambda u: u[:, 0] + u[:, 1].detach() + u[:, 0].detach(), torch.ones(8, 8)),
            {},
            "detached",
        ),
        (Linear(lambda u: u[:, 0], torch.zeros(8, 8)), {}, "give a std"),
        (Vectors(POINTS, POINTS, window=32), {}, "in the unit of the points"),
        (Vectors(POINTS, [POINTS, np.full((2, 2), np.nan).tolist()]), {}, "sample 1 of data"),
        (Vectors(POINTS, np.ones((0, 2, 2))), {}, "no samples"),
        (FrameDifference(), {}, "give it to estimate"),
        (np.ones((2, 2)), {}, "data must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, options, words):
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((ValueError, TypeError, MemoryError), match=words),
    ):
        reconstruct(data, **{"size": (8, 8)} | options)


def test_an_oblong_window_and_an_operator_in_numpy_are_told_the_cause():
    with pytest.raises(ValueError, match="window must be one number"):
        Vectors(POINTS, POINTS, window=(4, 8))
    with pytest.raises(RuntimeError, match="in torch, not numpy"):
        reconstruct(Linear(lambda u: u.numpy(), torch.ones(2, 8, 8)), (8, 8))
