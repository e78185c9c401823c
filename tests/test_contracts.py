"""Each of the library's terms, priors and linear maps, against its contract."""

import math
import pkgutil
import warnings
from importlib import import_module
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

import torchfbm
from benchmarks.strewn import strew
from tests import contracts
from tests.contracts import CallablePriorContract, MapContract, PriorContract, TermContract
from tests.helpers import randn, relative, seeded, uniform
from torchfbm import nn
from torchfbm.data import scalar_pair, texture, turbulent_flow, turbulent_movie
from torchfbm.flow.pair import solve
from torchfbm.flow.presets import PRESETS
from torchfbm.flow.search.pyramid import _Blending
from torchfbm.flow.series.basis import Basis
from torchfbm.flow.series.joint import _Pairs
from torchfbm.flow.series.ties import Window
from torchfbm.images.frames import Frames
from torchfbm.models import LearnedPrior, load_prior
from torchfbm.ops.grids.flow_grid import FlowGrid
from torchfbm.ops.interpolation.points import ManyPoints, Points
from torchfbm.ops.maps import Components, LinearMap
from torchfbm.priors import FractionalBrownian, StationaryPrior
from torchfbm.priors.autograd import AutogradPrior
from torchfbm.priors.base import Prior
from torchfbm.priors.temporal import OverTime
from torchfbm.priors.varying import VaryingFBM
from torchfbm.solvers.loop import solve_map
from torchfbm.terms import FrameDifference, Linear, RigidSpots, Term, Vectors
from torchfbm.terms.autograd import FromCallable
from torchfbm.terms.binding import Binding
from torchfbm.terms.frozen import Frozen
from torchfbm.terms.summed import Summed, to_sums
from torchfbm.terms.walls import Walls

SIZE, SHIFT = (48, 64), (1.3, -0.6)
QUADRATIC = FrameDifference(photometric=False, outlier=math.inf)
TURN = [[0.8, 0.3, 0.6], [-0.2, 1.1, 0.1]]


def each(samples, *shape):
    """Random numbers, of which each sample has its own."""
    return torch.cat([randn(1, *shape, seed=10 + k) for k in samples])


def shifted_frames(samples):
    """Smooth frames with no noise, on which the Wiener filter of the gradient passes all."""
    images = torch.cat([texture(SIZE, 0, 2, seeded(k)).double() for k in samples])
    moved = nn.Warp(periodic=True)(
        images, uniform(SIZE, *SHIFT).expand(len(samples), -1, -1, -1).double()
    )
    return Frames(moved, images, reference="midpoint", periodic=True)


def bound(term, samples, cell=2, shift=SHIFT):
    frames = shifted_frames(samples)
    grid = frames.grid(cell)
    point = uniform(grid.torus.shape, *shift).double().repeat(len(samples), 1, 1, 1)
    return term.bind(Binding(frames, grid, 16)), grid, point + 0.05 * contracts.smooth(point, 0)


def vectors(samples, components=2, **options):
    values = each(samples, 90, components)
    values[:, ::7, 0] = torch.nan
    points = each(samples, 90, 2).erf().add(1) / 2 * torch.tensor([63, 47])
    values = values[..., 0] if "along" in options else values
    return Vectors(points, values, 0.5 + randn(90).abs(), **options)


class Doppler(Term):
    pointwise = True

    def __init__(self, samples):
        self.speed = each(samples, *SIZE)

    def forward(self, flow):
        return (0.6 * flow[:, 0] + 0.8 * flow[:, 1] - self.speed).square().mean()


class TestFrameDifference(TermContract):
    slope_error, curvature_error, step = 0.03, 0.1, 0.01

    @staticmethod
    def build(samples):
        return bound(QUADRATIC, samples, cell=1)


class TestVectors(TermContract):
    @staticmethod
    def build(samples):
        return bound(vectors(samples), samples)


class TestWindowMeans(TermContract):
    @staticmethod
    def build(samples):
        return bound(vectors(samples, window=7.5), samples)


class TestAlongBeams(TermContract):
    @staticmethod
    def build(samples):
        along = torch.nn.functional.normalize(randn(90, 2, seed=3), dim=1)
        return bound(vectors(samples, along=along, window=4), samples)


class TestLinear(TermContract):
    @staticmethod
    def build(samples):
        def operator(flow):
            return (flow[:, 0].cumsum(1) - flow[:, 1].roll(3, 2))[:, ::6, ::8]

        values = each(samples, 8, 8)
        values[:, ::3, 1] = torch.nan
        return bound(Linear(operator, values, 2 + values.abs()), samples)


class TestMeasurements(TermContract):
    """The term of `reconstruct`, which solves each sample alone and draws in the data's space."""

    test_a_sample_is_what_it_is_alone = test_the_root_draws_noise_with_the_curvature = None
    test_a_given_mean_curvature_changes_the_split_alone = None

    @staticmethod
    def build(samples):
        term = vectors((0,), window=3) + Linear(lambda flow: flow[:, 0].mean(1), randn(64), 0.5)
        spy = mock.patch("torchfbm.flow.vectors.solve.solve_map", wraps=solve_map)
        with spy as solved, warnings.catch_warnings(action="ignore"):  # the values are no flow's
            torchfbm.reconstruct(term, SIZE, validate=False)
        term, _, start, grid, _ = solved.call_args.args
        return term, grid, contracts.smooth(start, 0)


class TestWalls(TermContract):
    @staticmethod
    def build(samples):
        return bound(Walls(contracts.smooth(each((0, 1), 1, *SIZE), 3)[list(samples)] > 1), samples)


class TestOwnTerm(TermContract):
    curvature_error = 0.01  # it is lumped into the cells

    @staticmethod
    def build(samples):
        return bound(Doppler(samples), samples)


class TestCallable(TermContract):
    curvature_error = 0.2  # it is probed by a quarter of a pixel, and has a ridge

    @staticmethod
    def build(samples):
        return bound(FromCallable(nn.DFDLoss(reference="midpoint", periodic=True)), samples, 1)


class TestSumOfMultiplesOfCompositions(TermContract):
    slope_error, curvature_error, step = 0.03, 0.1, 0.01

    @staticmethod
    def build(samples):
        term = (2 * QUADRATIC + 0.5 * vectors(samples)) @ TURN + vectors(samples, 3)
        shift = torch.linalg.pinv(torch.tensor(TURN)) @ torch.tensor(SHIFT)
        return bound(term, samples, 1, shift.tolist())


class TestFrozen(TermContract):
    @staticmethod
    def build(samples):
        term, grid, point = bound(FrameDifference(), samples)
        taken = uniform(grid.torus.shape, 1.2, -0.5).double().expand_as(point)
        return Frozen(term.linearise(taken), term.frames, grid), grid, point


class TestSummed(TermContract):
    test_a_sample_is_what_it_is_alone = None  # an ensemble has one flow

    @staticmethod
    def build(samples):
        term, grid, point = bound(FrameDifference(), (0,))
        sums, reached = to_sums(term.linearise(point), True), SimpleNamespace(mean=point, grid=grid)
        return Summed(sums, reached, term.frames, None), grid, point + 0.1


class TestRigidSpots(TermContract):
    """Spots on the left, and dye on the right."""

    slope_error, curvature_error, round_off, step = 1e-3, 0.3, 1e-3, 5e-4  # it is reweighted

    @staticmethod
    def build(samples):
        flow = turbulent_flow((64, 112), 1.5, peak=2, inner=30, generator=seeded())
        pairs = [strew(flow[0], noise=0.005, seed=k).frames for k in samples]
        dye = torch.cat(scalar_pair(flow, slope=1.5, noise=0.002, generator=seeded())[:2])
        for pair in pairs:
            pair[..., 72:] = 120 * dye[:, 0, :, 72:]
        frames = Frames(*torch.stack(pairs, 1)[:, :, None], reference="midpoint", periodic=False)
        optimum = solve(frames, PRESETS["best"])
        assert len(optimum.term.term.summands) == 2
        return optimum.term, optimum.grid, optimum.mean + 0.01


def noisy_flows(samples, size=(24, 32), periodic=False):
    grid = FlowGrid.around(size, periodic, 2)
    return grid, torch.cat([contracts.smooth(each([k], 2, *grid.torus.shape), k) for k in samples])


class Matern(StationaryPrior):
    divergent_share = 0.2

    def precision(self, k2):
        return 3 * (k2 + 0.01) ** 1.7


class TestFractionalBrownian(CallablePriorContract):
    @staticmethod
    def build(samples):
        return FractionalBrownian(hurst=0.7, weight=30.0), *noisy_flows(samples)


class TestBlending(PriorContract):
    @staticmethod
    def build(samples):
        return _Blending(varying=False), *noisy_flows(samples)


class TestStationaryPrior(CallablePriorContract):
    @staticmethod
    def build(samples):
        return Matern(), *noisy_flows(samples)


class TestCallablePrior(CallablePriorContract):
    @staticmethod
    def build(samples):
        return AutogradPrior(nn.FBMPrior(1.0), torch.tensor(3.0)), *noisy_flows(samples)


class TestVaryingFBM(PriorContract):
    has_exact_cost = False

    @staticmethod
    def build(samples):
        grid, flows = noisy_flows(samples, (96, 128))
        flows[..., 30:] *= 0.01
        return FractionalBrownian(), grid, flows

    def test_it_varies(self):
        assert isinstance(self.fitted()[0], VaryingFBM)


class TestLearnedPrior(PriorContract):
    @staticmethod
    def build(samples):
        grid, flows = noisy_flows(samples, (32, 48), periodic=True)
        return load_prior(), grid, flows.float()

    def test_it_has_a_mean_and_no_cost_without_frames(self):
        assert self.fitted()[0].mean.offset.any()
        with pytest.raises(TypeError, match="has a cost only within a solve"):
            LearnedPrior()(randn(1, 2, 32, 32))


class TestComponents(MapContract):
    @staticmethod
    def build(samples):
        return Components(torch.tensor(TURN)), each(samples, 3, *SIZE), 1


class TestPoints(MapContract):
    @staticmethod
    def build(samples):
        term, _, point = bound(vectors(samples), samples)
        return term.points, point, 4


class TestManyPoints(MapContract):
    @staticmethod
    def build(samples):
        term, grid, point = bound(given := vectors(samples), samples)
        places = given.points.flatten(0, 1).T
        return ManyPoints(places, grid.torus, 4, term.points.samples, len(samples)), point, 4


class TestBasis(MapContract):
    @staticmethod
    def build(samples):
        film = turbulent_movie(64, 4, peak=2, generator=seeded())[0][:, None, None]
        pairs = (Frames(*film[k : k + 2], reference="midpoint", periodic=False) for k in range(3))
        basis = Basis(Window.of([solve(frames, PRESETS["accurate"]) for frames in pairs]), True)
        return basis, randn(1, 6, *basis.torus.shape, dtype=torch.float32), 1

    def test_the_pairs_composed_with_it_have_the_sum_of_their_gradients(self):
        (basis, change, _), one = self.built(), torch.ones(1, 1, 1, 1)
        optima, flows = basis.window.optima, basis.window.flows
        model = (_Pairs(optima, flows, one, True) @ basis).linearise(0.01 * change)
        leaf = (0.01 * change).requires_grad_()
        costs = map(
            lambda o, u: Frozen(o.model, o.frames, o.grid)(u[None]), optima, flows + basis(leaf)
        )
        assert relative(model.gradient, torch.autograd.grad(sum(costs), leaf)[0] * 64**2 / 4) < 1e-3

    def test_the_prior_over_time_has_a_resolvent_that_is_its_own_adjoint(self):
        (basis, x, _), y = self.built(), randn(*self.built()[1].shape, seed=1).float()
        window, one = basis.window, torch.ones(1, 1, 1, 1)
        model = (_Pairs(window.optima, window.flows, one, True) @ basis).linearise(0 * x)
        prior = OverTime(Matern(), window.typical, basis.filled()[1], window.optima[0].prior)
        resolvent = prior.fit(model, window.grid, window.typical).resolvent(one)
        assert relative((y * resolvent(x)).sum(), (x * resolvent(y)).sum()) < 1e-3


def _subclasses(kind):
    return {kind}.union(*map(_subclasses, kind.__subclasses__()))


def test_no_part_of_the_library_is_left_out():
    """A new term, prior or map needs a class above, or else must be part of one that has."""
    packages = ("ops", "solvers", "terms", "priors", "flow", "models")
    names = [m.name for m in pkgutil.walk_packages(torchfbm.__path__, "torchfbm.")]
    modules = [import_module(name) for name in names if name.split(".")[1] in packages]
    classes = {x for module in modules for x in vars(module).values() if isinstance(x, type)}
    maps = {kind for kind in classes if hasattr(kind, "adjoint") and hasattr(kind, "gain")}
    parts = {kind for kind in classes if issubclass(kind, Term | Prior)} | maps - {LinearMap}
    built = [kind.built()[0] for kind in _subclasses(contracts.Contract) if hasattr(kind, "build")]
    inner = (part.modules() if isinstance(part, torch.nn.Module) else [part] for part in built)
    tested = {base for each in inner for part in each for base in type(part).__mro__}
    bind_to_those = {FrameDifference, Linear, RigidSpots, Vectors, Walls, FromCallable}
    within_others = {"_Pairs", "OverTime", "_Tabulated", "_Watched"}
    assert {kind.__name__ for kind in parts - tested - bind_to_those} <= within_others
    assert maps == {LinearMap, Components, Points, ManyPoints, Basis}
