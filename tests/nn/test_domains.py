"""`spacing`, and `periodic` per axis, against closed forms."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchfbm
from tests.helpers import randn, relative, seeded
from torchfbm import analysis, fit_hurst, inverse, nn, sample_fbm, sample_scalar_fbm

CHANNEL = (True, False)
BOX = (6.0, 2.0)  # along x and y


def cells(*size):
    """The spacing, and x and y at the centres, of this many cells in `BOX`."""
    spacing = tuple(length / n for length, n in zip(BOX, size[::-1], strict=True))
    axes = [(torch.arange(n).double() + 0.5) * h for n, h in zip(size, spacing[::-1], strict=True)]
    y, x = torch.meshgrid(*axes, indexing="ij")
    return spacing, x[None, None], y[None, None]


KX, KY = 2 * 2 * math.pi / BOX[0], 3 * math.pi / BOX[1]  # a Fourier mode, and a cosine mode
K2 = KX**2 + KY**2


@pytest.mark.parametrize("size", [(10, 15), (6, 600)])
def test_a_channel_s_waves_are_eigenfunctions(size):
    spacing, x, y = cells(*size)
    wave, box = (KX * x + 0.3).sin() * (KY * y).cos(), {"periodic": CHANNEL, "spacing": spacing}
    for layer, factor in [
        (nn.FractionalLaplacian(0.7, **box), K2**0.7),
        (nn.RieszPotential(1.5, **box), K2**-0.75),
        (nn.BesselPotential(3, **box, length=0.2), (1 + 0.04 * K2) ** -1.5),
    ]:
        torch.testing.assert_close(layer(wave), factor * wave)
    slopes = [
        KX * (KX * x + 0.3).cos() * (KY * y).cos(),
        -KY * (KX * x + 0.3).sin() * (KY * y).sin(),
    ]
    torch.testing.assert_close(nn.RieszTransform(**box)(wave), -torch.cat(slopes, 1) / K2**0.5)
    energy = nn.RieszBesselPrior(0.5, 1, **box, length=0.2)(wave)
    assert energy == pytest.approx(K2**0.5 * (1 + 0.04 * K2) / 8)


def test_the_order_of_axes_in_3d():
    field, options = randn(1, 1, 5, 6, 7), {"periodic": (True, False, False), "spacing": (1, 2, 3)}
    turned = {name: value[::-1] for name, value in options.items()}
    for make in (
        lambda **o: nn.FractionalLaplacian(0.6, **o),
        lambda **o: nn.ScalarFBMPrior(0.7, **o),
    ):
        found = make(**turned)(field.transpose(2, 4))
        torch.testing.assert_close(
            found.transpose(2, 4) if found.ndim else found, make(**options)(field)
        )
    wave = torch.arange(7).double().mul(2 * math.pi / 7).sin().expand(1, 1, 5, 6, 7)
    torch.testing.assert_close(
        nn.FractionalLaplacian(1, **options)(wave), (2 * math.pi / 7) ** 2 * wave
    )


@pytest.mark.parametrize("periodic", [False, CHANNEL, True])
@pytest.mark.parametrize("hurst", [0.0, 1 / 3, 1.0, 1.6])
def test_the_prior_converges_as_the_grid_is_refined(periodic, hurst):
    values, ky = [], 4 * math.pi / BOX[1]
    for size in [(32, 48), (128, 96), (256, 384)]:
        spacing, x, y = cells(*size)
        flow = torch.cat([(KX * x).sin() * (ky * y).cos(), (KX * x).cos() * (ky * y + 1).cos()], 1)
        priors = (
            nn.FBMPrior(hurst, periodic, spacing=spacing, divergence_weight=w) for w in (1, 5)
        )
        values.append(torch.stack([prior(flow) for prior in priors]))
    coarse, middle, fine = values
    assert relative(middle, fine) < min(0.02, relative(coarse, fine) + 1e-9)
    assert relative(coarse, fine) < 0.1
    if periodic is True or hurst % 1 == 0:  # else the operator is not local, and borders count
        assert fine[0] == pytest.approx((KX**2 + ky**2) ** (hurst + 1) / 4, rel=0.005)


def test_a_channel_s_prior_ties_the_ends_of_the_periodic_axis_alone():
    _, x, y = cells(16, 24)
    prior = nn.ScalarFBMPrior(1.0, CHANNEL)
    assert prior(y) < 1e-20 < 1e-3 < prior(x)
    field = randn(1, 1, 16, 24)
    torch.testing.assert_close(prior(field.roll(5, -1)), prior(field))
    torch.testing.assert_close(prior(field, amplitude=torch.full((16, 24), 2.0)), prior(field) / 4)


def test_small_cells_do_not_overflow_float32():
    flow = 1e-12 * randn(1, 3, 8, 8, 8)
    prior = nn.FBMPrior(2.5, spacing=(1e-5, 2e-5, 1e-5))
    assert prior(flow.float()) == pytest.approx(prior(flow).item(), rel=1e-4)


@pytest.mark.parametrize("size", [(64, 96), (192, 128)])
@pytest.mark.parametrize("periodic", [True, CHANNEL])
def test_a_sample_has_its_hurst_and_amplitude_on_any_grid(size, periodic):
    box = {"periodic": periodic, "spacing": cells(*size)[0]}
    flows = sample_fbm(size, 0.7, 6, seeded(), **box)
    assert fit_hurst(flows, **box).mean() == pytest.approx(0.7, abs=0.06)
    k, spectra = analysis.radial_spectrum(flows, **box)
    assert k[-1] <= math.pi / max(box["spacing"]) * (1 + 1e-6)
    assert (spectra * k**2.4)[:, 5:].mean() == pytest.approx(1 / (2 * math.pi), rel=0.08)
    prior = nn.FBMPrior(0.7, **box, scales=(0.15, 1))
    costs = [prior.negative_log_likelihood(flows, amplitude=a) for a in (0.85, 1.0, 1.15)]
    assert costs[1] < min(costs[0], costs[2])


def test_samples_are_divergence_free_and_wrap_round_where_asked():
    flow = sample_fbm((20, 30), 1.0, generator=seeded(), spacing=(3, 1), dtype=torch.float64)
    assert analysis.divergence(flow, True, spacing=(3, 1)).abs().max() < 1e-10
    assert analysis.divergence(flow, True).abs().max() > 0.1
    field = sample_scalar_fbm((32, 32), 1.0, 50, seeded(), periodic=CHANNEL)
    across_x, across_y = (
        (field[..., 0] - field[..., -1]).std(),
        (field[..., 0, :] - field[..., -1, :]).std(),
    )
    assert across_x < 1.2 * field.diff().std() < across_y / 5


def test_a_riesz_bessel_sample_has_one_variance_on_any_grid():
    expected = 1 / (4 * math.pi * 0.1**2 * 2)  # ∫ (1 + length² k²)^-3 d²k / 4π²
    for size in [(48, 96), (96, 288)]:
        prior = nn.RieszBesselPrior(0, 3, True, spacing=cells(*size)[0], length=0.1)
        fields = prior.sample(size, 20, seeded())
        assert fields.square().mean() == pytest.approx(expected, rel=0.07)
        assert prior.whiten(fields).std() == pytest.approx(1, rel=0.02)


def test_wavelet_layers_share_the_spacing():
    spacing, d = (0.5, 0.2), randn(1, 1, 16, 32)
    smooth = nn.BesselPotential(12, True, length=2)(d)
    d, synthesis = nn.WaveletTransform()(smooth), nn.DivergenceFreeWaveletSynthesis(spacing=spacing)
    head = nn.WaveletHead(torch.nn.Identity(), True, spacing=spacing)
    for flow in (
        synthesis(d),
        head(randn(1, 2, 16, 32)),
        nn.FractionalWaveletSynthesis(1, spacing=spacing)(randn(1, 2, 16, 32)),
    ):
        assert analysis.divergence(flow, True, spacing=spacing).abs().max() < 1e-10
    expected = nn.FBMPrior(1.0, True, spacing=spacing)(synthesis(d)).item()
    for operator in ("fourier", "split", "connection"):
        found = nn.WaveletFBMPrior(1.0, spacing=spacing, operator=operator)(d)
        assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("periodic", [False, CHANNEL])
def test_derivatives_and_increments_of_a_smooth_flow(periodic):
    spacing, x, y = cells(64, 240)
    flow, box = torch.cat([y * (KX * x).sin(), y**2 + (KX * x).sin()], 1), (periodic,)
    divergence = KX * y * (KX * x).cos() + 2 * y
    assert relative(analysis.divergence(flow, *box, spacing=spacing), divergence) < 0.003
    vorticity = KX * (KX * x).cos() - (KX * x).sin()
    assert relative(analysis.vorticity(flow, *box, spacing=spacing), vorticity) < 0.003
    lags, shear = torch.tensor([0.04, 0.3]).double(), torch.cat([3 * y, 2 * y], 1)
    along, across = analysis.structure_function(shear, lags.tolist(), *box, spacing=spacing)
    torch.testing.assert_close(
        torch.cat([along, across]), torch.stack([2 * lags**2, 4.5 * lags**2])
    )


def test_a_direction_is_one_in_space_not_in_cells():
    spacing, x, y = cells(64, 64)
    found = torchfbm.unidirectionality(
        (4 * math.pi * (x + y)).sin(), periodic=CHANNEL, spacing=spacing
    )
    assert found.direction == pytest.approx(math.pi / 4, abs=0.02)


def test_a_warp_wraps_round_along_the_periodic_axis_alone():
    image, flow = (
        randn(1, 1, 6, 8),
        torch.tensor([3.0, 2.0]).double().view(1, 2, 1, 1).repeat(1, 1, 6, 8),
    )
    expected = image.roll(-3, -1)[..., [2, 3, 4, 5, 5, 5], :]
    torch.testing.assert_close(nn.Warp(periodic=CHANNEL)(image, flow), expected)
    other = randn(1, 1, 6, 8, seed=1)
    cost = (expected - other)[..., :4, :].square().mean() / 2
    torch.testing.assert_close(nn.DFDLoss(periodic=CHANNEL)(other, image, flow), cost)


FLOW = randn(1, 2, 32, 32).float()
PER_AXIS = {
    "LerayProjector": lambda p: nn.LerayProjector(p)(FLOW),
    "FractionalLaplacian": lambda p: nn.FractionalLaplacian(1, p)(FLOW),
    "RieszPotential": lambda p: nn.RieszPotential(1, p)(FLOW),
    "BesselPotential": lambda p: nn.BesselPotential(1, p)(FLOW),
    "MonogenicSignal": lambda p: nn.MonogenicSignal(p)(FLOW),
    "FBMPrior": lambda p: nn.FBMPrior(1, p)(FLOW),
    "RieszBesselPrior": lambda p: nn.RieszBesselPrior(1, 1, p)(FLOW),
    "UnsupervisedFlowLoss": lambda p: nn.UnsupervisedFlowLoss(periodic=p)(FLOW, -FLOW, FLOW),
    "LerayHead": lambda p: nn.LerayHead(torch.nn.Identity(), p)(FLOW),
    "WaveletHead": lambda p: nn.WaveletHead(torch.nn.Identity(), p)(FLOW),
    "sample_fbm": lambda p: sample_fbm(8, 1, 1, seeded(), periodic=p),
    "fit_hurst": lambda p: fit_hurst(sample_fbm(32, 1, 1, seeded()), p),
    "sae": lambda p: analysis.sae(FLOW.cumsum(2), FLOW, p),
    "structure_function": lambda p: analysis.structure_function(FLOW, [2], p)[0],
    "unidirectionality": lambda p: torchfbm.unidirectionality(FLOW, periodic=p, window=5).measure,
}
ALL_OR_NONE = {
    "estimate": lambda p: torchfbm.estimate(FLOW[0, 0], FLOW[0, 0].roll(1, 1), periodic=p).flow,
    "MAPFlow": lambda p: nn.MAPFlow(periodic=p, preset="fast")(FLOW, FLOW.roll(1, 3)),
    "restore": lambda p: torchfbm.restore(FLOW[0, 0].cumsum(0), periodic=p).field,
}


@pytest.mark.parametrize("name", PER_AXIS | ALL_OR_NONE)
def test_a_tuple_of_flags_is_honoured_or_refused(name):
    call = (PER_AXIS | ALL_OR_NONE)[name]
    opened, closed = call(False), call(True)
    assert torch.equal(call((False, False)), opened)
    assert torch.equal(call([True, np.True_]), closed)
    if name in ALL_OR_NONE:
        with pytest.raises(ValueError, match="periodic along every axis or none"):
            call(CHANNEL)
    else:
        assert not any(torch.equal(call(CHANNEL), x) for x in (opened, closed, call(CHANNEL[::-1])))


def test_wavelet_bases_refuse_a_channel():
    with pytest.raises(ValueError, match="periodic along every axis or none"):
        inverse.DualWaveletBases(nn.RieszBesselPrior(1, 0, CHANNEL))


@pytest.mark.parametrize(
    "spacing", [np.array([0.5, 2]), torch.tensor([0.5, 2]), [np.float32(0.5), 2]]
)
def test_spacing_may_be_any_sequence(spacing):
    expected = nn.FractionalLaplacian(1, spacing=(0.5, 2.0))(FLOW)
    assert torch.equal(nn.FractionalLaplacian(1, spacing=spacing)(FLOW), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"spacing": bad}, "spacing must be") for bad in (0, (1, -1), math.nan, "1", (1,), True)),
        *(({"periodic": bad}, "periodic must be") for bad in ("false", ("x", "y"), (), (0, 2))),
        ({"spacing": (1, 2, 3)}, "spacing has 3 entries"),
        ({"periodic": (True,) * 3}, "periodic has 3 entries"),
        ({"spacing": torch.ones(2, requires_grad=True)}, "takes no gradient"),
    ],
)
def test_bad_domains_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        nn.FractionalLaplacian(1, **options)(FLOW)


def test_layers_that_the_release_pickled_lack_the_new_options():
    layers = [
        nn.LerayHead(torch.nn.Identity()),
        nn.WaveletHead(torch.nn.Identity()),
        nn.FBMPrior(1),
    ]
    model = torch.nn.Sequential(*layers)
    expected = model(FLOW)
    for module in model.modules():
        for name in ("spacing", "boundary", "derivative", "key", "size", "scaled"):
            vars(module).pop(name, None)
    assert pickle.loads(pickle.dumps(model))(FLOW) == expected


def test_a_prior_learns_in_small_units_and_carries_over_to_another_grid():
    flows = 0.5 * sample_fbm((48, 64), 0.7, 4, seeded(), spacing=(0.02, 0.01))
    prior, finer = (nn.FBMPrior(1.0, True, spacing=(2 * h, h), learn=True) for h in (0.01, 0.002))
    assert prior.amplitude.item() == pytest.approx(1)
    optimiser = torch.optim.Adam(prior.parameters(), lr=0.05)
    for _ in range(200):
        optimiser.zero_grad()
        prior(flows).backward()
        optimiser.step()
    finer.load_state_dict(prior.state_dict())
    assert [finer.hurst.item(), finer.amplitude.item()] == pytest.approx([0.7, 0.5], rel=0.15)


def test_increments_of_a_parallel_flow_have_finite_gradients():
    spacing, _, y = cells(16, 24)
    flow = torch.cat([y, 0 * y], 1).requires_grad_()
    sum(analysis.structure_function(flow, [0.3], spacing=spacing)).sum().backward()
    assert flow.grad.isfinite().all()
