"""estimate() with the caller's own data term or prior."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import torch

from tests.helpers import error, lbfgs_minimum, randn, seeded, uniform
from torchfbm import FlowWarning, estimate, nn, priors, sample_fbm, terms
from torchfbm.data import particle_pair, texture, turbulent_flow
from torchfbm.flow.search.pyramid import BetterStart, Start
from torchfbm.images.frames import Frames
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.terms.autograd import FromCallable

DFD, FBM = nn.DFDLoss(reference="midpoint"), nn.FBMPrior(1.0)


def total_variation(flow):
    steps = flow.diff(dim=2)[..., 1:].square() + flow.diff(dim=3)[..., 1:, :].square()
    return (steps.sum(1) + 1e-4).sqrt().mean()


class PowerLaw(priors.StationaryPrior):
    def __init__(self, weight=5.0, divergent_share=0.0):
        self.weight, self.divergent_share = weight, divergent_share

    def precision(self, k2):
        return self.weight * k2**2


@pytest.fixture(scope="module")
def small(pair):
    return [x[..., :48, :56] for x in pair]


def test_the_default_is_the_public_parts(pair):
    parts = estimate(*pair[:2], data=terms.FrameDifference(), prior=priors.FractionalBrownian())
    assert torch.equal(parts.flow, estimate(*pair[:2]).flow)
    fixed = estimate(*pair[:2], prior=priors.FractionalBrownian(hurst=0.5), weight=3)
    assert (fixed.hurst, fixed.weight) == (0.5, 3)
    assert torch.equal(fixed.flow, estimate(*pair[:2], hurst=0.5, weight=3).flow)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")  # held vectors match nothing
@pytest.mark.parametrize(
    ("data", "prior", "weight"),
    [
        (nn.DFDLoss(), FBM, 0.1),
        (lambda a, b, u: nn.DFDLoss()(a, b, u), nn.FBMPrior(1 / 3, divergence_weight=10), 0.02),
        (nn.DFDLoss("charbonnier", reference="midpoint"), FBM, 2.0),
        (DFD, total_variation, 3e-3),
        (DFD, lambda u: FBM(u) + 100 * u[..., 20:30, 20:30].square().mean(), 0.1),
        (DFD, lambda u: FBM(u) + 10 * (u[:, 1] - 0.1).square().mean(), 0.1),
    ],
    ids=["fbm", "lambda", "charbonnier", "total variation", "held patch", "held component"],
)
def test_the_sum_is_minimised_as_by_lbfgs(small, data, prior, weight):
    def objective(flow):
        return data(*small[:2], flow) + weight * prior(flow)

    result = estimate(*small[:2], data=data, prior=prior, weight=weight)
    assert result.converged
    assert objective(result.flow) < 1.01 * min(
        lbfgs_minimum(objective, start, 150) for start in (small[2], result.flow)
    )
    assert result.hurst is result.weight is result.divergent_share is None


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
@pytest.mark.parametrize("size", [(16, 19), (16, 16, 17)])
def test_a_linear_problem_against_its_closed_form(size, scale):
    target, frame = 3 * randn(1, len(size), *size).float(), torch.zeros(size)
    axes = range(-len(size), 0)
    result = estimate(
        frame,
        frame,
        data=lambda a, b, u: scale * (u - target).square().mean(),
        prior=lambda u: scale * sum((u - u.roll(1, axis)).square().mean() for axis in axes),
        periodic=True,
        volume=len(size) == 3,
    )
    k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in size), indexing="ij")
    gain = 1 / (1 + sum(2 - 2 * np.cos(component) for component in k))
    expected = np.fft.ifftn(np.fft.fftn(target[0], axes=axes) * gain, axes=axes).real
    np.testing.assert_allclose(result.flow, expected, atol=5e-3)


def test_one_prior_in_three_forms_gives_one_flow_and_one_spread(pair):
    options = {"uncertainty": True}
    fixed = {"hurst": 1, "weight": 5, "divergent_share": 0.5, "free_trends": False}
    library = estimate(*pair[:2], prior=priors.FractionalBrownian(**fixed), **options)
    subclass = estimate(*pair[:2], prior=PowerLaw(5, 0.5), **options)
    layer = estimate(*pair[:2], prior=FBM, weight=5, **options)
    torch.testing.assert_close(subclass.flow, library.flow, atol=2e-3, rtol=0)
    inner = (..., slice(10, -10), slice(10, -10))  # the layer's borders are open
    assert error(layer.flow[inner], library.flow[inner]) < 0.1 * error(library.flow, pair.flow)
    assert layer.std[inner].mean() / library.std[inner].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 255])
def test_the_prior_is_fitted_to_a_data_term_of_any_scale(pair, scale):
    result = estimate(*(scale * frame for frame in pair[:2]), data=DFD)
    fixed = [estimate(*pair[:2], data=DFD, hurst=1.5, weight=0.1 * 4**n).flow for n in range(4)]
    assert error(result.flow, pair.flow) < 1.05 * min(error(flow, pair.flow) for flow in fixed)
    assert result.converged
    assert result.divergent_share < 0.01


def test_intervals_cover_the_errors_of_callables(pair):
    result = estimate(*pair[:2], data=DFD, prior=FBM, weight=0.2, uncertainty=True)
    assert 0.85 < ((result.flow - pair.flow).abs() < 1.96 * result.std).float().mean() < 0.995


def test_a_callable_sees_the_callers_grey_levels(small):
    frames, seen = [(200 * f[0, 0] + 1000).numpy().astype(np.uint16) for f in small[:2]], []
    estimate(*frames, data=lambda a, b, u: seen.append((a, b)) or DFD(a, b, u))
    for given, got in zip(frames, seen[-1], strict=True):
        assert torch.equal(got, torch.tensor(given.astype(np.float32))[None, None])


def test_large_motion_is_searched_for_first():
    frame0, frame1, truth = particle_pair(uniform((128, 128), 14, -9), generator=seeded())
    flow = estimate(frame0, frame1, data=nn.DFDLoss(), prior=FBM, weight=1.0).flow
    assert error(flow, truth) < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_frames_that_only_the_data_term_can_compare(seed):
    truth = turbulent_flow((64, 64), 2, peak=1, generator=seeded(seed))
    frame0, frame1, _ = particle_pair(truth, diameter=4, generator=seeded(seed))
    result = estimate(
        frame0, 1 - frame1, data=lambda a, b, u: DFD(a, 1 - b, u), prior=FBM, weight=0.3
    )
    assert error(result.flow, truth) < 0.03
    assert result.measured.all()
    assert not result.notes


def test_a_search_that_leaves_the_frame_is_not_believed(small):
    frames = Frames(*small[:2], reference="midpoint", periodic=False)
    far = Start(frames.start(small[2] + 300, frames.grid(2)), frames.grid(2), frames)

    def naive(frame0, frame1, flow):  # as a user's own might be: nothing is left to mismatch
        return DFD(frame0, frame1, flow) * (flow.abs().median() < 100)

    away = BetterStart(lambda *_: far, FromCallable(naive))
    assert naive(*small[:2], small[2] + 300) == 0
    assert not away(frames, None, print).flow.any()


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_a_data_term_that_couples_pixels_under_a_gaussian_prior(scale):
    """Its probed curvature is 80 times too low at the shortest waves."""
    target, frame = sample_fbm(32, 0.5, generator=seeded()), texture((32, 32), generator=seeded())

    def data(frame0, frame1, u):
        rough = sum((u - u.roll(1, axis)).square().sum(1).mean() for axis in (2, 3))
        return scale * ((u - target).square().sum(1).mean() + 10 * rough) / 2

    with warnings.catch_warnings(action="ignore"):
        flow = estimate(frame, frame, data=data, prior=PowerLaw(3 * scale), periodic=True).flow
    ky, kx = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(32)] * 2, indexing="ij")
    gain = 1 / (1 + 20 * (2 - np.cos(kx) - np.cos(ky)) + 3 * (kx**2 + ky**2) ** 2)
    gain *= np.maximum(abs(kx), abs(ky)) < np.pi / 2 - 1e-6  # cells of 2 pixels hold no more
    np.testing.assert_allclose(flow, np.fft.ifft2(np.fft.fft2(target) * gain).real, atol=5e-3)


def test_rotation_stays_free_under_a_data_term_of_ones_own():
    x, y = pixel_grid((96, 96), torch.float32, "cpu") - 48
    *frames, truth = particle_pair(
        0.05 * torch.stack([-y, x])[None], diameter=4, generator=seeded()
    )
    assert error(estimate(*frames, data=DFD).flow, truth) < 0.025


def test_parts_that_write_to_their_arguments_spoil_nothing(small):
    class InPlace(priors.StationaryPrior):
        def precision(self, k2):
            return k2.add_(0.01).double().square()

    frames, expected = [f.clone() for f in small[:2]], estimate(*small[:2]).flow
    estimate(*frames, data=lambda a, b, u: DFD(a.sub_(a.mean()), b - b.mean(), u), prior=InPlace())
    assert torch.equal(estimate(*frames).flow, expected)


def test_a_sum_over_the_batch_is_refused(small):
    with pytest.raises(ValueError, match=r"prior \(FBMPrior\) must average over the batch"):
        estimate(*(f.repeat(2, 1, 1, 1) for f in small[:2]), prior=nn.FBMPrior(1, reduction="sum"))


def test_a_warning_points_at_the_caller(small):
    with pytest.warns(FlowWarning) as caught:
        estimate(0 * small[0], small[1])
    assert caught[0].filename == __file__


def test_the_data_terms_reference_decides(pair):
    options = {"data": nn.DFDLoss(), "prior": FBM, "weight": 0.1}
    stated = estimate(*pair[:2], reference="first", **options)
    assert torch.equal(estimate(*pair[:2], **options).flow, stated.flow)


@pytest.mark.parametrize("data", [DFD, partial(DFD)])
def test_a_mask_reaches_the_data_term(pair, data):
    usable = torch.ones(96, 112, dtype=torch.bool)
    usable[30:60, 40:70] = False
    frames = [torch.where(usable, frame, torch.nan) for frame in pair[:2]]
    result = estimate(*frames, mask=usable, data=data, prior=FBM, weight=0.1)
    assert (result.flow - pair.flow)[..., usable].norm(dim=1).mean() < 0.1
    assert not result.measured[0, ~usable].any()


@pytest.mark.parametrize("preset", ["accurate", "fast"])
def test_a_batch_gives_about_what_single_calls_do(pair, preset):
    options = {"data": DFD, "prior": FBM, "weight": 0.1, "preset": preset}
    crops = [[f[..., :48, x : x + 48] for f in pair[:2]] for x in (0, 60)]
    singles = torch.cat([estimate(*crop, **options).flow for crop in crops])
    batch = estimate(*map(torch.cat, zip(*crops, strict=True)), **options)
    assert batch.converged.tolist() == [True, True]
    assert error(batch.flow, singles) < 3e-3


def test_the_callers_state_is_left_alone(small):
    prior = nn.FBMPrior(1.0, amplitude=3.0, learn="amplitude")
    expected, state = estimate(*small[:2], data=DFD, prior=prior).flow, torch.get_rng_state()
    with torch.inference_mode():
        flow = estimate(small[0] + 0, small[1] + 0, data=DFD, prior=prior, weight=1.0).flow
    assert torch.equal(flow, expected)
    assert not expected.requires_grad
    assert prior.log_amplitude.grad is None
    assert torch.equal(state, torch.get_rng_state())


def test_identical_frames_give_zero(small):
    assert estimate(small[0], small[0], data=DFD, prior=FBM).flow.abs().max() < 1e-4


def test_a_solve_that_is_cut_short_says_so(small):
    with pytest.warns(FlowWarning, match="did not converge"):
        assert not estimate(*small[:2], data=DFD, prior=FBM, weight=0.1, max_steps=1).converged


def late_nan():
    calls = iter(range(100))
    return lambda u: u.square().mean() * (1 if next(calls) < 7 else math.nan)


FAULTS = {
    "returned NaN": lambda u: u.mean() * math.nan,
    "returned infinity": lambda u: u.mean() + math.inf,
    r"must return a real scalar, got torch.float32 of shape \(1, 2, 48, 56\)": lambda u: u.square(),
    "must return a scalar tensor with a gradient, got float": lambda u: u.mean().item(),
    "must return a scalar tensor with a gradient, got NoneType": lambda u: None,
    "has no gradient": lambda u: u.detach().mean(),
    "has no gradient with": lambda u: torch.ones((), requires_grad=True),
    "has 5376 NaN or infinite values": lambda u: (u - u.detach()).abs().sqrt().mean(),
}


@pytest.mark.parametrize("solve", [estimate, lambda a, b, **parts: nn.MAPFlow(**parts)(a, b)])
@pytest.mark.parametrize("role", ["data", "prior"])
@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_callable_is_named(small, solve, role, message):
    def my_term(*inputs):
        return FAULTS[message](inputs[-1])

    with pytest.raises(ValueError, match=rf"{role} \(my_term\) {message}"):
        solve(*small[:2], **{role: my_term})


def test_a_nan_in_the_midst_of_a_solve_is_named(small):
    with pytest.raises(ValueError, match=r"prior \(<lambda>\) returned NaN"):
        estimate(*small[:2], prior=late_nan())


def test_a_callables_own_error_says_whose_it_is(small):
    with pytest.raises(TypeError) as caught:
        estimate(*small[:2], prior=DFD)
    assert "raised by prior (DFDLoss)" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": nn.DFDLoss}, r"data is the class DFDLoss; pass DFDLoss\(...\)"),
        ({"prior": "fbm"}, "prior must be a part from torchfbm.priors, or a callable"),
        ({"data": priors.FractionalBrownian()}, "data must be a part from torchfbm.terms"),
        ({"prior": FBM, "hurst": 1}, r"prior \(FBMPrior\) takes no hurst"),
        ({"prior": PowerLaw(), "weight": 1}, r"prior \(PowerLaw\) takes no weight"),
        ({"prior": FBM, "weight": -1}, "weight must be a finite number above 0"),
        ({"prior": FBM, "weight": [1, 2]}, "weight must be one number"),
        ({"prior": PowerLaw(-1)}, r"precision of prior \(PowerLaw\) is NaN or negative"),
        ({"prior": PowerLaw(1, 1)}, r"divergent_share of prior \(PowerLaw\) must be"),
        ({"prior": priors.FractionalBrownian(hurst=4)}, "hurst must be between"),
        ({"data": DFD, "reference": "first"}, "has reference='midpoint'; give them the same"),
        ({"data": nn.DFDLoss(), "reference": "midpoint"}, "has reference='first'"),
        (
            {"prior": PowerLaw(torch.ones(3, 1, 1, 1))},
            r"prior \(PowerLaw\) must be a tensor of shape",
        ),
        ({"data": lambda a, b, u: 0, "mask": torch.ones(48, 56)}, "has no argument `mask`"),
    ],
)
def test_bad_parts(small, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate(*small[:2], **options)


def test_an_offset_that_would_swallow_the_texture_is_refused(small):
    with pytest.raises(ValueError, match="subtract their offset"):
        estimate(*(frame.double() + 1e8 for frame in small[:2]), data=DFD)
