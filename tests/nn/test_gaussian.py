"""The fBm priors as Gaussians, against the dense matrix of their own cost."""

import math

import pytest
import scipy.linalg
import scipy.stats
import torch

from tests.helpers import randn, relative, seeded
from torchfbm import analysis, nn, sample_fbm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SIZE, CUBE = (7, 9), (4, 4, 5)
MAP = (randn(*SIZE, seed=7) / 2).exp()
RAMP = torch.linspace(1, 2, SIZE[1]).expand(SIZE)
MIXED = {"periodic": (True, False), "spacing": (0.5, 0.2)}
CASES = {
    "torus": (nn.FBMPrior(0.7, True, amplitude=2.0), SIZE),
    "charged torus": (nn.FBMPrior(1.2, True, spacing=(0.5, 0.2), divergence_weight=4), SIZE),
    "band": (nn.FBMPrior(0.7, True, scales=(2.5, 8)), SIZE),
    "mapped torus": (nn.FBMPrior(0.7, True, amplitude=MAP, divergence_weight=2), SIZE),
    "open": (nn.FBMPrior(1.0, amplitude=0.3), SIZE),
    "open, rough, charged": (nn.FBMPrior(0.3, divergence_weight=5), SIZE),
    "open, smooth, mapped": (nn.FBMPrior(2.4, amplitude=MAP), SIZE),
    "channel": (nn.FBMPrior(1.3, **MIXED, divergence_weight=3), SIZE),
    "volume": (nn.FBMPrior(0.6), CUBE),
    "scalar torus": (nn.ScalarFBMPrior(0.4, True, amplitude=0.5), (6, 8)),
    "scalar open": (nn.ScalarFBMPrior(1.6), SIZE),
    "scalar channel, mapped": (nn.ScalarFBMPrior(0.5, **MIXED, amplitude=MAP), SIZE),
}
each_case = pytest.mark.parametrize("name", CASES)


def shape_of(prior, size):
    return (len(size) if isinstance(prior, nn.FBMPrior) else 1, *size)


def units(shape):
    return torch.eye(math.prod(shape), dtype=torch.float64).view(-1, *shape)


def precision(prior, size):
    """The Hessian of the energy summed over the cells, from the gradient at each unit field."""
    fields = units(shape_of(prior, size)).requires_grad_()
    volume = math.prod(prior.spacing or [1]) * math.prod(size)
    return torch.autograd.grad(prior.energy(fields) * len(fields) * volume, fields)[0].flatten(1)


def divergence_free(prior, size):
    """An orthonormal basis. With open borders, central differences judge the inner cells."""
    fields = units(shape_of(prior, size))
    if not isinstance(prior, nn.FBMPrior):
        return fields.flatten(1)
    where = {"periodic": prior.periodic, "spacing": prior.spacing}
    if prior.periodic is True:
        found = analysis.divergence(fields, **where)
    else:
        found = analysis.divergence(fields, **where, derivative="central")
        wraps = prior.periodic[::-1] if prior.periodic else [False] * len(size)
        found = found[(..., *(slice(None) if flag else slice(1, -1) for flag in wraps))]
    return torch.tensor(scipy.linalg.null_space(found.flatten(1).T.numpy(), 1e-9)).T


@each_case
def test_whitening_is_a_root_of_the_precision(name):
    prior, size = CASES[name]
    white = prior.whiten(units(shape_of(prior, size))).flatten(1)
    assert relative(white @ white.T, precision(prior, size)) < 1e-7


@each_case
def test_coloured_noise_has_the_dense_covariance(name):
    prior, size = CASES[name]
    basis, coloured = divergence_free(prior, size), prior.colour(units(shape_of(prior, size)))
    within = basis @ precision(prior, size) @ basis.T
    expected = basis.T @ torch.linalg.pinv(within, rtol=1e-11, hermitian=True) @ basis
    limit = 1e-4 if name == "channel" else 1e-6  # a zigzag across it is the curl of nothing
    assert relative(coloured.flatten(1).T @ coloured.flatten(1), expected) < limit
    assert relative(prior.colour(prior.whiten(coloured[:3])), coloured[:3]) < 1e-6


@each_case
def test_the_proximal_map_is_the_dense_minimum(name):
    prior, size = CASES[name]
    x, weights = randn(3, *shape_of(prior, size)), torch.tensor([0.0, 0.03, 20.0]).double()
    matrix = precision(prior, size) / math.prod(prior.spacing or [1])
    for found, given, weight in zip(prior.prox(x, weights), x, weights, strict=True):
        expected = torch.linalg.solve(torch.eye(len(matrix)) + weight * matrix, given.flatten())
        assert relative(found.flatten(), expected) < 1e-6


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("options", [{"learn": True, "spacing": 0.3}, {"scales": (3, 9)}], ids=str)
def test_the_proximal_map_is_that_of_the_call(periodic, options):
    assert nn.FBMPrior(1.0, periodic, **options).prox(randn(1, 2, 32, 32).float(), 1e3).std() < 1
    prior, x = nn.FBMPrior(1.1, periodic, **options).double(), randn(2, 2, 12, 14)
    u = prior.prox(x, 0.7).detach().requires_grad_()
    slope = torch.autograd.grad(0.7 * prior(u) + (u - x).square().sum(1).mean() / 2, u)[0]
    assert slope.abs().max() < 1e-9


@pytest.mark.parametrize("name", ["torus", "band", "scalar torus"])
def test_log_prob_is_scipy_s(name):
    prior, size = CASES[name]
    coloured = prior.colour(units(shape_of(prior, size))).flatten(1)
    dense = scipy.stats.multivariate_normal(
        cov=(coloured.T @ coloured).numpy(), allow_singular=True
    )
    draws = prior.sample(size, 3, seeded(), dtype=torch.float64)
    assert prior.log_prob(draws).numpy() == pytest.approx(dense.logpdf(draws.flatten(1).numpy()))


@pytest.mark.parametrize("method", ["colour", "whiten", "prox", "log_prob", "sample"])
@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("periodic", [True, False])
def test_gradients_are_the_finite_differences(method, mapped, periodic):
    prior = nn.FBMPrior(1.0, periodic, spacing=0.5, divergence_weight=2)
    inputs = [randn(2, 2, *SIZE), torch.tensor([0.6, 1.4]), MAP if mapped else torch.tensor(0.7)]
    inputs = [x.double().clone().requires_grad_() for x in (*inputs, torch.tensor(0.3))]

    def call(x, hurst, amplitude, weight):
        first = {"prox": (x, weight), "sample": (SIZE, 2, seeded())}.get(method, (x,))
        found = getattr(prior, method)(*first, hurst=hurst, amplitude=amplitude)
        return (found * randn(*found.shape, seed=1)).sum()

    gradients = torch.autograd.grad(call(*inputs), inputs, materialize_grads=True)
    for index, (x, gradient) in enumerate(zip(inputs, gradients, strict=True)):
        step = 1e-4 * randn(x.numel(), seed=2).view_as(x)
        with torch.no_grad():
            up, down = (call(*inputs[:index], x + s, *inputs[index + 1 :]) for s in (step, -step))
        assert float((gradient * step).sum()) == pytest.approx(float(up - down) / 2, rel=1e-4), (
            index
        )


@pytest.mark.parametrize("periodic", [True, False, (True, False)])
def test_samples_are_those_of_sample_fbm(periodic):
    where = {"periodic": periodic, "spacing": (0.5, 0.2)}
    found = nn.FBMPrior(0.7, **where, amplitude=3.0).sample((12, 16), 2, seeded())
    assert relative(found, 3 * sample_fbm((12, 16), 0.7, 2, seeded(), **where)) < 1e-5


@pytest.mark.parametrize("kind", [nn.FBMPrior, nn.ScalarFBMPrior])
@pytest.mark.parametrize(
    "options", [{}, {"periodic": True}, {"scales": (3, 9)}, {"amplitude": RAMP}], ids=list
)
def test_samples_at_unit_variance(kind, options):
    draws = kind(0.5, **{"amplitude": 7.0} | options).sample(
        SIZE, 600, seeded(), unit_variance=True
    )
    assert draws.square().mean().item() == pytest.approx(
        1, rel=0.12 if "amplitude" in options else 0.05
    )


def test_a_sample_costs_half_a_nat_for_each_degree_of_freedom():
    for periodic in (True, False):
        prior = nn.FBMPrior(1.0, periodic, amplitude=0.2)
        assert prior(prior.sample(64, 4, seeded())).item() == pytest.approx(0.5, rel=0.06)


@pytest.mark.parametrize("periodic", [True, False])
def test_types_modes_and_empty_batches(periodic):
    prior, x = nn.FBMPrior(1.0, periodic, learn=True), randn(2, 2, *SIZE).float()
    for method in (prior.colour, prior.whiten, prior.prox):
        expected = method(x)
        with torch.inference_mode():
            torch.testing.assert_close(method(x.clone()), expected)
        with torch.autocast("cpu", torch.bfloat16):
            torch.testing.assert_close(method(x), expected)
        assert method(x.bfloat16()).dtype == torch.bfloat16
        assert method(x[:0]).shape == (0, 2, *SIZE)
        assert not method(0 * x).any()
        gradients = torch.autograd.grad(expected.square().sum(), list(prior.parameters()))
        assert all(0 < abs(gradient) < math.inf for gradient in gradients)


def test_what_they_cannot_do_is_named():
    x = randn(1, 2, 12, 12)
    with pytest.raises(ValueError, match="only a periodic prior can colour"):
        nn.FBMPrior(1.0, scales=(3, 9)).colour(x)
    with pytest.raises(ValueError, match="no wave"):
        nn.FBMPrior(1.0, scales=(100, 200)).sample(16, unit_variance=True)
    with pytest.raises(ValueError, match="2 or more cells"):
        nn.FBMPrior(1.0).whiten(x[..., :1])
    with pytest.raises(ValueError, match="weight must be"):
        nn.FBMPrior(1.0).prox(x, -1.0)
    with pytest.raises(ValueError, match="NaN"):
        nn.FBMPrior(1.0).prox(x * torch.nan)
    with pytest.raises(ValueError, match="flow must have shape"):
        nn.FBMPrior(1.0).colour(x[:, :1])
    with pytest.raises(ValueError, match="at most 2048 cells"):
        nn.ScalarFBMPrior(1.0).whiten(torch.zeros(1, 1, 4, 3000))
