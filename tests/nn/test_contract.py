"""What every layer promises."""

import copy

import pytest
import torch

from tests.helpers import randn
from torchfbm import nn

ODD, CUBE, DYADIC = (6, 7), (5, 4, 5), (4, 8)

# A layer, the channels of each input (0 for a flow), and a size.
CASES = {
    f"{name}-{len(size)}d-{'periodic' if periodic else 'open'}": (make(periodic), channels, size)
    for periodic in (False, True)
    for size in (ODD, CUBE)
    for name, make, channels in [
        ("leray", nn.LerayProjector, (0,)),
        ("laplacian", lambda p: nn.FractionalLaplacian(-0.7, p), (1,)),
        ("warp", lambda p: nn.Warp(periodic=p), (1, 0)),
        ("dfd", lambda p: nn.DFDLoss("charbonnier", epsilon=0.5, periodic=p), (1, 1, 0)),
        ("prior", lambda p: nn.FBMPrior(0.8, p), (0,)),
    ]
} | {
    "midpoint": (nn.DFDLoss(reference="midpoint", mode="bilinear"), (2, 2, 0), ODD),
    "learnt": (nn.FBMPrior(1.3, learn=True, divergence_weight=3), (0,), (7, 8)),
    "synthesis": (nn.DivergenceFreeWaveletSynthesis(), (1,), DYADIC),
    "fractional": (nn.FractionalWaveletSynthesis(0.5), (0,), DYADIC),
    "connection": (nn.WaveletFBMPrior(0.5, operator="connection"), (1,), DYADIC),
}
each_layer = pytest.mark.parametrize("name", CASES)


def build(name, batch=2, dtype=torch.float64):
    layer, channels, size = CASES[name]
    inputs = [randn(batch, c or len(size), *size, seed=i).to(dtype) for i, c in enumerate(channels)]
    return copy.deepcopy(layer).to(dtype), inputs


@each_layer
def test_first_and_second_derivatives(name):
    layer, inputs = build(name)
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(layer, inputs, fast_mode=True)


@each_layer
def test_float32_and_autocast_agree_with_float64(name):
    layer, inputs = build(name)
    expected = layer(*inputs)
    layer, inputs = build(name, dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = layer(*inputs)
        assert layer(*(x.bfloat16() for x in inputs)).isfinite().all()
    assert (expected.dtype, mixed.dtype) == (torch.float64, torch.float32)
    torch.testing.assert_close(mixed, expected.float(), atol=1e-4, rtol=1e-4)


@each_layer
def test_samples_are_independent(name):
    layer, inputs = build(name)
    singles = [layer(*(x[i : i + 1] for x in inputs)) for i in range(2)]
    expected = torch.cat(singles) if singles[0].ndim else sum(singles) / 2
    torch.testing.assert_close(layer(*inputs), expected)


@each_layer
def test_state_dict_holds_parameters_only(name):
    layer, inputs = build(name)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.1
    expected = layer(*inputs)
    assert set(layer.state_dict()) == {key for key, _ in layer.named_parameters()}
    fresh, _ = build(name)
    fresh.load_state_dict(layer.state_dict())
    torch.testing.assert_close(fresh(*inputs), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if "3d" not in name])
def test_compile(name):
    torch.compiler.reset()
    layer, inputs = build(name, dtype=torch.float32)
    last = inputs[-1].requires_grad_()
    results = [f(*inputs) for f in (layer, torch.compile(layer, backend="aot_eager"))]
    gradients = [torch.autograd.grad(r.square().sum(), last) for r in results]
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_first_call_in_inference_mode_does_not_spoil_training(periodic):
    flow = randn(1, 2, 13, 29)
    layers = nn.LerayProjector(periodic), nn.FractionalLaplacian(0.3, periodic)
    model = torch.nn.Sequential(*layers, nn.FBMPrior(0.4, periodic))
    with torch.inference_mode():
        model(flow)
    model(flow.requires_grad_()).backward()
    assert flow.grad.abs().sum() > 0


@pytest.mark.parametrize(
    "call",
    [
        nn.LerayProjector(),
        nn.FBMPrior(1),
        lambda flow: nn.Warp()(torch.zeros(1, 1, 8, 8), flow),
        nn.DivergenceFreeWaveletSynthesis().analyze,
    ],
)
def test_channels_last_flows_are_refused(call):
    with pytest.raises(ValueError, match=r"flow must have shape .* flow.movedim\(-1, 1\)"):
        call(torch.zeros(1, 8, 8, 2))


@pytest.mark.parametrize("hurst", [-0.1, 3.1, float("nan")])
@pytest.mark.parametrize("layer", [nn.FBMPrior, nn.FractionalWaveletSynthesis, nn.WaveletFBMPrior])
def test_hurst_out_of_range(layer, hurst):
    with pytest.raises(ValueError, match="hurst must be between 0 and 3"):
        layer(hurst)
