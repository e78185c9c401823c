"""Window means, single components, operators and a fitted std, as costs and beside frames."""

import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.helpers import error, lattice, randn, seeded
from torchfbm import estimate, nn
from torchfbm.data import particle_pair, turbulent_flow
from torchfbm.flow.fitted_std import with_fitted_std
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.terms import FrameDifference, Linear, Vectors

SIZE = (64, 64)
CENTRES = torch.cartesian_prod(*[7.5 + 8 * torch.arange(7)] * 2).flip(1)


def windows(flow):
    return F.avg_pool2d(flow, 16, 8)


def vorticity(flow):
    return flow[:, 1].diff(dim=2)[:, 1:] - flow[:, 0].diff(dim=1)[:, :, 1:]


def rows(means):
    return means.flatten(2).mT


def noisy(values, std):
    return values + std * randn(*values.shape, seed=5).to(values)


@pytest.fixture(scope="module")
def scene():
    truth = turbulent_flow(SIZE, 1.0, peak=2, inner=12, generator=seeded(1))
    return particle_pair(truth, noise=0.12, generator=seeded(2))


def beside(scene, term, **options):
    return estimate(*scene[:2], data=FrameDifference() + term, **options)


@pytest.mark.parametrize("side", [1.0, 6.5, 16])
def test_a_window_damps_a_wave_by_its_sinc(side):
    k, points = 2 * np.pi * np.array([2, 1]) / 64, np.array([[0.0, 63.2], [20.3, 31.0]])
    x, y = pixel_grid(SIZE, torch.float64, "cpu")
    flow = torch.stack([(k[0] * x + k[1] * y).sin(), (k[0] * x + k[1] * y).cos()])[None]
    means = np.sinc(k * side / (2 * np.pi)).prod() * np.stack(
        [f(points @ k) for f in (np.sin, np.cos)]
    )
    assert Vectors(points, means.T, 1e-3, window=side)(flow, periodic=True) * 64**2 < 0.01


def test_a_window_past_an_open_border_reads_a_linear_flow_on():
    x, y = pixel_grid((20, 30), torch.float64, "cpu")
    points = torch.tensor([[-0.5, 0.0], [29.0, 19.5], [12.3, 4.0]])
    values = torch.stack([points[:, 0] + 2 * points[:, 1], -points[:, 0]], 1)
    assert Vectors(points, values, 1e-3, window=11)(torch.stack([x + 2 * y, -x])[None]) < 1e-5


def test_the_cost_along_beams_is_that_of_the_components():
    flow, points = randn(2, 2, 8, 9), [[1, 2], [7, 3], [4, 4]]
    along = torch.tensor([[0.6, 0.8], [-1, 0], [0.71, 0.71]]).double()  # the last is rounded
    values, std = torch.tensor([[1, 2, 3], [0, torch.nan, -1]]), torch.tensor([0.5, 1, 2])
    read = torch.stack([flow[:, :, y, x] @ a for (x, y), a in zip(points, along, strict=True)], 1)
    expected = ((read - values) / std).square().nansum() / (2 * 2 * 72)
    assert Vectors(points, values, std, along=along)(flow).item() == pytest.approx(expected.item())


def test_the_cost_of_an_operator():
    flow, matrix, values = randn(2, 2, 4, 5), randn(3, 40, seed=1), torch.tensor([1, torch.nan, 2])
    expected = ((flow.flatten(1) @ matrix.T - values) / 0.5).square().nansum() / (2 * 2 * 20)
    torch.testing.assert_close(
        Linear(lambda u: u.flatten(1) @ matrix.T, values, 0.5)(flow), expected
    )


def test_windows_and_their_operator_give_one_better_flow(scene):
    means = noisy(windows(scene.flow), 0.03)
    first = beside(scene, Vectors(CENTRES, rows(means), 0.03, window=16)).flow
    second = beside(scene, Linear(windows, means, 0.03)).flow
    assert error(first, second) < 0.003
    assert error(first, scene.flow) < 0.7 * error(estimate(*scene[:2]).flow, scene.flow)
    as_points = beside(scene, Vectors(CENTRES, rows(means), 0.03)).flow
    assert error(first, scene.flow) < 0.7 * error(as_points, scene.flow)


def test_one_direction_is_a_matrix(scene):
    points, values = lattice(scene.flow, 64)
    speeds = values @ torch.tensor([0.6, 0.8])
    along = beside(scene, Vectors(points, speeds, 0.05, along=[0.6, 0.8])).flow
    matrix = beside(scene, Vectors(points, speeds[:, None], 0.05) @ [[0.6, 0.8]]).flow
    assert error(along, matrix) < 0.002


@pytest.mark.parametrize("std", [0.03, 1e-7])
def test_beams_lower_the_error_and_the_bars_cover(scene, std):
    points, values = lattice(scene.flow, 64, 3)
    along = F.normalize(points - torch.tensor([30.5, -20]), dim=1)
    beams = Vectors(points, noisy((values * along).sum(1), std), std, along=along)
    result = beside(scene, beams, uncertainty=True)
    assert error(result.flow, scene.flow) < 0.6 * error(estimate(*scene[:2]).flow, scene.flow)
    assert ((result.flow - scene.flow).abs() < 1.96 * result.std).float().mean() > 0.9


@pytest.mark.filterwarnings("ignore:motion could not be measured")
@pytest.mark.parametrize("std", [0.01, 1e-7])
def test_an_operator_that_is_blind_to_uniform_flows_fills_a_blank(pair, std):
    frames = [frame * (torch.arange(96) >= 40)[:, None] for frame in pair[:2]]
    term = Linear(vorticity, noisy(vorticity(pair.flow), std), std)
    result = beside(frames, term, divergent_share=0)  # or the vorticity would not settle the flow
    assert result.converged
    assert error(result.flow[..., :40, :], pair.flow[..., :40, :]) < 0.2
    assert vorticity(result.flow - pair.flow).std() < 0.005
    assert not result.measured[0, :30].any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["windows", "line integrals"])
def test_precise_means_do_not_pass_for_precise_pixels(scene, kind):
    if kind == "windows":
        term = Vectors(CENTRES, rows(windows(scene.flow)), 0.005, window=16)
    else:
        term = Linear(lambda flow: flow[:, 0].sum(1), noisy(scene.flow[:, 0].sum(1), 0.1), 0.1)
    result = beside(scene, term, uncertainty=True)
    errors = (result.flow - scene.flow).abs()
    assert (errors < 1.96 * result.std).float().mean() > 0.9
    assert result.std.mean() < 3 * errors.mean()
    assert result.resolution.median() > 0.8 * beside(scene, 0, uncertainty=True).resolution.median()


@pytest.mark.filterwarnings("ignore:motion could not be measured")
@pytest.mark.parametrize(("side", "share"), [(16, 1), (32, 0)])
def test_only_narrow_windows_measure_a_blank(pair, side, share):
    frames = [frame * (torch.arange(96) >= 40)[:, None] for frame in pair[:2]]
    means = F.avg_pool2d(pair.flow, side, 8)
    centres = torch.cartesian_prod(*(8.0 * torch.arange(n) for n in means.shape[2:])).flip(1)
    result = beside(frames, Vectors(centres + (side - 1) / 2, rows(means), 0.02, window=side))
    assert result.measured[0, 10:30, 20:-20].float().mean() == share


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:pair .. the samples' fine detail")
def test_each_pair_of_a_batch_is_drawn_with_its_own_noise(scene):
    clean = particle_pair(scene.flow, noise=0.01, generator=seeded(2))
    frames = [torch.cat(both) for both in zip(clean[:2], scene[:2], strict=True)]
    term = Linear(lambda flow: flow[..., ::2, ::2], scene.flow[0, :, ::2, ::2], 0.05)
    both, alone = (beside(x, term, uncertainty=True).std[-1] for x in (frames, scene))
    assert both.mean() / alone.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_in_a_volume():
    truth = turbulent_flow((24, 24, 24), 1.5, peak=1.5, inner=12, generator=seeded())
    frames = particle_pair(truth, density=0.01, diameter=3, noise=0.1, generator=seeded())[:2]
    means = F.avg_pool3d(truth, 6, 3)
    centres = torch.cartesian_prod(*[2.5 + 3 * torch.arange(7)] * 3).flip(1)
    first, second, alone = (
        beside(frames, term, volume=True).flow
        for term in (
            Vectors(centres, rows(means), 0.02, window=6),
            Linear(lambda flow: F.avg_pool3d(flow, 6, 3), means, 0.02),
            0,
        )
    )
    assert error(first, second) < 0.005
    assert error(first, truth) < 0.5 * error(alone, truth)


def unknown_noise(kind, truth, std):
    points, values = lattice(truth, 64, 4)
    if kind == "points":
        return Vectors(points, noisy(values, std))
    if kind == "beams":
        along = F.normalize(randn(len(points), 2).float(), dim=1)
        return Vectors(points, noisy((values * along).sum(1), std), along=along)
    means = noisy(F.avg_pool2d(truth, 8, 4), std)
    if kind == "operator":
        return Linear(lambda flow: F.avg_pool2d(flow, 8, 4), means[0])
    centres = torch.cartesian_prod(*[3.5 + 4 * torch.arange(15)] * 2).flip(1)
    return Vectors(centres, rows(means), window=8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["points", "beams", "windows", "operator"])
def test_a_missing_std_is_fitted(scene, kind):
    term = unknown_noise(kind, scene.flow, 0.1)
    fitted = with_fitted_std(term, SIZE)
    assert 0.1 < fitted.std.median() < 0.14
    assert term.std is None
    found = beside(scene, fitted).flow
    term.std = torch.tensor(0.1)
    assert error(found, scene.flow) < 1.05 * error(beside(scene, term).flow, scene.flow)


@pytest.mark.slow
def test_it_is_fitted_to_each_sample_and_keeps_factors_and_matrices(scene):
    points, values = lattice(scene.flow, 64, 4)
    given = Vectors(points, 10 * torch.stack([noisy(values, 0.05), noisy(values, 0.2)]))
    term = 4 * given @ (10 * torch.eye(2))
    fitted = with_fitted_std(term, SIZE)
    assert fitted.term.term.std.mean((1, 2)).tolist() == pytest.approx([0.55, 2.2], rel=0.2)
    frames = [frame.repeat(2, 1, 1, 1) for frame in scene[:2]]
    same = Vectors(points, given.values / 10, fitted.term.term.std / 20)
    assert error(beside(frames, term).flow, beside(frames, same).flow) < 1e-3
    assert given.std is None


def test_a_few_values_get_a_cautious_std(scene):
    points, values = lattice(scene.flow, 64, 20)
    assert with_fitted_std(Vectors(points, noisy(values, 0.1)), SIZE).std.min() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["windows", "beams", "operator", "its own tensor"])
def test_gradients_through_the_layer_are_finite_differences(pair, kind):
    frames = [frame[..., :24, :24].double() for frame in pair[:2]]
    means = F.avg_pool2d(pair.flow[..., :24, :24].double(), 8)
    centres, weights = (
        torch.cartesian_prod(*[3.5 + 8 * torch.arange(3)] * 2).flip(1),
        randn(2, 24, 24),
    )
    terms = {
        "windows": lambda x: Vectors(centres, rows(means + x), 0.05, window=8),
        "beams": lambda x: Vectors(centres, rows(means + x).sum(2), 0.1, along=[0.6, 0.8]),
        "operator": lambda x: Linear(lambda u: F.avg_pool2d(u, 8), means + x, 0.05),
        "its own tensor": lambda x: Linear(lambda u: (1 + x) * F.avg_pool2d(u, 8), means, 0.05),
    }
    if kind == "beams":
        means = means * torch.tensor([0.6, 0.8])[:, None, None]

    def loss(x):
        layer = nn.MAPFlow(data=FrameDifference() + terms[kind](x), reference="midpoint")
        return (layer(*frames) * weights).sum()

    zero = torch.zeros_like(means).requires_grad_()
    (gradient,) = torch.autograd.grad(loss(zero), zero)
    way = 1e-3 * gradient / gradient.std()
    change = (loss(way) - loss(-way)).item() / 2
    assert (gradient * way).sum().item() == pytest.approx(change, rel=0.1)  # the fit is a constant


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["points", "operator"])
def test_a_layer_fits_the_std_and_trains_the_values(scene, kind):
    term = unknown_noise(kind, scene.flow, 0.1)
    term.values = torch.nn.Parameter(term.values)
    layer = nn.MAPFlow(data=FrameDifference() + term, reference="midpoint", preset="accurate")
    flow = layer(*scene[:2])
    flow[:, 0].sum().backward()
    assert term.values.grad.sum() > 0
    assert term.std is None
    with torch.inference_mode():
        assert error(layer(*scene[:2]), flow) < 1e-3


def test_an_operator_under_a_callable_prior(scene):
    """The flow then has a cell for each pixel, and the adjoint of a sum shares its memory."""
    term = Linear(lambda flow: flow.sum((2, 3)), scene.flow.sum((2, 3)), 1.0)
    flow = beside(scene, term, prior=nn.FBMPrior(1.0), weight=5.0).flow
    assert (flow - scene.flow).sum((2, 3)).abs().max() < 3


def test_a_pickle_from_before_windows_and_beams_loads():
    term = Vectors([[1, 2]], [[1, 1]], 0.5)
    del term.window, term.along
    assert pickle.loads(pickle.dumps(term))(torch.zeros(1, 2, 4, 4)) == 0.25


POINTS, ONES = [[1.0, 2.0], [30.0, 40.0]], np.ones((2, 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Vectors(POINTS, ONES), "Vectors has too few values to fit their noise"),
        (lambda: Vectors(POINTS, ONES, 1, window=0), "window must be"),
        (lambda: Vectors(POINTS, ONES, 1, window=65), "window is 65, but the frame is only"),
        (lambda: Vectors(POINTS, [1, 1], 1, along=[1, 1]), "along must hold unit vectors"),
        (lambda: Vectors(POINTS, [1, 1], 1, along=[1, 0, 0]), "the flow has 2 components"),
        (lambda: Vectors(POINTS, [1, 1, 1], 1, along=[1, 0]), "one number, with along"),
        (lambda: Linear(np.eye(2), ONES, 1), "operator must be a function"),
        (lambda: Linear(windows, ONES, 1), r"but the operator gives \(2, 2, 7, 7\)"),
        (lambda: Linear(lambda u: u.sum((2, 3)) + 100, ONES, 1), "is not linear"),
        (lambda: Linear(lambda u: u.sum((2, 3)).detach(), ONES, 1), "with a gradient"),
        (lambda: Linear(lambda u: u[0, 0, 0], np.ones(64), 1), "must keep the batch axis"),
    ],
)
def test_bad_measurements(scene, make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        beside([frame.repeat(2, 1, 1, 1) for frame in scene[:2]], make())


@pytest.mark.parametrize("term", [Vectors(POINTS, ONES), Linear(windows, np.ones((2, 7, 7)))])
def test_a_cost_needs_a_std(term):
    with pytest.raises(ValueError, match="only a solve can fit the std"):
        term(torch.zeros(1, 2, *SIZE))
