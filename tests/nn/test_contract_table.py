"""The table of docs/layers.md is what the layers do."""

import subprocess
import sys

import pytest
import torch

from tests.helpers import randn
from tests.nn.contract import COLUMNS, FREE_SIZES, ROWS, assert_near, line, verdict
from torchfbm import models, nn

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def test_every_layer_has_a_row():
    assert [name for name in nn.__all__ if f"`{name}`" not in ROWS] == []


@pytest.mark.parametrize("name", ROWS)
def test_the_manual_holds_each_row(root, name):
    lines = (root / "docs" / "layers.md").read_text("utf-8").splitlines()
    cells, errors = zip(*(verdict(name, column) for column in COLUMNS), strict=True)
    assert line(["layer", *COLUMNS]) in lines
    assert line([name, *cells]) in lines, errors


@pytest.mark.parametrize("name", ROWS)
def test_inputs_and_gradients_may_be_expanded(name):
    for case in ROWS[name]:
        layer, inputs, place = case.build(1)
        leaf = inputs[place].requires_grad_()
        outputs = layer(*inputs), layer(*(x.expand(2, *x.shape[1:]) for x in inputs))
        assert_near(outputs[1], outputs[0].expand_as(outputs[1]), 1e-3)
        assert torch.autograd.grad(outputs[1].sum(), leaf)[0].isfinite().all()


@pytest.mark.skipif(not FREE_SIZES, reason="this torch cannot trace an FFT of a free size")
@pytest.mark.parametrize(
    "layer",
    [
        nn.LerayProjector(boundary=("periodic", "wall"), derivative="central"),
        nn.FBMPrior(0.7, (True, False), spacing=(2, 1), divergence_weight=3),
    ],
)
def test_a_compiled_layer_takes_other_sizes(layer):
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for shape in [(2, 2, 8, 9), (3, 2, 12, 10), (4, 2, 11, 14)]:
        assert_near(compiled(randn(*shape)), layer(randn(*shape)))


def test_a_compiled_prior_follows_its_hurst_across_orders():
    torch.compiler.reset()
    prior, flow = nn.FBMPrior(1.0), randn(2, 2, 9, 9)
    compiled = torch.compile(prior, fullgraph=True, backend="aot_eager")
    for hurst in torch.tensor([[0.2, 1.5], [3.0, 2.5]], dtype=torch.float64):
        expected = (prior(flow[:1], hurst[0].item()) + prior(flow[1:], hurst[1].item())) / 2
        assert_near(compiled(flow, hurst), expected)


@pytest.mark.parametrize("mode", ["cubic", "bilinear"])
@pytest.mark.parametrize("size", [(5, 6), (4, 3, 5)])
def test_the_warp_has_mixed_second_derivatives(mode, size):
    image, flow = randn(1, 2, *size), randn(1, len(size), *size, seed=1).requires_grad_()
    options = {"fast_mode": True, "check_fwd_over_rev": True}
    assert torch.autograd.gradgradcheck(lambda u: nn.Warp(mode)(image, u), flow, **options)
    options = {"fast_mode": True, "check_forward_ad": True}
    assert torch.autograd.gradcheck(nn.Warp(mode), (image.requires_grad_(), flow), **options)


@pytest.mark.parametrize("network", [models.CompactFlowNet, models.HybridFlowNet, models.RAFT])
def test_the_networks_train_in_pure_bfloat16(network, pair):
    model = nn.LerayHead(network()).bfloat16()
    frames = [frame[..., :32, :40].bfloat16() for frame in pair[:2]]
    nn.UnsupervisedFlowLoss()(*frames, model(*frames)).backward()
    gradients = torch.cat([p.grad.flatten() for p in model.parameters()])
    assert gradients.isfinite().all()
    assert gradients.any()


@pytest.mark.parametrize("blocked", [False, True])
def test_pytorch_wavelets_needs_no_pkg_resources(blocked):
    code = f"""
import sys, torch, torchfbm
if {blocked}:
    sys.modules["pkg_resources"] = None  # as under setuptools 82
before = sys.modules.get("pkg_resources", "absent")
assert abs(torchfbm.nn.BesovPrior(1.0)(torch.ones(1, 1, 4, 4)) - 1) < 1e-5
assert sys.modules.get("pkg_resources", "absent") is before
import pytorch_wavelets
pytorch_wavelets.DTCWTForward()  # which reads its filters through the stand-in
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("layer", [nn.LerayProjector(), nn.LerayProjector(True), nn.FBMPrior(1.0)])
def test_jit_trace(layer):
    flow = randn(1, 2, 12, 16, seed=1)
    assert_near(torch.jit.trace(layer, randn(1, 2, 12, 16))(flow), layer(flow))


def test_float16_comes_back_in_float32_where_it_cannot_overflow():
    found = nn.WaveletTransform("haar")(torch.full((1, 1, 512, 512), 200.0).half())
    assert found.max().item() == pytest.approx(200 * 512)
