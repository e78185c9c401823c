"""The parts of kriging, against a Matérn flow whose covariance is known in closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import randn, relative, seeded
from torchfbm.ops.grids.cells import Cells, Nodes
from torchfbm.ops.grids.torus import Torus
from torchfbm.ops.interpolation.points import ManyPoints, Points
from torchfbm.ops.spectral.open_covariance import OpenCovariance
from torchfbm.solvers.kriging.blocks import SiteBlocks, in_chunks
from torchfbm.solvers.kriging.dual import Kriging
from torchfbm.solvers.kriging.likelihood import Likelihood, Slopes
from torchfbm.solvers.kriging.neighbours import coarse_to_fine
from torchfbm.solvers.kriging.observer import Observer
from torchfbm.solvers.kriging.readings import Readings, Table
from torchfbm.solvers.kriging.scoring import Unknown, maximise
from torchfbm.solvers.kriging.trends import Trends
from torchfbm.terms.measurements import Measurements

KAPPA, RATIO = 0.3, 0.2


def densities(ndim, ratio=RATIO):
    """Those of the gradients of potentials with a Matérn covariance of order 7/2."""
    scale = (4 * math.pi) ** (ndim / 2) * math.gamma(3.5 + ndim / 2) / math.gamma(3.5) * KAPPA**7

    def of(k):
        across = scale * k**2 * (k**2 + KAPPA**2) ** -(3.5 + ndim / 2)
        return torch.stack([across, ratio * across, across])

    return of


def covariance(a, b):
    """The flow's, between the points a and b, from the Hessian of the potentials' covariance."""
    ndim, lines = a.shape[1], a[:, None] - b
    z = KAPPA * lines.norm(dim=2)[..., None, None]
    identity, outer = torch.eye(ndim), lines[..., None] * lines[..., None, :]
    along = (
        KAPPA**2 * (-z).exp() / 15 * ((3 + 3 * z + z**2) * identity - KAPPA**2 * (1 + z) * outer)
    )
    across = along.diagonal(dim1=2, dim2=3).sum(2)[..., None, None] * identity - along
    return (across + RATIO * along).transpose(1, 2).flatten(2).flatten(0, 1)


def table_of(ndim, count=40, side=16, noise=1e-4):
    places = torch.rand(count, ndim, generator=seeded(), dtype=torch.float64) * (side - 1)
    dense = covariance(places, places) + noise * torch.eye(count * ndim)
    values = (torch.linalg.cholesky(dense) @ randn(count * ndim)).view(count, ndim)
    part = Readings(
        values=values,
        variance=torch.full_like(values, noise),
        places=places,
        directions=torch.eye(ndim).double().expand(count, -1, -1),
    )
    return Table([part], Nodes((side,) * ndim, (1.0,) * ndim, (False,) * ndim), ndim), dense


def kriging_of(table):
    ndim = table.components
    cells, spectrum = Cells(table.nodes, (1,) * ndim, 1.0), densities(ndim)
    prior = OpenCovariance(spectrum, cells, ndim, table.values)
    return Kriging(Observer(table, cells, spectrum), spectrum, prior, Trends(table))


def dense_posterior(table, dense):
    """The mean and variance at the nodes, for trends with a very wide prior."""
    ndim = table.components
    nodes = (
        torch.cartesian_prod(*[torch.arange(0.0, n, 3) for n in table.nodes.size]).flip(1).double()
    )

    def trends(a, b):
        identity, products = torch.eye(ndim).double(), torch.einsum("ai,bj->aibj", a, b)
        linear = torch.kron(1 + a @ b.T, identity) - products.flatten(2).flatten(0, 1) / ndim
        return 1e3 * linear

    gain = covariance(nodes, table.places) + trends(nodes, table.places)
    weights = torch.linalg.solve(dense + trends(table.places, table.places), gain.T).T
    variance = (covariance(nodes, nodes) + trends(nodes, nodes) - weights @ gain.T).diagonal()
    return (weights @ table.values.flatten()).view(-1, ndim).T, variance.view(-1, ndim).T


def every_third(fields):
    return fields[:, :, *[slice(None, None, 3)] * (fields.ndim - 2)].flatten(2)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_rings_sum_to_the_closed_form(ndim):
    table, _ = table_of(ndim)
    found = SiteBlocks(table, np.arange(40)[None], 40).covariance(densities(ndim))[0]
    assert relative(found, covariance(table.places, table.places)) < 3e-3


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_flow_is_that_of_a_dense_gaussian_process(ndim):
    table, dense = table_of(ndim)
    kriging, (mean, variance) = kriging_of(table), dense_posterior(table, dense)
    flow, left = kriging.condition(table.values.view(1, -1), 1e-3)
    found = every_third(flow[kriging.observer.cells.on_nodes])[0]
    assert left < 1
    assert (found - mean).square().mean() < 0.02 * variance.mean()


def test_windows_share_noise_as_far_as_they_overlap():
    window, count = 8.0, 40
    plain, _ = table_of(2, count)
    windows = replace(plain.parts[0], window=window)
    table = Table([windows, plain.parts[0]], plain.nodes, 2)
    overlaps = (1 - (plain.places[:, None] - plain.places).abs() / window).clamp_min(0).prod(2)
    expected = torch.block_diag(torch.kron(overlaps, torch.eye(2)), 1e-4 * torch.eye(2 * count))

    def noise_alone(k):
        return torch.stack([0 * k] * 3 + [0 * k + window**2])

    rings = SiteBlocks(table, np.arange(2 * count)[None], 2 * count).covariance(noise_alone)[0]
    observer = Observer(table, Cells(table.nodes, (2, 2), 1 + window / 2), noise_alone)
    assert relative(rings, expected) < 0.1  # they take the window for round
    assert relative(observer.noise(torch.eye(4 * count).double()), expected) < 0.02
    assert not rings[2 * count :].any()


def test_the_errors_have_the_variance_of_a_dense_gaussian_process():
    table, dense = table_of(2)
    kriging = kriging_of(table)
    errors = every_third(torch.cat(list(kriging.errors(kriging.covariance, 200, seeded()))))
    ratio = errors.square().mean(0) / dense_posterior(table, dense)[1]
    assert abs(ratio.mean() - 1) < 0.1
    assert 0.6 < ratio.min() < ratio.max() < 1.5


def test_the_measurements_gradient_and_curvature_are_autograds():
    term = Measurements(kriging_of(table_of(2)[0]).observer)
    point, step = (randn(1, *term.observer.shape, seed=seed) for seed in (1, 2))
    model, cells = term.linearise(point), point[0, 0].numel()
    _, bent = torch.autograd.functional.hvp(term, point, step)
    assert relative(model.gradient, cells * torch.func.grad(term)(point)) < 1e-10
    assert relative(model.excess(step), cells * bent) < 1e-10


@pytest.mark.parametrize("run", [1, 900, 2**18], ids=["a point", "seven points", "all points"])
def test_many_points_read_and_spread_as_points_do(run, monkeypatch):
    monkeypatch.setattr("torchfbm.ops.interpolation.points.RUN", run)
    places, torus = 9 * randn(3, 30), Torus((6.0, 8.0, 10.0), (6, 4, 5))
    field, values = randn(1, 2, 6, 4, 5), randn(2, 30)
    many, few = ManyPoints(places, torus, 4), Points(places, torus, 4)
    torch.testing.assert_close(many(field), few(field))
    torch.testing.assert_close(many.adjoint(values), few.adjoint(values))


def likelihood_of(table, amplitude, noise, neighbours):
    levels = coarse_to_fine(table.places.numpy(), table.nodes, 8, neighbours)
    groups = list(in_chunks(table, np.vstack(levels), 8))
    columns = torch.cat([table.values.view(-1, 1), Trends(table).rows], 1)
    unit, variance = densities(2), torch.full_like(table.values, noise)
    return Likelihood(groups, columns, table.known, lambda k: amplitude * unit(k), variance)


def test_with_all_neighbours_the_likelihood_is_the_restricted_one():
    table, _ = table_of(2)
    dense = 2 * covariance(table.places, table.places) + 1e-3 * torch.eye(80)
    trends, values = Trends(table).rows, table.values.flatten()
    normal = trends.T @ torch.linalg.solve(dense, trends)
    rest = values - trends @ torch.linalg.solve(
        normal, trends.T @ torch.linalg.solve(dense, values)
    )
    cost = (dense.logdet() + normal.logdet() + rest @ torch.linalg.solve(dense, rest)) / 2
    assert likelihood_of(table, 2, 1e-3, 80).cost == pytest.approx(cost.item(), abs=0.1)


def test_the_score_is_the_slope_of_the_cost():
    table, _ = table_of(2)
    slopes = Slopes([densities(2)], [torch.ones_like(table.values)])
    gradient, _ = likelihood_of(table, 2, 1e-3, 12).score(slopes)
    for found, (da, dn) in zip(gradient, [(1e-4, 0), (0, 1e-7)], strict=True):
        low, high = (likelihood_of(table, 2 + s * da, 1e-3 + s * dn, 12).cost for s in (-1, 1))
        assert found.item() == pytest.approx((high - low) / (2 * (da + dn)), rel=1e-3)


@pytest.mark.parametrize(("upper", "expected"), [(5.0, 0.0), (-1.0, -1.0)])
def test_scoring_finds_the_amplitude_or_stops_at_a_bound(upper, expected):
    table, _ = table_of(2, count=300, side=48)
    unit = densities(2)
    optimum = maximise(
        [Unknown("amplitude", -4.0, -8.0, upper)],
        np.array([-4.0]),
        lambda x: likelihood_of(table, math.exp(x[0]), 1e-4, 24),
        lambda x: Slopes([lambda k: math.exp(x[0]) * unit(k)], []),
        20,
    )
    assert optimum.converged
    assert optimum.values[0] == pytest.approx(expected, abs=0.2)
