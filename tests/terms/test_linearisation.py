"""Each data term's model against autograd of its value."""

import math
from types import SimpleNamespace

import pytest
import torch

from tests.helpers import randn, relative, seeded, uniform
from torchfbm import nn
from torchfbm.data import texture
from torchfbm.images.frames import Frames
from torchfbm.images.scene_gradient import SceneModes, scene_gradient
from torchfbm.images.smoothing import round_symbol
from torchfbm.ops.grids.torus import Torus
from torchfbm.ops.spectral.filters import gaussian_blur
from torchfbm.ops.spectral.fourier import filter_field, isotropic_filter, to_fourier
from torchfbm.ops.spectral.wavenumbers import squared_wavenumber
from torchfbm.terms import FrameDifference
from torchfbm.terms.autograd import RIDGE, FromCallable
from torchfbm.terms.binding import Binding

SIZE, SHIFT = (48, 64), (1.3, -0.6)


def shifted_pair(channels=1, **options):
    """Smooth frames with no noise, on which the Wiener filter of the gradient passes all."""
    images = [texture(SIZE, 0, 2, seeded(seed)).double() for seed in range(channels)]
    image, flow = torch.cat(images, 1), uniform(SIZE, *SHIFT).double()
    options = {"reference": "midpoint", "periodic": True, **options}
    return Frames(nn.Warp(periodic=True)(image, flow), image, **options)


def smooth(grid, seed=0):
    field = gaussian_blur(
        randn(1, 2, *grid.torus.shape, seed=seed), 8 / grid.torus.spacing[0], True
    )
    return field / field.std()


def near_the_truth(grid, spread):
    return uniform(grid.torus.shape, *SHIFT).double() + spread * smooth(grid)


def cost(term, flow):
    """The term's cost. To a frame difference's model, the threshold ε² is a constant."""
    if not hasattr(term, "_residual"):
        return term(flow)
    r = term._residual(term.level(), flow)
    threshold = r.threshold.detach()
    found = (2 * threshold * ((r.squared / threshold).log1p() / 4).expm1() * r.weights).mean()
    torch.testing.assert_close(found, term(flow))
    return found


def exact_gradient(term, flow):
    """Per pixel of the frame, as a mean over each cell."""
    leaf, grid = flow.clone().requires_grad_(), term.grid
    pixels = len(flow) * math.prod(grid.size) / math.prod(grid.torus.spacing)
    return pixels * torch.autograd.grad(cost(term, leaf), leaf)[0]


@pytest.mark.parametrize("cell", [1, 2, 4])
@pytest.mark.parametrize(
    ("options", "channels", "limit"),
    [({"outlier": math.inf}, 1, 0.03), ({}, 1, 0.03), ({}, 3, 0.03), ({"outlier": 1.0}, 1, 0.03)],
)
def test_the_frame_differences_gradient(cell, options, channels, limit):
    frames = shifted_pair(channels, weights=1 + randn(1, 1, *SIZE).sigmoid())
    grid = frames.grid(cell)
    term = FrameDifference(photometric=False, **options).bind(Binding(frames, grid, 16))
    flow = near_the_truth(grid, 0.1)
    assert relative(term.linearise(flow).gradient, exact_gradient(term, flow)) < limit


@pytest.mark.parametrize("reference", ["midpoint", "first"])
def test_the_default_terms_slope_along_smooth_flows(reference):
    frames = shifted_pair(reference=reference)
    grid = frames.grid(2)
    term, flow = FrameDifference().bind(Binding(frames, grid, 3)), near_the_truth(grid, 0.1)
    slopes = term.linearise(flow).gradient, exact_gradient(term, flow)
    assert relative(*(gaussian_blur(slope, 2, True) for slope in slopes)) < 0.1


def test_the_frame_differences_curvature_is_the_hessian_at_a_match():
    frames = shifted_pair()
    grid = frames.grid(1)
    term = FrameDifference(photometric=False, outlier=math.inf).bind(Binding(frames, grid, 16))
    flow, step = near_the_truth(grid, 0), 0.05 * smooth(grid, 1)
    model = term.linearise(flow)
    change = (exact_gradient(term, flow + step) - exact_gradient(term, flow - step)) / 2
    assert relative(model.mean_curvature * step + model.excess(step), change) < 0.05


def test_the_robust_model_overstates_the_curvature_and_the_response_does_not():
    frames = shifted_pair()
    grid = frames.grid(2)
    term, flow = (
        FrameDifference(photometric=False).bind(Binding(frames, grid, 16)),
        near_the_truth(grid, 0.1),
    )
    model, r = term.linearise(flow), term._residual(term.level(), flow)
    difference = r.difference.clone().requires_grad_()
    penalty = 2 * r.threshold * ((1 + difference**2 / r.threshold) ** 0.25 - 1)
    (first,) = torch.autograd.grad(penalty.sum(), difference, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), difference)
    assert model.response.item() == pytest.approx((second * r.texture).mean().item() / 2, rel=1e-4)
    assert model.mean_curvature > 1.1 * model.response


@pytest.mark.parametrize("reference", ["midpoint", "first"])
def test_both_forms_of_the_frame_difference_agree(reference):
    frames = shifted_pair(reference=reference)
    grid = frames.grid(1)
    term = FrameDifference(photometric=False, outlier=math.inf).bind(Binding(frames, grid, 3))
    prepared = isotropic_filter(frames.detail, lambda k2: round_symbol(k2, 1), True).chunk(2)
    flow, exact = near_the_truth(grid, 0.5), nn.DFDLoss(reference=reference, periodic=True)
    assert term(flow).item() == pytest.approx(exact(*prepared, flow).item(), rel=0.01)


@pytest.mark.parametrize("cell", [1, 2])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_callables_gradient(cell, periodic):
    frames = Frames(*randn(2, 2, 1, 21, 30), reference="first", periodic=periodic)
    grid = frames.grid(cell)
    term, flow = (
        FromCallable(nn.DFDLoss()).bind(Binding(frames, grid, 2)),
        randn(2, 2, *grid.torus.shape),
    )
    model = term.linearise(flow)
    torch.testing.assert_close(model.gradient, exact_gradient(term, flow))
    torch.testing.assert_close(
        model.value, 2 * 21 * 30 / math.prod(grid.torus.spacing) * term(flow)
    )


def test_a_callables_curvature_is_its_hessian_at_each_pixel():
    direction, step = randn(1, 2, *SIZE), randn(1, 2, *SIZE, seed=1)
    frames = shifted_pair()
    term = FromCallable(lambda a, b, u: (direction * u).sum(1).square().mean() / 2)
    model = term.bind(Binding(frames, frames.grid(1), 2)).linearise(0 * step)
    hessian = direction * (direction * step).sum(1, keepdim=True)
    ridge = RIDGE * direction.square().mean(1, keepdim=True) * step
    torch.testing.assert_close(model.mean_curvature * step + model.excess(step), hessian + ridge)
    assert model.mean_curvature.item() == pytest.approx(direction.square().mean().item())


@pytest.mark.parametrize("coloured", [False, True])
def test_whitening_evens_out_coloured_noise_and_leaves_white_noise(coloured):
    pixels, k2 = (
        Torus.of((128, 128)),
        squared_wavenumber(Torus.of((128, 128)), torch.float64, "cpu"),
    )
    scene, noise = (
        filter_field(randn(1, 1, 128, 128, seed=s), round_symbol(k2, 1), True) for s in (0, 1)
    )
    noise = 0.1 * (filter_field(noise, k2, True) if coloured else noise)
    modes, valid = (
        SceneModes.of(scene, SimpleNamespace(cells=pixels, spectral=True)),
        torch.ones_like(noise),
    )
    result = scene_gradient(modes, noise.clone(), valid, whiten=True).difference
    gains = [
        (
            to_fourier(result).abs()[..., ring].sum() / to_fourier(noise).abs()[..., ring].sum()
        ).item()
        for ring in ((k2 > 0.5) & (k2 < 1), (k2 > 5) & (k2 < 6))
    ]
    assert gains[0] > 0.95
    assert (gains[1] < 0.75) if coloured else (gains[1] > 0.95)
