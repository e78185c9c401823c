from dataclasses import replace
from functools import partial

import pytest
import torch

from tests.helpers import error, randn, seeded, uniform
from torchfbm import estimate, nn
from torchfbm.analysis import divergence, vorticity
from torchfbm.data import particle_pair, scene, thick_scene, turbulent_flow, turbulent_movie
from torchfbm.io import FileError
from torchfbm.lightning.muon import Muon
from torchfbm.models import LearnedPrior, PriorTraining, load_prior
from torchfbm.models.evidence import VIEWS, gather, in_view
from torchfbm.ops.grids.flow_grid import FlowGrid
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.priors import FractionalBrownian
from torchfbm.priors.gaussian import Gaussian, Mean
from torchfbm.solvers.damping import Damping
from torchfbm.solvers.gauss_newton import Problem
from torchfbm.solvers.quadratic import Quadratic, pointwise_excess
from torchfbm.solvers.spectrum import FlowSpectrum

pytestmark = pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")


@pytest.fixture(scope="module", params=["prior", "prior2"])
def prior(request):
    return load_prior(request.param)


@pytest.fixture(scope="module")
def noisy():
    frames, flow = turbulent_movie(160, 2, noise=0.05, eddy=96, generator=seeded(3))
    return frames[:1, None], frames[1:, None], flow


def small_problem(n):
    """A quadratic data term on a periodic grid, and a prior that allows every mode."""
    grid, one = FlowGrid.around((n, n), True), torch.ones(1, 1, 1, 1).double()
    root = randn(1, 2, 2, n, n, seed=1)
    curvature = torch.einsum("bik...,bjk...->bij...", root, root).flatten(1, 2) / 2
    prior = FractionalBrownian(hurst=one, weight=2 * one, divergent_share=0.3 * one)
    point = randn(1, 2, n, n, seed=2)
    return grid, prior._gaussian(grid, point), point, randn(1, 2, n, n, seed=3), curvature, one


def test_a_priors_mean_moves_the_optimum_by_its_offset():
    grid, fbm, point, gradient, curvature, one = small_problem(7)
    model = Quadratic(point, gradient, one, pointwise_excess(curvature, one))
    offset = randn(1, 2, 7, 7, seed=4)
    centred = replace(fbm, mean=Mean(offset, model.curvature(offset)))
    problem = Problem(None, fbm, fbm.resolvent(one), 200, grid.mean_length)
    rules = (Damping(problem._replace(prior=prior), grid) for prior in (fbm, centred))
    plain, moved = (rule(model, one < 0).point for rule in rules)
    torch.testing.assert_close(moved, plain + offset)
    # It is the minimum of the model plus the prior's own value, and a fixed point of `descend`.
    pull = torch.func.grad(lambda flow: 49 * centred.cost(flow))(moved)
    torch.testing.assert_close(pull, -model.about(moved).gradient)
    torch.testing.assert_close(centred.descend(model.about(moved), problem.resolvent), moved)


@pytest.mark.parametrize("view", range(VIEWS))
def test_a_view_is_the_evidence_of_the_turned_motion(view):
    grid, prior, point, gradient, curvature, one = small_problem(9)
    spectrum = FlowSpectrum(one, 0.5 * one, 0.3 * one, 0.1 * one, one, one, 0 * one)

    def channels(point, gradient, curvature):
        model = Quadratic(point, gradient, one, pointwise_excess(curvature.clone(), one))
        return gather(model, grid, spectrum, prior).channels

    def turned(matrix, move, point, gradient, curvature):
        q = torch.tensor(matrix).double()
        vectors = (move(torch.einsum("ij,bj...->bi...", q, v)) for v in (point, gradient))
        tensor = torch.einsum("ij,bjk...,lk->bil...", q, curvature.unflatten(1, (2, 2)), q)
        return *vectors, move(tensor.flatten(1, 2))

    mirror, swap = ([[-1, 0], [0, 1]], lambda f: f.flip(3)), ([[0, 1], [1, 0]], lambda f: f.mT)
    fields = point, gradient, curvature
    for bit, move in enumerate((mirror, swap, mirror, ([[-1, 0], [0, -1]], lambda f: f))):
        fields = turned(*move, *fields) if view >> bit & 1 else fields

    class Checker(torch.nn.Linear):
        def forward(self, seen):
            torch.testing.assert_close(seen, channels(*fields))
            return seen[:, :2]

    given = channels(point, gradient, curvature)
    assert torch.equal(in_view(Checker(1, 1).double(), given, view), given[:, :2])


def test_untrained_it_is_the_default(pair):
    assert torch.equal(estimate(*pair[:2], prior=LearnedPrior()).flow, estimate(*pair[:2]).flow)


def test_it_lowers_the_error_and_keeps_the_rest(prior, noisy):
    plain, learned = (estimate(*noisy[:2], prior=p, uncertainty=True) for p in (None, prior))
    assert error(learned.flow, noisy[2]) < 0.95 * error(plain.flow, noisy[2])
    assert ((learned.flow - noisy[2]).abs() < 1.96 * learned.std).float().mean() > 0.93
    assert (learned.hurst, learned.converged) == (plain.hurst, True)
    spread, curl = (f(learned.flow)[..., 4:-4, 4:-4].std() for f in (divergence, vorticity))
    assert spread < 0.02 * curl


@pytest.mark.parametrize("kind", ["expansion", "body", "thick sheet"])
def test_the_second_gains_where_the_first_loses(kind):
    if kind == "expansion":
        flow = 0.1 * (pixel_grid((128, 128), torch.float32, "cpu")[None] - 64)
        frame0, frame1, flow = particle_pair(flow, noise=0.02, generator=seeded())
    else:
        draw = partial(scene, "body") if kind == "body" else partial(thick_scene, "turbulence", 12)
        frame0, frame1, flow, walls = draw(generator=seeded())
        flow = flow.masked_fill(walls, torch.nan)
    plain, learned = (
        estimate(frame0, frame1, prior=p, uncertainty=True) for p in (None, load_prior("prior2"))
    )
    errors = [(result.flow - flow).norm(dim=1).nanmean() for result in (plain, learned)]
    assert errors[1] < 0.98 * errors[0]
    assert ((learned.flow - flow).abs() > 1.96 * learned.std).float().mean() < 0.07


def test_the_second_adds_no_fine_texture_to_a_smooth_flow():
    flow = turbulent_flow((192, 192), inner=100, generator=seeded())
    frames = particle_pair(flow, noise=0.08, generator=seeded())[:2]
    plain, learned = (estimate(*frames, prior=p).flow for p in (None, load_prior("prior2")))
    window, waves = torch.hann_window(192), torch.fft.fftfreq(192)
    power = torch.fft.fft2(vorticity(learned - plain) * window * window[:, None]).abs().square()
    fine = waves.hypot(waves[:, None]) > 1 / 10  # wavelengths below 10 px
    assert (power * fine).sum() < 0.05 * power.sum()  # the network alone has over 0.1


def test_the_second_leaves_dark_walls_nearer_to_rest(monkeypatch):
    across = (torch.arange(160.0)[:, None].expand(-1, 128) - 80) / 41
    speed, inside = 4 * (1 - across**2).clamp_min(0), across.abs() < 1
    flow = torch.stack([speed, 0 * speed])[None]
    frames = torch.cat(particle_pair(flow, generator=seeded())[:2]) * inside
    frames = (frames + 0.05 * torch.randn(frames.shape, generator=seeded(1)))[:, 0]

    def in_walls(prior):
        return estimate(*frames, prior=prior).flow.norm(dim=0)[~inside].mean()

    plain, learned = in_walls(None), in_walls(load_prior("prior2"))
    monkeypatch.setattr(Gaussian, "trusted", lambda self, measured: measured)
    assert in_walls(None) == plain
    assert learned < min(plain, 0.9 * in_walls(load_prior("prior2")))


def test_a_batch_is_its_pairs_at_any_intensity(prior, noisy):
    frame0, frame1 = (torch.cat([frame, 200 * frame.mT + 7]) for frame in noisy[:2])
    first, second = estimate(frame0, frame1, prior=prior).flow
    assert error(first, estimate(*noisy[:2], prior=prior).flow) < 0.005
    assert error(second.flip(0).mT, noisy[2]) == pytest.approx(error(first, noisy[2]), rel=0.06)


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "fast"},
        {"preset": "best"},
        {"reference": "first"},
        {"mask": torch.arange(112).expand(96, -1) > 20},
    ],
    ids=str,
)
def test_it_serves_the_other_options(prior, pair, options):
    plain, learned = (estimate(*pair[:2], prior=p, **options).flow for p in (None, prior))
    assert 0 < error(learned, plain) < 0.1
    assert error(learned, pair.flow) < 1.1 * error(plain, pair.flow)


def test_it_has_no_say_on_blank_uniform_and_sparse_pairs(prior):
    blank = torch.zeros(17, 23)
    assert estimate(blank, blank, prior=prior).flow.abs().max() < 1e-3
    moved = particle_pair(uniform((256, 256), 1.3, -2), noise=0.05, generator=seeded())
    flow = turbulent_flow((128, 128), inner=24, generator=seeded())
    for frames in (moved[:2], particle_pair(flow, density=0.003, generator=seeded())[:2]):
        assert torch.equal(estimate(*frames, prior=prior).flow, estimate(*frames).flow)


def test_the_gradient_through_the_solver_is_the_finite_difference(pair):
    layer = nn.MAPFlow(prior=load_prior(), reference="midpoint").double().train()
    frames, last = [frame[..., :64, :64].double() for frame in pair[:2]], layer.prior.network.last

    def loss():
        return (layer(*frames) - pair.flow[..., :64, :64]).square().mean()

    direction = randn(*last.weight.shape) * last.weight.detach().std()
    slope = (torch.autograd.grad(loss(), last.weight)[0] * direction).sum()
    with torch.no_grad():
        last.weight += 0.02 * direction
        above = loss()
        last.weight -= 0.04 * direction
        assert slope.item() == pytest.approx((above - loss()).item() / 0.04, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"version": 2, "crop": 20, "quartered": 0.1}], ids=list)
def test_replay_lowers_the_solver_s_error(pair, options):
    torch.manual_seed(0)
    training = PriorTraining((16, 16), replayed=16, **options)
    frame0, frame1, truth = (field[..., :48, :48] for field in pair)
    label = truth.where(torch.arange(48) < (44 if options else 48), torch.nan)
    before = error(training(frame0, frame1).detach(), truth)
    optimiser = Muon(training.parameters(), 2e-2)
    for _ in range(60):
        optimiser.zero_grad()
        training.supervised_loss(frame0, frame1, label).backward()
        optimiser.step()
    assert error(training(frame0, frame1).detach(), truth) < 0.97 * before


def test_what_it_cannot_do_is_named(prior, pair):
    with pytest.raises(ValueError, match="plane flows only"):
        estimate(*torch.rand(2, 16, 16, 16), volume=True, prior=prior)
    with pytest.raises(ValueError, match="no callable as data"):
        estimate(*pair[:2], data=nn.DFDLoss(), prior=prior)
    with pytest.raises(ValueError, match="takes no hurst"):
        estimate(*pair[:2], hurst=1.0, prior=prior)
    with pytest.raises(FileError, match="holds no learned prior"):
        load_prior("compact")
