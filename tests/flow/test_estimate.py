import warnings

import numpy as np
import pytest
import torch

from tests.helpers import error, seeded, uniform
from torchfbm import FlowWarning, estimate, nn, sample_fbm
from torchfbm.data import particle_pair, scalar_pair, texture, turbulent_flow
from torchfbm.ops.grids.torus import pixel_grid

pytestmark = pytest.mark.filterwarnings("error::torchfbm.FlowWarning")
each_preset = pytest.mark.parametrize("preset", ["accurate", "fast"])


def turbulence(size=(128, 128), seed=0, **options):
    return turbulent_flow(size, 1.0, **{"inner": 12, **options}, generator=seeded(seed))


@pytest.mark.parametrize("make", [particle_pair, scalar_pair])
@pytest.mark.parametrize("reference", ["midpoint", "first"])
@pytest.mark.parametrize(("preset", "limit"), [("accurate", 0.075), ("fast", 0.1)])
def test_turbulence(make, reference, preset, limit):
    frame0, frame1, truth = make(turbulence((131, 157)), reference=reference, generator=seeded())
    result = estimate(frame0[0, 0], frame1[0, 0], reference=reference, preset=preset)
    assert result.flow.shape == (2, 131, 157)
    assert error(result.flow, truth) < limit
    assert result.converged is True
    assert result.measured.all()
    assert result.std is None


@each_preset
@pytest.mark.parametrize("shift", [(25, 0), (-17.7, 17.4), (2.3, -24.6)])
def test_large_shifts_with_a_dimmer_second_frame(shift, preset):
    frame0, frame1, truth = particle_pair(uniform((160, 192), *shift), generator=seeded())
    assert error(estimate(frame0, 0.7 * frame1, preset=preset).flow, truth) < 0.04


@each_preset
@pytest.mark.parametrize("side", [32, 48])
def test_frames_with_one_coarse_level(side, preset):
    frame0, frame1, truth = particle_pair(uniform((side, side), 2.6, -1.7), generator=seeded())
    assert error(estimate(frame0, frame1, preset=preset).flow, truth) < 0.04


def test_solid_rotation_costs_nothing_at_the_borders():
    x, y = pixel_grid((128, 128), torch.float32, "cpu") - 64
    frame0, frame1, truth = particle_pair(0.05 * torch.stack([-y, x])[None], generator=seeded())
    assert error(estimate(frame0, frame1).flow, truth) < 0.01


def test_uneven_light(pair):
    light = torch.linspace(0.2, 1, 112)
    flow = estimate((pair.frame0 + 0.2) * light, pair.frame1 * light.sqrt()).flow
    assert error(flow, pair.flow) < 1.5 * error(estimate(*pair[:2]).flow, pair.flow)


@pytest.mark.parametrize("size", [(64, 64), (75, 90)])
@pytest.mark.parametrize(("preset", "limit"), [("accurate", 0.03), ("fast", 0.06)])
def test_periodic_frames(size, preset, limit):
    truth = sample_fbm(size, 2.0, generator=seeded())
    truth = truth * 2 / truth.abs().max() + 3
    image = texture(size, slope=1, generator=seeded(1))
    result = estimate(
        nn.Warp(periodic=True)(image, truth), image, reference="first", periodic=True, preset=preset
    )
    assert error(result.flow, truth) < limit


@each_preset
@pytest.mark.parametrize("side", range(32, 41))
def test_periodic_frames_of_any_side(side, preset):
    image = texture((side, side + 16), slope=1, generator=seeded())
    result = estimate(image, image.roll(1, -1), periodic=True, preset=preset, uncertainty=True)
    assert error(result.flow, uniform((side, side + 16), 1, 0)) < 0.03
    assert result.measured.shape[1:] == result.std.shape[2:] == (side, side + 16)


def test_the_fast_preset_takes_finer_cells_on_the_smallest_frames():
    flows = [turbulence((64, 64), s, peak=1.5)[..., :20, :20] for s in range(16)]
    pairs = [particle_pair(flow, generator=seeded(s)) for s, flow in enumerate(flows)]
    *frames, truth = (torch.cat(parts) for parts in zip(*pairs, strict=True))
    with warnings.catch_warnings(action="ignore"):
        assert error(estimate(*frames, preset="fast").flow, truth) < 0.18  # 0.21 on cells of 4


@pytest.mark.parametrize(("make", "noise"), [(particle_pair, 0.1), (scalar_pair, 0.04)])
def test_the_fit_is_close_to_the_best_fixed_prior_in_noise(make, noise):
    frame0, frame1, truth = make(turbulence(), noise=noise, generator=seeded())
    fixed = [
        error(estimate(frame0, frame1, hurst=h, weight=0.3 * 4**h * 4**step).flow, truth)
        for h in (0.5, 1.5)
        for step in range(4)
    ]
    assert error(estimate(frame0, frame1).flow, truth) < 1.1 * min(fixed)


@pytest.mark.parametrize("hurst", [0.7, 1.5])
def test_hurst_is_fitted(hurst):
    truth = turbulent_flow((192, 192), hurst, peak=3, generator=seeded())
    assert estimate(*particle_pair(truth, density=0.1, generator=seeded())[:2]).hurst.item() == (
        pytest.approx(hurst, abs=0.3)
    )


def test_the_divergent_share_is_fitted_or_fixed():
    free, other = turbulence(), turbulence(seed=1)
    assert estimate(*particle_pair(free, generator=seeded())[:2]).divergent_share < 0.005
    mixed = free + 0.6 * torch.stack([-other[:, 1], other[:, 0]], 1)
    frames = particle_pair(mixed, generator=seeded())[:2]
    fitted = estimate(*frames)
    with warnings.catch_warnings(action="ignore"):
        fixed = estimate(*frames, divergent_share=0.0, hurst=1, weight=5.0)
    assert 0.1 < fitted.divergent_share < 0.45
    assert (fixed.divergent_share, fixed.hurst, fixed.weight) == (0, 1, 5)
    assert error(fitted.flow, mixed) < 0.4 * error(fixed.flow, mixed)


@each_preset
def test_a_batch_gives_what_single_calls_do(preset):
    pairs = [
        particle_pair(turbulence((64, 80), s, peak=s + 1), generator=seeded(s)) for s in range(3)
    ]
    frame0, frame1, _ = (torch.cat(parts) for parts in zip(*pairs, strict=True))
    singles = torch.cat([estimate(*pair[:2], preset=preset).flow for pair in pairs])
    batch = estimate(frame0[:, 0], frame1[:, 0], preset=preset).flow
    torch.testing.assert_close(batch[:2], singles[:2], atol=2e-3, rtol=0)
    # A change in the frames' last bit moves the third flow's worst pixel by 0.003.
    torch.testing.assert_close(batch, singles, atol=1e-2, rtol=0)
    assert error(batch, singles) < 3e-4


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(">u2") * 16,
        lambda a: a.astype(np.int64) + 2**40,
        lambda a: a * 1e-30,
        lambda a: a.astype(np.float32) * 1e30,
        lambda a: a[::-1].copy()[::-1],
        lambda a: torch.from_numpy(a).half(),
        lambda a: 255 - a,
    ],
)
def test_any_type_and_scale(pair, convert):
    frames = [(frame[0, 0].clamp(0, 1) * 255).byte().numpy() for frame in pair[:2]]
    expected = estimate(*frames).flow
    torch.testing.assert_close(estimate(*map(convert, frames)).flow, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("reference", ["first", "midpoint"])
@pytest.mark.parametrize("size", [(16, 16), (17, 90), (96, 112)])
@each_preset
def test_identical_frames_give_zero(pair, size, reference, preset):
    frame = pair.frame0[..., : size[0], : size[1]]
    assert not estimate(frame, frame, reference=reference, preset=preset).flow.any()


@pytest.mark.parametrize(("preset", "limit"), [("accurate", 0.08), ("fast", 0.12)])
def test_a_mask_hides_a_static_reflection(pair, preset, limit):
    usable = torch.ones(96, 112, dtype=torch.bool)
    usable[30:60, 40:70] = False
    glare = 50 * torch.rand(96, 112, generator=seeded())
    glare[40, 50] = torch.nan
    result = estimate(
        *(torch.where(usable, f.double() + 1e8, glare) for f in pair[:2]),
        mask=usable,
        preset=preset,
    )
    assert (result.flow - pair.flow)[..., usable].norm(dim=1).mean() < limit
    assert not result.measured[0, ~usable].any()


def test_a_warm_start_reaches_beyond_the_search():
    frame0, frame1, truth = particle_pair(uniform((64, 256), 70, 0), generator=seeded())
    with pytest.warns(FlowWarning, match="could not be measured"):
        flow = estimate(frame0, frame1, initial=truth[0] + 1.5).flow
    assert error(flow[..., 40:-40], truth[..., 40:-40]) < 0.02


@pytest.mark.parametrize(
    ("case", "cause", "least"),
    [("blank", "no texture in frame0", 1), ("unrelated", "unrelated", 0.8)],
)
@each_preset
def test_what_cannot_be_measured_is_said(pair, case, cause, least, preset):
    other = torch.full_like(pair.frame0, 0.3) if case == "blank" else pair.frame1.flip(-1)
    with pytest.warns(FlowWarning) as caught:
        result = estimate(other, pair.frame1, preset=preset)
    assert cause in str(caught[0].message)
    assert result.notes[0] == str(caught[0].message)
    assert result.flow.isfinite().all()
    assert (~result.measured).float().mean() >= least


def test_the_fast_preset_names_itself_when_frames_do_not_match(pair):
    with pytest.warns(FlowWarning) as caught:
        estimate(pair.frame0, pair.frame1.flip(-1), preset="fast")
    assert "too far apart for the fast preset" in str(caught[0].message)


def test_large_turbulent_displacements():
    frame0, frame1, truth = particle_pair(turbulence((256, 256), peak=20), generator=seeded())
    assert error(estimate(frame0, frame1).flow, truth) < 0.1


def test_hot_pixels_do_no_harm(pair):
    frames = [200 * frame + 100 for frame in pair[:2]]
    for frame in frames:
        frame[..., [40, 70, 12], [40, 100, 20]] = 65535
    assert error(estimate(*frames).flow, pair.flow) < 0.04


def test_half_black_frames(pair):
    lit = torch.arange(112) < 56
    with pytest.warns(FlowWarning):
        result = estimate(pair.frame0 * lit, pair.frame1 * lit)
    assert result.flow.isfinite().all()
    assert result.measured[..., :50].all()
    assert not result.measured[..., 64:].any()
    assert error(result.flow[..., :48], pair.flow[..., :48]) < 0.1


def test_a_solve_that_is_cut_short_says_so(pair):
    with pytest.warns(FlowWarning, match="did not converge"):
        assert not estimate(*pair[:2], max_steps=1).converged
    with pytest.warns(FlowWarning, match="did not converge"):  # a weak prior settles slowly
        assert not estimate(*pair[:2], weight=1e-6, max_steps=3).converged


FRAME = np.zeros((32, 32))


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        ((FRAME, FRAME[1:]), {}, "frame0 and frame1 must have the same shape.*crop"),
        ((FRAME, FRAME + np.nan), {}, "frame1 has 1024 NaN or infinite.*mask"),
        ((FRAME - np.inf, FRAME), {}, "frame0 has 1024 NaN or infinite"),
        ((FRAME[:8], FRAME[:8]), {}, "at least 16 pixels"),
        ((np.zeros((32, 32, 3)),) * 2, {}, "channels-last"),
        ((FRAME, FRAME), {"hurst": 4}, "hurst must be between 0 and 3"),
        ((FRAME, FRAME), {"weight": 0}, "weight must be"),
        ((FRAME, FRAME), {"divergent_share": 1}, "divergent_share must be"),
        ((FRAME, FRAME), {"preset": "quick"}, "preset must be one of 'accurate'"),
        ((FRAME, FRAME), {"reference": "last"}, "reference must be one of"),
        ((FRAME, FRAME), {"mask": FRAME}, "mask excludes every pixel"),
        ((FRAME, FRAME), {"mask": FRAME[1:]}, "mask must have shape"),
        ((FRAME, FRAME), {"initial": np.zeros((32, 32, 2))}, "initial must be a flow"),
        (("a.png", "b.png"), {}, "frame0 must be an array.*read_image"),
    ],
)
def test_bad_input(frames, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate(*frames, **options)


@pytest.mark.parametrize(("preset", "limit"), [("accurate", 0.08), ("fast", 0.15)])
def test_volumes(preset, limit):
    truth = turbulent_flow((32, 40, 36), 1.0, peak=2.5, inner=10, generator=seeded())
    frame0, frame1, _ = particle_pair(truth, density=0.02, diameter=3, generator=seeded())
    result = estimate(frame0[0, 0], frame1[0, 0], volume=True, preset=preset)
    assert result.flow.shape == (3, 32, 40, 36)
    assert error(result.flow, truth) < limit


@pytest.mark.parametrize("blur", [2, 4])
def test_very_smooth_dye_is_not_taken_for_a_rough_divergent_flow(blur):
    frame0, frame1, truth = scalar_pair(
        turbulence((160, 160), inner=20), blur=blur, generator=seeded()
    )
    result = estimate(frame0, frame1)
    assert result.divergent_share < 0.05
    assert error(result.flow, truth) < 0.08
