import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates

from tests.helpers import randn, uniform
from torchfbm import nn


@pytest.mark.parametrize("size", [(11, 14), (12, 11, 13)])
@pytest.mark.parametrize(("mode", "order"), [("cubic", 3), ("bilinear", 1)])
@pytest.mark.parametrize("periodic", [False, True])
def test_warp_against_scipy(size, mode, order, periodic):
    image, flow = randn(1, 1, *size), 9 * randn(1, len(size), *size, seed=1)
    at = np.indices(size) + flow[0].flip(0).numpy()
    if not periodic:
        at = np.stack([axis.clip(0, n - 1) for axis, n in zip(at, size, strict=True)])
    border = "grid-wrap" if periodic else "reflect"
    expected = map_coordinates(image[0, 0].numpy(), at, order=order, mode=border)
    np.testing.assert_allclose(nn.Warp(mode, periodic)(image, flow)[0, 0], expected, atol=1e-9)


def test_warp_has_the_right_slope_at_whole_pixels():
    image, flow = randn(1, 1, 7, 8), torch.zeros(1, 2, 7, 8, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda u: nn.Warp(periodic=True)(image, u), flow.requires_grad_()
    )


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
def test_the_closed_form_slope_of_a_fixed_image_against_autograd(periodic, channels):
    image, weights = randn(2, 2, channels, 9, 14)
    flow = (4 * randn(2, 2, 9, 14, seed=1)).requires_grad_()
    quick, plain = (
        torch.autograd.grad(nn.Warp(periodic=periodic)(x, flow).mul_(weights).sum(), flow)[0]
        for x in (image, image.clone().requires_grad_())
    )
    torch.testing.assert_close(quick, plain, atol=1e-12, rtol=0)


def test_a_fixed_image_allows_second_derivatives_and_function_transforms():
    image, flows = randn(1, 2, 6, 7), randn(3, 1, 2, 6, 7, seed=1)
    flow = flows[0].clone().requires_grad_()
    assert torch.autograd.gradgradcheck(lambda u: nn.Warp()(image, u), flow, fast_mode=True)

    def loss(u, image):
        return nn.Warp()(image, u).square().sum()

    slope = torch.func.grad(loss)
    expected = torch.autograd.grad(loss(flow, image), flow)[0]
    torch.testing.assert_close(torch.func.vmap(slope, (0, None))(flows, image)[0], expected)
    mixed, step = torch.func.grad(lambda x: slope(flows[0], x).sum())(image), 1e-4 * flows[1]
    change = (slope(flows[0], image + step) - slope(flows[0], image - step)).sum() / 2
    assert (mixed * step).sum().item() == pytest.approx(change.item())


def test_a_backward_pass_under_autocast_keeps_its_precision():
    frames, flow = randn(2, 1, 3, 8, 9).float(), randn(1, 2, 8, 9).float().requires_grad_()
    expected = torch.autograd.grad(nn.DFDLoss()(*frames, flow), flow)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(torch.autograd.grad(nn.DFDLoss()(*frames, flow), flow), expected)


@pytest.mark.parametrize("wide", range(3))
def test_mixed_types_take_the_widest(wide):
    narrow = [x.float().requires_grad_() for x in randn(3, 1, 2, 8, 9)]
    mixed = nn.DFDLoss()(*(x.double() if i == wide else x for i, x in enumerate(narrow)))
    double = nn.DFDLoss()(*(x.double() for x in narrow))
    torch.testing.assert_close(mixed, double, atol=1e-14, rtol=0)
    torch.testing.assert_close(*(torch.autograd.grad(loss, narrow) for loss in (mixed, double)))


@pytest.mark.parametrize("reference", ["first", "midpoint"])
def test_pixels_that_leave_the_frame_do_not_count(reference):
    scene, loss = randn(1, 2, 20, 24).float(), nn.DFDLoss(reference=reference)
    frame0, frame1 = scene[..., :18, 4:], scene[..., 2:, :20]
    assert loss(frame0, frame1, uniform((18, 20), 4, -2)) < 1e-9
    assert loss(frame0, frame1, uniform((18, 20), -4, 2)) > 0.5


def test_penalties_masks_and_reductions():
    frame0, flow = torch.zeros(2, 3, 8, 8), torch.zeros(2, 2, 8, 8)
    frame1 = frame0 + torch.tensor([3.0, 4.0]).reshape(2, 1, 1, 1)
    frame1[..., 4:] = 100
    frame1[..., 6] = torch.nan
    mask = (torch.arange(8) < 4).expand(8, 8)
    losses = nn.DFDLoss(reduction="none")(frame0, frame1, flow, mask)
    torch.testing.assert_close(losses, torch.tensor([4.5, 8.0]), atol=1e-3, rtol=0)
    robust = nn.DFDLoss("charbonnier", epsilon=4, reduction="sum")(frame0, frame1, flow, mask)
    assert robust.item() == pytest.approx(1 + 32**0.5 - 4, abs=1e-3)


def test_integer_frames_do_not_wrap_round():
    dark = torch.zeros(1, 1, 8, 8, dtype=torch.uint8)
    assert nn.DFDLoss()(dark + 10, dark, torch.zeros(1, 2, 8, 8)).item() == pytest.approx(50)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("mode", ["cubic", "bilinear"])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_flow_that_is_not_finite_reaches_the_loss(bad, mode, periodic):
    frame, flow = torch.ones(1, 1, 8, 8), torch.zeros(1, 2, 8, 8)
    flow[0, 0, 3, 3] = bad
    assert nn.DFDLoss(mode=mode, periodic=periodic)(frame, frame, flow).isnan()


def test_shapes_must_match():
    frame, flow = torch.zeros(1, 1, 8, 8), torch.zeros(1, 2, 8, 8)
    with pytest.raises(ValueError, match="frame0 and frame1 must have the same shape"):
        nn.DFDLoss()(frame, frame[..., 1:], flow)
    with pytest.raises(ValueError, match="flow must have the batch and size of frame0"):
        nn.DFDLoss()(frame, frame, flow[..., 1:])
    with pytest.raises(ValueError, match=r"mask must have shape \(8, 8\)"):
        nn.DFDLoss()(frame, frame, flow, torch.ones(4, 8))
