import copy
import dataclasses

import pytest
import torch

from tests.helpers import error, randn, seeded
from torchfbm import estimate, nn, priors, sample_fbm, terms
from torchfbm.data import particle_pair, scalar_pair, texture, turbulent_flow
from torchfbm.nn.map_flow import LAYER_PRESETS
from torchfbm.ops.spectral.filters import gaussian_blur

SIZE = (48, 56)


def problem(make, channels):
    truth = turbulent_flow(SIZE, 1.0, peak=2, inner=12, generator=seeded())
    pairs = [
        make(truth, noise=0.01, reference="first", generator=seeded(c)) for c in range(channels)
    ]
    return {
        "frame0": torch.cat([pair.frame0 for pair in pairs], 1).double(),
        "frame1": torch.cat([pair.frame1 for pair in pairs], 1).double(),
        "mask": 1 + gaussian_blur(randn(1, 1, *SIZE), 2).clamp(-0.5, 0.5),
        "hurst": torch.tensor(1.0).double(),
        "weight": torch.tensor(5.0).double(),
    }, truth


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "channels", "options"),
    [
        (particle_pair, 1, {}),
        (scalar_pair, 3, {}),
        (particle_pair, 1, {"reference": "midpoint", "divergent_share": 0.2}),
    ],
)
def test_gradients_agree_with_finite_differences(make, channels, options):
    inputs, truth = problem(make, channels)
    layer = nn.MAPFlow(**options)

    def loss(**changes):
        return (layer(**{**inputs, **changes}) - truth).square().mean()

    leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    loss(**leaves).backward()
    for seed, (name, leaf) in enumerate(leaves.items()):
        noise = randn(leaf.numel(), seed=seed).view_as(leaf)
        step = 1e-4 * noise / noise.norm()
        measured = (loss(**{name: inputs[name] + step}) - loss(**{name: inputs[name] - step})) / 2
        typical = (leaf.grad * step).norm().item()  # a random direction may have next to no slope
        expected = pytest.approx(measured.item(), rel=0.1, abs=0.1 * typical)
        assert (leaf.grad * step).sum().item() == expected, name


def test_it_is_the_solver_of_estimate(pair):
    layer = nn.MAPFlow(None, None, None, reference="midpoint", preset="accurate")
    flow = layer(pair.frame0.clone().requires_grad_(), pair.frame1)
    torch.testing.assert_close(flow, estimate(*pair[:2]).flow)
    assert error(nn.MAPFlow(reference="midpoint")(*pair[:2]), pair.flow) < 0.07


def test_memory_does_not_grow_with_the_iterations(pair, monkeypatch):
    def saved_elements(steps):
        preset = dataclasses.replace(LAYER_PRESETS["converged"], max_steps=steps, tolerance=0)
        monkeypatch.setitem(LAYER_PRESETS, "converged", preset)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            nn.MAPFlow()(pair.frame0.clone().requires_grad_(), pair.frame1)
        return sum(sizes)

    assert saved_elements(3) == saved_elements(12) > 0


@pytest.mark.slow
def test_parameters_per_sample_and_blank_frames(pair):
    layer = nn.MAPFlow(torch.nn.Parameter(torch.tensor([1.0, 2.0])), reference="midpoint")
    frame0, frame1 = (torch.cat([f, 0 * f]).requires_grad_() for f in pair[:2])
    with torch.autocast("cpu", torch.bfloat16):
        flow = layer(frame0, frame1)
    (flow - pair.flow).square().mean().backward()
    assert list(layer.state_dict()) == ["hurst"]
    assert layer.hurst.grad[0] != 0
    assert layer.hurst.grad.isfinite().all()
    assert frame0.grad.isfinite().all()


def test_zero_weights_hide_pixels(pair):
    weights = torch.ones(96, 112)
    weights[24:64, 34:74] = 0
    spoilt = pair.frame1.clone()
    spoilt[..., 30:58, 40:68] = pair.frame0[..., 30:58, 40:68]
    layer = nn.MAPFlow(reference="midpoint")
    assert error(layer(pair.frame0, spoilt, weights), pair.flow) < error(
        layer(pair.frame0, spoilt), pair.flow
    )
    with pytest.raises(ValueError, match="mask must be finite and not negative"):
        layer(pair.frame0, spoilt, -weights)


def test_with_a_fitted_weight_the_scale_of_the_mask_does_not_matter(pair):
    layer = nn.MAPFlow(None, None, None, reference="midpoint", preset="accurate")
    mask = (0.5 + torch.rand(96, 112, generator=seeded())).requires_grad_()
    flow = layer(*pair[:2], mask)
    assert error(layer(*pair[:2], 1e-12 * mask.detach()), flow.detach()) < 3e-4
    change = mask * torch.autograd.grad((flow - pair.flow).square().mean(), mask)[0]
    assert change.sum().abs() < 1e-4 * change.abs().sum()


def test_data_weights_are_what_a_mask_of_numbers_was(pair):
    layer = nn.MAPFlow(preset="accurate")
    weights, keep = torch.rand(96, 112, generator=seeded()), torch.arange(112).expand(96, -1) > 9
    flow = layer(*pair[:2], keep, data_weights=weights)
    assert torch.equal(flow, layer(*pair[:2], mask=keep * weights))
    assert not torch.equal(flow, layer(*pair[:2], keep))


class Stiffness(priors.StationaryPrior):
    def __init__(self, weight):
        self.weight = weight

    def precision(self, k2):
        return self.weight * k2**2


DFD, FBM = nn.DFDLoss("charbonnier", epsilon=0.1, periodic=True), nn.FBMPrior(1.0, periodic=True)
PARTS = {
    "both": lambda w: {"data": DFD, "prior": lambda u: 0.3 * w * FBM(u)},
    "data": lambda w: {"data": lambda a, b, u, mask: w * DFD(a, b, u, mask), "weight": 0.3},
    "prior": lambda w: {"prior": nn.FBMPrior(1.0, amplitude=w / 2)},
    "library": lambda w: {"data": terms.FrameDifference(), "prior": Stiffness(5 * w)},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTS)
def test_gradients_through_given_parts_agree_with_finite_differences(name):
    truth = sample_fbm(32, 2.0, generator=seeded()).double()
    truth, image = truth / truth.abs().max(), texture((32, 32), 0, 1.5, seeded()).double()
    frame0 = nn.Warp(periodic=True)(image, truth) + 0.01 * randn(1, 1, 32, 32)
    inputs = [frame0, 1 + randn(32, 32, seed=1).sigmoid(), torch.tensor(1.0).double()]

    def loss(frame0, weights, w):
        layer = nn.MAPFlow(periodic=True, **PARTS[name](w))
        return (layer(frame0, image, data_weights=weights) - truth).square().mean()

    leaves = [x.clone().requires_grad_() for x in inputs]
    for index, slope in enumerate(torch.autograd.grad(loss(*leaves), leaves)):
        step = 2e-3 * slope / slope.norm()
        ahead, behind = (
            loss(*(x + sign * step if i == index else x for i, x in enumerate(inputs)))
            for sign in (1, -1)
        )
        assert not ahead.requires_grad
        assert (ahead - behind) / 2 == pytest.approx((slope * step).sum().item(), rel=0.05)


def test_a_module_as_prior_is_part_of_the_layer(pair):
    frames = [frame[..., :48, :48] for frame in pair[:2]]
    prior = nn.FBMPrior(1.0, amplitude=3.0, learn="amplitude")
    parts = {"data": nn.DFDLoss(reference="midpoint"), "prior": prior}
    layer = nn.MAPFlow(preset="accurate", **parts)
    flow = layer(*frames)
    torch.testing.assert_close(flow, estimate(*frames, **parts).flow)
    flow.square().mean().backward()
    assert (layer.reference, list(layer.state_dict())) == ("midpoint", ["prior.log_amplitude"])
    assert prior.log_amplitude.grad != 0
    assert torch.equal(copy.deepcopy(layer)(*frames), flow)
    with pytest.raises(ValueError, match="hurst belongs to the default prior"):
        nn.MAPFlow(hurst=0.5, **parts)


def test_a_layer_pickled_before_it_took_parts_still_runs(pair):
    layer, old = nn.MAPFlow(preset="fast"), nn.MAPFlow.__new__(nn.MAPFlow)
    old.__setstate__({k: v for k, v in vars(layer).items() if k not in ("data", "prior")})
    assert torch.equal(old(*pair[:2]), layer(*pair[:2]))


def test_a_weight_that_is_left_out_suits_the_parts(pair):
    frames, data = [255 * frame[..., :48, :48] for frame in pair[:2]], nn.DFDLoss()
    assert nn.MAPFlow().weight == nn.MAPFlow(1.0, 5.0, data=data).weight == 5
    fitted = nn.MAPFlow(data=data, preset="accurate")(*frames)
    torch.testing.assert_close(
        fitted, estimate(*frames, data=data, hurst=1, divergent_share=0).flow
    )
    given = nn.MAPFlow(weight=5.0, prior=nn.FBMPrior(1.0), preset="accurate")(*frames)
    inside = nn.MAPFlow(prior=nn.FBMPrior(1.0, amplitude=5**-0.5), preset="accurate")(*frames)
    assert error(given, inside) < 1e-3
    with pytest.raises(ValueError, match="give them the same"):
        nn.MAPFlow(data=nn.DFDLoss(reference="midpoint"), reference="first")


def test_a_parameter_in_the_librarys_prior_is_trained(pair):
    weight = torch.nn.Parameter(torch.tensor(5.0))
    layer = nn.MAPFlow(prior=priors.FractionalBrownian(weight=weight), preset="fast")
    layer(*pair[:2]).square().mean().backward()
    assert [parameter.grad != 0 for parameter in layer.parameters()] == [True]


def test_masked_pixels_may_be_nan(pair):
    keep, layer = (
        torch.arange(112).expand(96, -1) > 19,
        nn.MAPFlow(reference="midpoint", preset="accurate"),
    )
    frames = [torch.where(keep, frame, torch.nan) for frame in pair[:2]]
    assert error(layer(*frames, keep)[..., 26:], pair.flow[..., 26:]) < 0.06
    with pytest.raises(ValueError, match="frame0 has 1920 NaN"):
        layer(*frames)
