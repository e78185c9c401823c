import pytest
import torch

from tests.helpers import divergence_free_part, error, randn, seeded
from torchfbm import nn, wavelet_map
from torchfbm.data import texture

SIZE, HURST = (16, 16), 0.6
TRANSFORM = nn.WaveletTransform()


def force(frame0, frame1, flow):
    """(warped - frame0) ∇warped per pixel, with the gradient by finite differences."""
    warp, steps = nn.Warp(periodic=True), 1e-5 * torch.eye(2).double().reshape(2, 1, 2, 1, 1)
    slopes = [(warp(frame1, flow + h) - warp(frame1, flow - h)) / (2 * h.sum()) for h in steps]
    return (warp(frame1, flow) - frame0) * torch.cat(slopes, 1) / flow[0, 0].numel()


@pytest.fixture
def frames():
    return randn(1, 1, *SIZE, seed=1), randn(1, 1, *SIZE, seed=2)


def test_gradients_30_and_31(frames):
    eps = randn(1, 2, *SIZE).requires_grad_()
    flow = nn.FractionalWaveletSynthesis(HURST)(eps)
    (nn.DFDLoss(periodic=True)(*frames, flow) + 0.3 * eps.square().sum() / 2).backward()
    projected = divergence_free_part(force(*frames, flow.detach()))
    expected = TRANSFORM(nn.FractionalLaplacian(-(HURST + 1) / 2, True)(projected)) + 0.3 * eps
    torch.testing.assert_close(eps.grad, expected)


def test_gradient_34_is_the_adjoint_of_synthesis(frames):
    d, synthesis = randn(1, 1, *SIZE).requires_grad_(), nn.DivergenceFreeWaveletSynthesis()
    nn.DFDLoss(periodic=True)(*frames, synthesis(d)).backward()
    pull = force(*frames, synthesis(d).detach())
    wavelets = synthesis(torch.eye(256).double().reshape(-1, 1, *SIZE))
    torch.testing.assert_close(d.grad.flatten(), (wavelets * pull).sum((1, 2, 3)))
    assert not torch.allclose(d.grad, synthesis.analyze(pull), atol=1e-3)


def test_gradient_35():
    d = randn(1, 1, *SIZE).requires_grad_()
    half = nn.FractionalLaplacian((HURST + 2) / 2, True)
    plain = half(TRANSFORM.inverse(d)).square().mean() / 2
    gradients = [
        torch.autograd.grad(energy, d)[0] for energy in (nn.WaveletFBMPrior(HURST)(d), plain)
    ]
    wavelets = half(TRANSFORM.inverse(torch.eye(256).double().reshape(-1, 1, *SIZE)))
    expected = (wavelets * half(TRANSFORM.inverse(d))).mean((1, 2, 3)).view_as(d)
    torch.testing.assert_close(gradients, [expected, expected])


@pytest.fixture(scope="module")
def scene():
    flow = nn.FractionalWaveletSynthesis(1.0)(randn(1, 2, 64, 64).float())
    flow = flow * 2 / flow.abs().max() + torch.tensor([1.0, -0.5]).reshape(2, 1, 1)
    image = texture((64, 64), generator=seeded())
    return nn.Warp(periodic=True)(image, flow), image, flow


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *(
            {"method": m, "weight": 1e-3}
            for m in ("vorticity", "fractional", "split", "connection")
        ),
        {"method": "gradient", "weight": 3e-4},
        {"method": "truncated", "finest_scale": 3},
    ],
    ids=lambda options: options["method"],
)
def test_every_method_converges_near_the_truth(scene, options):
    solution = wavelet_map(*scene[:2], **options)
    assert solution.converged
    assert error(solution.value, scene[2]) < (0.15 if "weight" in options else 0.2)


def test_both_bases_reach_the_same_optimum(scene):
    options = {"weight": 3e-3, "hurst": 0.5, "tolerance": 1e-6}
    flows = [wavelet_map(*scene[:2], method=m, **options).value for m in ("fractional", "fourier")]
    assert error(*flows) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [1 / 3, 1 / 2, 2 / 3])
def test_method_e_at_a_fractional_hurst_is_as_accurate_as_method_d(hurst):
    truth = nn.FractionalWaveletSynthesis(hurst)(randn(1, 2, 64, 64).float())
    truth, image = truth * 2 / truth.abs().max(), texture((64, 64), generator=seeded())
    frames = nn.Warp(periodic=True)(image, truth), image
    e, d, stiffer = (
        wavelet_map(*frames, method=method, hurst=hurst, weight=weight)
        for method, weight in (("connection", 3e-4), ("fourier", 2.4e-4), ("fourier", 1e-3))
    )  # E's symbol is about 0.8 of the true one
    assert e.converged
    assert error(e.value, truth) == pytest.approx(error(d.value, truth), rel=0.03)
    assert error(e.value, truth) < 0.35 * error(0 * truth, truth)
    assert error(e.value, d.value) < 0.3 * error(e.value, stiffer.value)


def test_a_solve_that_is_cut_short_says_so(scene):
    assert not wavelet_map(*scene[:2], weight=1e-4, tolerance=1e-9, max_iterations=10).converged


def test_identical_frames_give_zero_also_in_inference_mode(scene):
    with torch.inference_mode():
        frame = scene[1] + 0
        assert wavelet_map(frame, frame, weight=1e-4).value.abs().max() < 1e-3
