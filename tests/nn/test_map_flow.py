import dataclasses

import pytest
import torch

from tests.helpers import error, randn, seeded
from torchfbm import estimate, nn
from torchfbm.data import particle_pair, scalar_pair, turbulent_flow
from torchfbm.nn.map_flow import LAYER_PRESETS
from torchfbm.ops.filters import gaussian_blur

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
