import copy
import itertools
import math

import numpy as np
import pytest
import scipy.interpolate
import torch

from tests.helpers import randn, relative, seeded
from torchfbm import analysis, nn, reconstruct, sample_fbm, terms
from torchfbm.data import turbulent_flow
from torchfbm.data.sensors import at_cells
from torchfbm.flow.vectors import conditional

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def scattered(batch, count, size, seed=0):
    sides = torch.tensor(size[::-1]) - 1
    return sides * torch.rand(batch, count, len(size), generator=seeded(seed), dtype=torch.float64)


def on_nodes(batch, count, size, seed=0):
    order = torch.rand(batch, math.prod(size), generator=seeded(seed)).argsort(1)[:, :count]
    return torch.stack([order % size[1], order // size[1]], 2).double()


def read(flow, points):
    """By scipy's cubic splines."""
    axes = [np.arange(n) for n in flow.shape[2:]]
    each = (
        scipy.interpolate.RegularGridInterpolator(axes, f.movedim(0, -1).numpy(), "cubic")(
            p.flip(1)
        )
        for f, p in zip(flow, points, strict=True)
    )
    return torch.tensor(np.stack(list(each)))


def dense_root(size, hurst, inner, outer, share):
    """The square root of a periodic prior's covariance, one wave at a time. The sides are odd."""
    y, x = (axis.ravel() for axis in np.indices(size))
    root = np.zeros((2, len(x), 2, len(x)))
    for ky, kx in itertools.product(*(2 * np.pi * np.fft.fftfreq(n) for n in size)):
        if k := np.hypot(kx, ky):
            along = np.outer([kx, ky], [kx, ky]) / k**2
            density = (k**2 + (2 * np.pi / outer) ** 2) ** -(hurst + 1) * np.exp(-k * inner)
            matrix = density**0.5 * (np.eye(2) - along + (share / (1 - share)) ** 0.5 * along)
            wave = np.cos(kx * (x[:, None] - x) + ky * (y[:, None] - y)) / len(x)
            root += np.einsum("ij,ab->iajb", matrix, wave)
    return root.reshape(2 * len(x), -1)


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("share", [0.0, 0.3])
def test_it_is_the_conditional_mean_of_a_dense_gaussian(monkeypatch, mapped, share):
    monkeypatch.setattr(conditional, "UNRESOLVED", 1e-12)
    size, count = (9, 11), 25
    points, values, mean = on_nodes(2, count, size), randn(2, count, 2), randn(2, 2, *size, seed=1)
    std = 0.1 + randn(2, count, 2, seed=2).abs()
    sigma = (randn(2, *size, seed=3) / 2).exp() if mapped else torch.tensor([0.5, 2.0])
    spectrum = {"inner_scale": 0.7, "outer_scale": 15.0, "divergent_share": share}
    layer = nn.Reconstruction(size, 0.6, periodic=True, **spectrum)
    found = layer(points, values, mean, std=std, amplitude=sigma)
    root, streams = dense_root(size, 0.6, 0.7, 15.0, share), np.repeat(np.eye(2), 99, 0)
    for b in range(2):
        coloured = root * np.tile(sigma[b].expand(size).flatten().numpy(), 2)
        covariance = coloured @ coloured.T + 1e7 * streams @ streams.T  # the mean flow is free
        cells = (points[b, :, 1] * 11 + points[b, :, 0]).long().numpy()
        rows = (cells[:, None] + 99 * np.arange(2)).ravel()
        system = covariance[np.ix_(rows, rows)] + np.diag(std[b].flatten() ** 2)
        prior = mean[b].flatten().numpy()
        weights = np.linalg.solve(system, values[b].flatten().numpy() - prior[rows])
        np.testing.assert_allclose(
            found[b].flatten(), prior + covariance[:, rows] @ weights, atol=1e-5
        )


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_with_reconstruct_s_prior_it_is_as_accurate(noise):
    truth = turbulent_flow((40, 56), 1.0, inner=12, generator=seeded(1)).double()
    points = scattered(1, 300, (40, 56))
    values = read(truth, points) + noise * randn(1, 300, 2)
    whole = reconstruct(terms.Vectors(points, values), (40, 56))
    layer = nn.Reconstruction((40, 56), whole.hurst, inner_scale=whole.inner_scale)
    errors = [relative(flow, truth) for flow in (layer(points, values), whole.flow)]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize(
    "given", [{}, {"std": 0.3}, {"amplitude": 0.7}], ids=["both", "amplitude", "noise"]
)
def test_what_is_not_given_is_fitted_to_each_sample(given):
    size, scale = (48, 48), torch.tensor([1.0, 1.0 if given else 100.0])[:, None, None]
    truth = 0.7 * sample_fbm(size, 0.8, 2, seeded(), periodic=False, dtype=torch.float64)
    points = on_nodes(2, 700, size)
    values = at_cells(truth, points) + 0.3 * randn(2, 700, 2)
    right = nn.Reconstruction(size, 0.8, 0.3, amplitude=0.7)(points, values)
    wrong = nn.Reconstruction(size, 0.8, 0.3, amplitude=1.4)(points, values)
    found = nn.Reconstruction(size, 0.8, **given)(points, scale * values) / scale[..., None]
    assert relative(found, right) < 0.25 * relative(wrong, right)


SMALL = (7, 8)
GIVEN = {"hurst": 0.9, "inner_scale": 0.5, "outer_scale": 9.0, "divergent_share": 0.2}


@pytest.mark.parametrize("periodic", [False, (True, False)])
@pytest.mark.parametrize(
    "fitted", [(), ("amplitude",), ("std",), ("amplitude", "std")], ids=lambda x: "+".join(x)
)
def test_gradients_are_the_finite_differences(fitted, periodic):
    points = scattered(2, 20, SMALL)
    inputs = {name: torch.tensor(value).double() for name, value in GIVEN.items()} | {
        "values": points.flip(2).sin() + 0.2 * randn(2, 20, 2),
        "mean": 0.1 * randn(2, 2, *SMALL, seed=1),
        "amplitude": (randn(2, 1, *SMALL, seed=2) / 3).exp(),
        "std": 0.2 + randn(2, 20, seed=3).abs() / 10,
    }
    inputs = {name: x.requires_grad_() for name, x in inputs.items() if name not in fitted}

    def loss(values, mean, **prior):
        flow = nn.Reconstruction(SMALL, periodic=periodic, **prior)(points, values, mean)
        return (flow * randn(*flow.shape, seed=4)).sum()

    gradients = torch.autograd.grad(loss(**inputs), list(inputs.values()))
    for (name, x), gradient in zip(inputs.items(), gradients, strict=True):
        step = 1e-4 * randn(x.numel(), seed=5).reshape(x.shape)
        with torch.no_grad():
            change = loss(**inputs | {name: x + step}) - loss(**inputs | {name: x - step})
        assert float((gradient * step).sum()) == pytest.approx(float(change) / 2, rel=2e-3), name


def test_samples_are_independent_and_may_be_padded():
    points, values = scattered(4, 30, (12, 14)), randn(4, 30, 2)
    values[1, 18:] = points[1, 18:] = values[2] = values[3, 1:] = values[0, 3, 1] = torch.nan
    mean, hurst = randn(4, 2, 12, 14, seed=1).requires_grad_(), torch.tensor([0.5, 1.5, 1, 2])
    for own in (None, hurst):
        layer = nn.Reconstruction((12, 14), std=0.1)
        flows = layer(points, values, mean, hurst=own)
        for b, n in enumerate((30, 18, 0, 1)):
            alone = layer(
                points[None, b, :n],
                values[None, b, :n],
                mean[b],
                hurst=own if own is None else own[b],
            )
            torch.testing.assert_close(flows[b], alone[0], atol=1e-5, rtol=0)
        assert torch.equal(flows[2], mean[2])
        assert torch.autograd.grad(flows.sum(), mean)[0].isfinite().all()


@pytest.mark.parametrize("std", [None, 0.0, 1e-3])
def test_a_right_guess_stays_and_a_linear_flow_is_free(std):
    size, layer = (20, 24), nn.Reconstruction((20, 24), std=std)
    guess, points = randn(1, 2, *size).requires_grad_(), on_nodes(1, 40, size)
    y, x = torch.tensor(np.indices(size)).double()
    for added in (
        0 * guess.detach(),
        torch.stack([3 + 0.1 * x - 0.3 * y, 0.2 * x - 0.1 * y])[None],
    ):
        flow = layer(points, at_cells(guess.detach() + added, points), guess)
        torch.testing.assert_close(flow, guess + added)
        assert torch.autograd.grad(flow.square().sum(), guess)[0].isfinite().all()


def test_exact_values_are_met_by_a_flow_without_divergence():
    truth = turbulent_flow((40, 40), inner=16, generator=seeded()).double()
    points = on_nodes(1, 160, (40, 40))
    for amplitude in (None, (torch.arange(40) / 20).exp().expand(40, 40)):
        flow = nn.Reconstruction((40, 40), std=0.0)(
            points, at_cells(truth, points), amplitude=amplitude
        )
        assert relative(at_cells(flow, points), at_cells(truth, points)) < 2e-3
        assert analysis.divergence(flow).std() < 0.03 * analysis.vorticity(flow).std()


def test_an_amplitude_map_helps_where_it_is_right():
    amplitude = torch.where(torch.arange(48) < 16, 1.0, 0.05).expand(48, 48).double()
    prior = nn.FBMPrior(0.5, True, amplitude=amplitude)
    truth, points = (
        prior.sample((48, 48), 4, seeded(), dtype=torch.float64),
        on_nodes(4, 500, (48, 48)),
    )
    values = at_cells(truth, points) + 0.3 * randn(4, 500, 2)
    layer = nn.Reconstruction((48, 48), 0.5, 0.3, periodic=True)
    even, mapped = (layer(points, values, amplitude=a)[..., 20:44] for a in (None, amplitude))
    assert relative(mapped, truth[..., 20:44]) < 0.6 * relative(even, truth[..., 20:44])


def test_units_do_not_matter():
    points, values = scattered(2, 40, (12, 16)), randn(2, 40, 2)
    plain = nn.Reconstruction((12, 16), 0.7, 0.2, amplitude=0.5, inner_scale=1.0, outer_scale=20.0)
    lengths = {"spacing": 1e-3, "origin": (5, -2), "inner_scale": 1e-3, "outer_scale": 0.02}
    scaled = nn.Reconstruction((12, 16), 0.7, 2e3, amplitude=0.5e4 * 1e3**0.7, **lengths)
    found = scaled(1e-3 * points + torch.tensor([5, -2]), 1e4 * values)
    assert relative(found / 1e4, plain(points, values)) < 1e-6


@pytest.mark.parametrize(("size", "components"), [((20, 20), 1), ((20, 20), 3), ((10, 12, 11), 3)])
def test_scalars_slices_and_volumes(size, components):
    x, y, *_ = torch.tensor(np.indices(size)).double().flip(0) / 4
    truth = torch.stack([y.sin(), x.cos(), (x + y).sin()][:components])[None]
    points = scattered(1, 250, size)
    flow = nn.Reconstruction(size, 2.0)(
        points[0].float().numpy(), read(truth, points).float().numpy()
    )
    assert flow.dtype == torch.float32
    assert relative(flow, truth) < 0.04


def test_its_parameters_are_learnt_and_saved():
    truth = sample_fbm((24, 24), 2.0, 4, seeded(), periodic=False)
    points = on_nodes(4, 150, (24, 24))
    layer = nn.Reconstruction((24, 24), 0.3, 3.0, amplitude=1.0, learn=("hurst", "std"))
    fresh, optimiser, errors = copy.deepcopy(layer), torch.optim.Adam(layer.parameters(), 0.3), []
    for _ in range(12):
        optimiser.zero_grad()
        errors.append((layer(points, at_cells(truth, points)) - truth).norm())
        errors[-1].log().backward()
        optimiser.step()
    assert errors[-1] < 0.3 * errors[0]
    assert layer.hurst > 1.2
    fresh.load_state_dict(layer.state_dict())
    assert (fresh.hurst, fresh.std, fresh.amplitude) == (layer.hurst, layer.std, 1.0)
    with pytest.raises(AttributeError, match="std is learnt"):
        layer.std = 5.0
    layer.zero_grad()
    layer(points, points * torch.nan).sum().backward()
    assert layer.free_std.grad == layer.free_hurst.grad == 0


def test_autocast_and_inference_mode_change_nothing():
    layer, points = nn.Reconstruction((10, 10)), scattered(2, 20, (10, 10)).float()
    values = points.flip(2).sin()
    with torch.inference_mode():
        expected = layer(points, values)
    with torch.autocast("cpu", torch.bfloat16):
        found = layer(points, values.requires_grad_())
        found.sum().backward()
    torch.testing.assert_close(found, expected)
    assert values.grad.isfinite().all()


POINTS, VALUES = scattered(2, 9, SMALL), randn(2, 9, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": POINTS + 20}, "outside the grid"),
        ({"points": POINTS * torch.nan}, "NaN or infinite"),
        ({"points": POINTS[:, :5]}, "points must have the shape"),
        ({"points": POINTS[..., :1]}, "one column for each axis"),
        ({"points": POINTS.clone().requires_grad_()}, "no gradient reaches the points"),
        ({"values": VALUES[0]}, "points must have the shape"),
        ({"values": VALUES / 0}, "infinite entries"),
        ({"values": VALUES.repeat(1, 1, 2)}, "1 component"),
        ({"mean": randn(2, 2, 8, 7)}, "mean must have the shape"),
        ({"mean": randn(2, 2, 7, 8) * torch.nan}, "mean has"),
        ({"std": -1.0}, "std must be finite"),
        ({"std": torch.ones(2)}, "std must be one number"),
        ({"amplitude": torch.ones(8, 7)}, "amplitude must have shape"),
        ({"amplitude": 0.0}, "amplitude must be"),
        ({"hurst": torch.ones(3)}, "one per sample"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        nn.Reconstruction(SMALL)(**{"points": POINTS, "values": VALUES} | arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hurst": None}, "does not fit hurst"),
        ({"hurst": 4}, "between 0 and 3"),
        ({"inner_scale": -1.0}, "inner_scale must"),
        ({"outer_scale": 0.0}, "outer_scale must"),
        ({"learn": "std"}, "to learn std"),
        ({"learn": "inner_scale"}, "to learn inner_scale"),
        ({"learn": "weight"}, "learn must be one of"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        nn.Reconstruction(SMALL, **options)


def test_too_large_a_grid_is_refused_at_once():
    with pytest.raises(Exception, match="GB of memory"):
        nn.Reconstruction((200_000, 200_000))(POINTS, VALUES)
