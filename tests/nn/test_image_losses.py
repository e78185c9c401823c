"""What no loss on a pair of frames may reward or heed."""

import pytest
import torch

from tests.helpers import error, seeded, uniform
from torchfbm import nn, terms
from torchfbm.data import particle_pair, turbulent_flow

SIZE = (48, 64)
COLUMNS = torch.arange(SIZE[1]).expand(SIZE)
LOSSES = {
    "dfd": lambda reference: nn.DFDLoss(reference=reference),
    "robust": lambda reference: nn.DFDLoss("charbonnier", reference=reference, rigid=True),
    "unsupervised": lambda reference: nn.UnsupervisedFlowLoss(reference=reference),
    "solver's": lambda reference: terms.FrameDifference(reference=reference),
    "with the solver's": lambda reference: nn.UnsupervisedFlowLoss(
        weight=2, data=terms.FrameDifference(reference=reference)
    ),
}


@pytest.fixture(params=["first", "midpoint"])
def case(request):
    flow = turbulent_flow(SIZE, peak=2, inner=20, generator=seeded())
    return request.param, *particle_pair(flow, reference=request.param, generator=seeded(1))


@pytest.mark.parametrize("name", LOSSES)
def test_a_flow_that_leaves_the_frame_costs_more_and_is_led_back(name, case):
    reference, frame0, frame1, truth = case
    loss = LOSSES[name](reference)
    at_rest = loss(frame0, frame1, 0 * truth)
    assert loss(frame0, frame1, truth) < at_rest
    for shift in ((55, 0), (63.5, 0), (70, 70), (0, -200)):
        assert loss(frame0, frame1, uniform(SIZE, *shift)) > at_rest
    gone = uniform(SIZE, 300, -200).clone().requires_grad_()
    loss(frame0, frame1, gone).backward()
    assert (gone.grad.sum((2, 3)) * gone.mean((2, 3)) > 0).all()
    # Nor does it pay to keep only a blank corner.
    corner = (COLUMNS < 8).float()
    hiding = uniform(SIZE, 0, 500) * (1 - corner)
    frames = frame0 * (1 - corner), frame1 * (1 - corner)
    assert loss(*frames, hiding) > loss(*frames, truth)


@pytest.mark.parametrize("name", LOSSES)
def test_masked_pixels_change_neither_a_loss_nor_its_gradient(name, case):
    reference, frame0, frame1, truth = case
    loss, mask, found = LOSSES[name](reference), COLUMNS >= 16, []
    for level in (0.0, 16.0, torch.nan):
        frames, flow = (
            [f.where(mask, level) for f in (frame0, frame1)],
            truth.clone().requires_grad_(),
        )
        value = loss(*frames, flow, mask=mask)
        found.append([value, *torch.autograd.grad(value, flow)])
        assert value < 0.4 * loss(*frames, 0 * truth, mask=mask)
    torch.testing.assert_close(found[1:], found[:1] * 2)
    assert loss(frame0, frame1, truth, mask=COLUMNS < 0).isfinite()


def test_nor_do_they_change_the_solver_s_layer(case):
    reference, frame0, frame1, truth = case
    layer, mask = nn.MAPFlow(reference=reference, preset="accurate"), COLUMNS >= 16
    dark, bright = (layer(frame0.where(mask, x), frame1.where(mask, x), mask) for x in (0.0, 16.0))
    assert torch.equal(dark, bright)
    assert error(dark[..., 18:], truth[..., 18:]) < 0.07


def test_only_the_solver_s_term_replaces_the_difference():
    with pytest.raises(TypeError, match="must be a terms.FrameDifference"):
        nn.UnsupervisedFlowLoss(data=nn.DFDLoss())
    with pytest.raises(ValueError, match="give them the same"):
        nn.UnsupervisedFlowLoss(reference="first", data=terms.FrameDifference(reference="midpoint"))
