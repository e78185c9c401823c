import warnings

import numpy as np
import pytest
import torch
from scipy.stats import norm

from tests.helpers import error, lattice, randn, seeded
from torchfbm import FlowWarning, estimate, nn
from torchfbm.data import particle_pair, turbulent_flow
from torchfbm.terms import FrameDifference, RigidSpots, Vectors

pytestmark = pytest.mark.filterwarnings("error::torchfbm.FlowWarning")

BLANK = 40  # rows at the top


@pytest.fixture(scope="module")
def gappy(pair):
    return *(frame * (torch.arange(96) >= BLANK)[:, None] for frame in pair[:2]), pair.flow


def test_the_cost_is_the_negative_log_likelihood_per_pixel():
    def field(x, y):  # cubic interpolation is exact for it, up to the borders
        return np.stack([0.01 * x**3 - y, x * y**2 / 50], -1)

    generator = np.random.default_rng(0)
    points = generator.uniform(-0.5, [13.5, 9.5], (30, 2))
    values, std = generator.normal(size=(30, 2)), generator.uniform(0.5, 2, (30, 2))
    values[::4, 1] = np.nan
    flow = torch.from_numpy(field(*np.meshgrid(np.arange(14.0), np.arange(10.0)))).movedim(-1, 0)
    likelihood = norm.logpdf(values, field(*points.T), std) - norm.logpdf(0, 0, std)
    assert Vectors(points, values, std)(flow[None]).item() == pytest.approx(
        -np.nansum(likelihood) / 140
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "options"),
    [
        (FrameDifference(), {}),
        (FrameDifference(), {"preset": "fast"}),
        (RigidSpots(), {"preset": "best"}),
        (FrameDifference(), {"mask": (torch.arange(96) >= BLANK)[:, None].expand(96, 112)}),
        (FrameDifference(), {"prior": nn.FBMPrior(1.0), "weight": 2.0}),
    ],
)
def test_vectors_measure_what_blank_frames_do_not(gappy, term, options):
    *frames, truth = gappy
    result = estimate(*frames, data=term + Vectors(*lattice(truth, BLANK), 0.02), **options)
    assert error(result.flow, truth) < 0.07
    assert result.measured.float().mean() > 0.99
    with pytest.warns(FlowWarning, match="could not be measured"):
        assert error(estimate(*frames).flow, truth) > 0.15


@pytest.mark.parametrize("std", [1e-6, 0.02, 0.1, 0.3])
def test_error_bars_cover_at_any_noise_of_the_vectors(gappy, std):
    *frames, truth = gappy
    points, values = lattice(truth, BLANK)
    given = Vectors(points, values + std * randn(*values.shape), std)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the samples' fine detail")
        result = estimate(*frames, data=FrameDifference() + given, uncertainty=True, samples=8)
    errors = (result.flow - truth).abs()[..., :BLANK, :]
    assert errors.mean() < max(0.7 * std, 0.04)
    assert (errors < 1.96 * result.std[..., :BLANK, :]).float().mean() > 0.88
    stated = result.std[..., :BLANK, :].mean()
    assert stated < 4.2 * errors.mean()
    assert 0.75 < result.samples.std(1)[..., :BLANK, :].mean() / stated < 1.3


def test_a_factor_on_either_term_changes_how_they_count(pair):
    points, values = lattice(pair.flow, BLANK)

    def flow(frames, vectors, std):
        data = frames * FrameDifference() + vectors * Vectors(points, values + 0.1, std)
        return estimate(*pair[:2], data=data).flow

    sure = flow(1, 1, 0.05)
    assert error(flow(1, 4, 0.1), sure) < 1e-3
    assert error(flow(0.25, 1, 0.1), sure) < 1e-3
    assert error(flow(1, 1, 0.1), sure) > 5e-3


@pytest.mark.parametrize("change", ["one component", "too rough", "too far apart", "a matrix"])
def test_vectors_that_do_not_settle_the_flow_do_not_measure_it(gappy, change):
    *frames, truth = gappy
    points, values = lattice(truth, BLANK, step=40 if change == "too far apart" else 5)
    if change == "one component":
        values[:, 1] = torch.nan
    given = Vectors(points, values, 2.0 if change == "too rough" else 0.02)
    if change == "a matrix":
        given = Vectors(points, values[:, :1], 0.02) @ [[1, 0]]
    with pytest.warns(FlowWarning, match="could not be measured"):
        result = estimate(*frames, data=FrameDifference() + given)
    assert not result.measured[0, 15:30].any()


def test_frames_with_no_texture_give_no_scale_to_the_vectors_and_it_says_so(pair):
    data = FrameDifference() + Vectors(*lattice(pair.flow, 96), 0.02)
    with pytest.warns(FlowWarning, match="no texture in frame0 and frame1"):
        result = estimate(0 * pair.frame0, 0 * pair.frame1, data=data)
    assert not (result.measured & ((result.flow - pair.flow).norm(dim=1) > 1)).any()


@pytest.mark.parametrize("unit", [1e-4, 100])
def test_a_matrix_may_change_the_vectors_unit(gappy, unit):
    *frames, truth = gappy
    points, values = lattice(truth, BLANK)
    given = (
        Vectors(points, values, 0.02),
        Vectors(points, unit * values, unit * 0.02) @ (unit * np.eye(2)),
    )
    plain, scaled = (estimate(*frames, data=FrameDifference() + term) for term in given)
    assert error(scaled.flow, plain.flow) < 1e-3
    assert scaled.measured.all()


@pytest.mark.parametrize("noise", [0, 0.2])
def test_an_exact_vector_on_every_pixel(pair, noise):
    frames = (f + noise * randn(*f.shape, seed=k).float() for k, f in enumerate(pair[:2]))
    result = estimate(*frames, data=FrameDifference() + Vectors(*lattice(pair.flow, 96, 1), 1e-9))
    assert error(result.flow, pair.flow) < 0.01


def test_a_masked_array_marks_what_is_not_known():
    flow, values = randn(1, 2, 8, 8), np.ma.masked_array([[1, 2]], [[False, True]])
    assert Vectors([[3, 4]], values, 1)(flow) == Vectors([[3, 4]], [[1, np.nan]], 1)(flow)


def test_each_pair_of_a_batch_may_have_its_own(gappy):
    (first, second, truth), (points, values) = gappy, lattice(gappy[2], BLANK)
    data = FrameDifference() + Vectors(points, torch.stack([values, -values]), 0.02)
    both = estimate(torch.cat([first, second]), torch.cat([second, first]), data=data).flow
    assert error(both, torch.cat([truth, -truth])) < 0.07


def test_in_a_volume():
    truth = turbulent_flow((24, 24, 32), 1.5, peak=1.5, inner=16, generator=seeded())
    frames = particle_pair(truth, density=0.03, diameter=3, generator=seeded())[:2]
    z, y, x = torch.cartesian_prod(*(torch.arange(0, n, 3) for n in (12, 24, 32))).T
    data = FrameDifference() + Vectors(torch.stack([x, y, z], 1), truth[0][:, z, y, x].T, 0.01)
    result = estimate(
        *(f * (torch.arange(24) >= 10)[:, None, None] for f in frames), data=data, volume=True
    )
    assert error(result.flow[:, :, :10], truth[:, :, :10]) < 0.03


def test_gradients_reach_the_values_through_the_solver(pair):
    frames = [frame[..., :24, :24].double() for frame in pair[:2]]
    points, values = lattice(pair.flow[..., :24, :24].double(), 24, 8)
    weights = randn(1, 2, 24, 24)

    def loss(values):
        layer = nn.MAPFlow(
            data=FrameDifference() + Vectors(points, values, 0.1), reference="midpoint"
        )
        return (layer(*frames) * weights).sum()

    (gradient,) = torch.autograd.grad(loss(values.requires_grad_()), values)
    way = 1e-3 * gradient / gradient.std()
    change = (loss(values + way) - loss(values - way)).item() / 2
    assert (gradient * way).sum().item() == pytest.approx(change, rel=0.1)  # the fit is a constant


POINTS, VALUES = [[1.0, 2.0], [30.0, 40.0], [5.0, 6.0]], np.ones((3, 2))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((np.ones((2, 5)), np.ones((2, 5)), 1), r"points must have shape \(n, 2\)"),
        ((POINTS, VALUES.T, 1), "values must have a row for each of the points"),
        ((POINTS, VALUES, [1, 1]), "std must be one number, or have shape"),
        ((POINTS, VALUES, 0), "std must be above 0"),
        ((POINTS, VALUES, [1, np.nan, 1]), "std must be above 0"),
        ((POINTS, VALUES * np.inf, 1), "values has infinite entries"),
        ((VALUES * np.nan, VALUES, 1), "points has 6 NaN"),
        (([[50, 100]], [[1, 1]], 1), r"1 of the points lie outside .* give x before y"),
        ((np.ones((3, 3)), np.ones((3, 3)), 1), "do not suit a batch of 1 with 2 axes"),
        ((POINTS, np.ones((4, 3, 2)), 1), "do not suit a batch of 1"),
        ((POINTS, np.ones((3, 3)), 1), "the flow has 2 components, but the vectors have 3"),
    ],
)
def test_bad_vectors(pair, given, message):
    with pytest.raises(ValueError, match=message):
        estimate(*pair[:2], data=FrameDifference() + Vectors(*given))


def test_vectors_alone_would_ignore_the_frames(pair):
    with pytest.raises(ValueError, match="never compares the frames; add terms.FrameDifference"):
        estimate(*pair[:2], data=Vectors(POINTS, VALUES, 1))
