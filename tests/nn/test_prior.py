import math

import pytest
import torch

from tests.helpers import randn, relative, seeded, uniform
from torchfbm import nn, sample_fbm
from torchfbm.ops.grids.torus import pixel_grid


def draw(size, hurst, batch=1):
    return sample_fbm(size, hurst, batch, seeded(), dtype=torch.float64)


def wave(k, component, size=(32, 32)):
    flow = torch.zeros(1, 2, *size, dtype=torch.float64)
    flow[0, component] = torch.sin(k * pixel_grid(size, torch.float64, "cpu")[0])
    return flow


@pytest.mark.parametrize("hurst", [0, 1 / 3, 1, 3])
def test_energy_of_a_wave(hurst):
    k = 2 * math.pi * 5 / 32
    expected = pytest.approx(k ** (2 * hurst + 2) / 4)
    assert nn.FBMPrior(hurst, True)(wave(k, 1)).item() == expected
    assert nn.FBMPrior(hurst, True)(wave(k, 0)).item() == expected


@pytest.mark.parametrize(("periodic", "tolerance"), [(True, 1e-6), (False, 0.1)])
def test_divergence_costs_extra_on_request(periodic, tolerance):
    plain, strict = (nn.FBMPrior(1, periodic, divergence_weight=w) for w in (1, 5))
    along, across = wave(math.pi / 4, 0, (16, 128)), wave(math.pi / 4, 1, (16, 128))
    assert (strict(along) / plain(along)).item() == pytest.approx(5, rel=tolerance)
    assert (strict(across) / plain(across)).item() == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("hurst", [0, 1 / 3, 0.99, 1, 1.5, 2.6, 3])
@pytest.mark.parametrize("size", [(192, 192), (48, 48, 48)])
def test_a_crop_has_the_energy_per_pixel_of_the_whole(size, hurst):
    flow = draw(size, hurst)
    whole = nn.FBMPrior(hurst, periodic=True)(flow).item()
    assert whole == pytest.approx((len(size) - 1) / 2, rel=0.03)
    crop = flow[(..., *(slice(5, n // 2 + 6 + i) for i, n in enumerate(size)))]
    assert nn.FBMPrior(hurst)(crop).item() == pytest.approx(whole, rel=0.15)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_mean_flow_is_free(periodic):
    assert nn.FBMPrior(0.5, periodic)(uniform((9, 10), 3, -2)) < 1e-10


def test_likelihood_against_a_dense_gaussian():
    n, hurst, amplitude = 30, 0.7, 1.7
    basis = torch.eye(n, dtype=torch.float64).reshape(n, 1, 5, 6)
    covariance = amplitude**2 * nn.FractionalLaplacian(-hurst - 1, True)(basis).reshape(n, n)
    field = randn(1, 1, 5, 6)
    field -= field.mean()
    # Give the mean a variance of 1, and take its density out again.
    gaussian = torch.distributions.MultivariateNormal(torch.zeros(n), covariance + 1 / n)
    expected = -(gaussian.log_prob(field.flatten()) + math.log(2 * math.pi) / 2) / n
    prior = nn.ScalarFBMPrior(hurst, True, amplitude=amplitude)
    torch.testing.assert_close(prior.negative_log_likelihood(field), expected)


@pytest.mark.parametrize("periodic", [False, True])
def test_hurst_and_amplitude_are_learnt_per_sample(periodic):
    hurst = torch.tensor([0.4, 1.6])
    flow = 0.3 * draw(96, hurst, 2)
    flow = flow if periodic else flow[..., :70, :80]
    prior = nn.FBMPrior(torch.ones(2), periodic, amplitude=torch.ones(2), learn=True).double()
    optimiser = torch.optim.Adam(prior.parameters(), 0.08)
    for _ in range(200):
        optimiser.zero_grad()
        prior(flow).backward()
        optimiser.step()
    assert prior.hurst.tolist() == pytest.approx(hurst.tolist(), abs=0.06)
    assert prior.amplitude.tolist() == pytest.approx([0.3, 0.3], rel=0.06)


@pytest.mark.parametrize("periodic", [False, True])
def test_one_hurst_per_sample(periodic):
    flow, hursts = randn(3, 2, 12, 13), [0.2, 1.5, 2.7]
    each = [nn.FBMPrior(h, periodic)(sample[None]) for h, sample in zip(hursts, flow, strict=True)]
    together = nn.FBMPrior(1, periodic, reduction="none")(flow, torch.tensor(hursts).double())
    torch.testing.assert_close(together, torch.stack(each), rtol=1e-5, atol=0)
    with pytest.raises(ValueError, match=r"one per sample \(3\)"):
        nn.FBMPrior(torch.ones(2), periodic)(flow)


def test_only_the_scale_range_counts():
    banded, whole = nn.FBMPrior(1, True, scales=(4, 8)), nn.FBMPrior(1, True)
    waves = [wave(2 * math.pi * cycles / 32, 1) for cycles in (3, 4, 8, 9)]
    torch.testing.assert_close(banded(sum(waves)), whole(waves[1] + waves[2]))


@pytest.mark.parametrize(
    "options",
    [{"scales": (8, 4)}, {"learn": "weight"}, {"divergence_weight": 0.5}, {"amplitude": 0}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        nn.FBMPrior(1, **options)


@pytest.mark.parametrize("hurst", [1 / 3, 1, 2, 3])
@pytest.mark.parametrize("size", [(9, 10), (7, 8, 9)])
def test_no_pixel_is_free_of_the_prior(size, hurst):
    flow = randn(1, len(size), *size).requires_grad_()
    nn.FBMPrior(hurst)(flow).backward()
    assert flow.grad.all()


def test_fixed_tensors_are_part_of_the_state():
    prior = nn.FBMPrior(torch.tensor([1.0, 2.0]))
    prior.load_state_dict(nn.FBMPrior(torch.tensor([0.5, 0.25])).state_dict())
    assert prior.hurst.tolist() == [0.5, 0.25]


@pytest.mark.slow
def test_a_long_field_keeps_its_digits_in_float32():
    flow = sample_fbm(1024, 1.9, generator=seeded(), dtype=torch.float64)[..., :900, :900].float()
    wide, narrow = (
        torch.autograd.grad(nn.FBMPrior(1.9)(x.requires_grad_()), x)[0]
        for x in (flow.double(), flow)
    )
    assert relative(narrow, wide) < 0.012


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("size", [(20, 26), (9, 10, 12)])
@pytest.mark.parametrize(
    "hurst", [0.4, 1.0, torch.tensor([0.3, 2.2], dtype=torch.float64)], ids=str
)
def test_an_even_map_is_one_amplitude(periodic, size, hurst):
    flow, options = randn(2, len(size), *size), {"divergence_weight": 3.0, "scales": (3, 40)}
    plain = nn.FBMPrior(hurst, periodic, amplitude=1.7, **options)
    mapped = nn.FBMPrior(hurst, periodic, amplitude=flow.new_full(size, 1.7), **options)
    torch.testing.assert_close(mapped(flow), plain(flow))
    torch.testing.assert_close(
        mapped.negative_log_likelihood(flow), plain.negative_log_likelihood(flow)
    )


def test_a_map_divides_the_laplacian_at_each_pixel():
    x = torch.arange(32, dtype=torch.float64).expand(2, 32, 32)
    k, amplitude = 2 * torch.pi * 3 / 32, (0.5 * randn(2, 32, 32)).exp()
    flow = torch.stack([0 * x, torch.sin(k * x)], 1)
    expected = (k**2 * torch.sin(k * x) / amplitude).square().mean((1, 2)) / 2
    prior = nn.FBMPrior(1.0, periodic=True, reduction="none")
    torch.testing.assert_close(prior(flow, amplitude=amplitude), expected)


def test_a_map_spares_roughness_where_it_is_high_and_can_be_learnt():
    rough = randn(1, 2, 32, 48) * (torch.arange(48) >= 32)
    right = torch.where(torch.arange(48) >= 24, 10.0, 1.0).expand(32, 48)
    prior = nn.FBMPrior(1.0)
    assert prior(rough, amplitude=right).item() == pytest.approx(
        prior(rough).item() / 100, rel=0.05
    )
    learnt = nn.FBMPrior(1.0, amplitude=torch.ones(32, 48), learn="amplitude")
    learnt(rough).backward()
    assert learnt.log_amplitude.grad[:, 34:].mean() < 0 < learnt.log_amplitude.grad[:, :24].mean()


@pytest.mark.parametrize(
    ("amplitude", "message"),
    [
        (torch.ones(16, 15), "amplitude must have shape"),
        (torch.eye(16), "above 0, got values from 0 to 1"),
    ],
)
def test_a_bad_map(amplitude, message):
    with pytest.raises(ValueError, match=message):
        nn.FBMPrior(1.0)(randn(1, 2, 16, 16), amplitude=amplitude)
