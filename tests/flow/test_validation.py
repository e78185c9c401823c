import pytest
import torch

from tests.helpers import error, randn, seeded, uniform
from torchfbm import estimate, nn
from torchfbm.data import particle_pair, scene, texture, turbulent_flow
from torchfbm.flow.presets import PRESETS
from torchfbm.flow.search.pyramid import CoarseToFine
from torchfbm.images.background import static_background
from torchfbm.images.frames import Frames
from torchfbm.images.patches import RADIUS, Patches
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.ops.spectral.filters import gaussian_blur

pytestmark = pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")

SIZE = (160, 192)
X, Y = pixel_grid(SIZE, torch.float32, "cpu") - torch.tensor([95.5, 79.5])[:, None, None]


def along_x(speed):
    return torch.stack([speed, 0 * speed])[None]


def filmed(flow, still=0.0, seed=0):
    frame0, frame1, _ = particle_pair(flow, noise=0.01, generator=seeded(seed))
    return frame0 + still, frame1 + still


def specks(where):
    return where * particle_pair(uniform(SIZE, 0, 0), generator=seeded(9)).frame0


def searched(search, frames):
    start = search(Frames(*frames, reference="midpoint", periodic=False), None, lambda done: None)
    return start.grid.to_pixels(start.flow)


def test_a_patch_finds_its_affine_motion():
    flow = along_x(4 + 0.5 * Y)
    level = Frames(*filmed(flow), reference="midpoint", periodic=False).coarse(2)
    expected = torch.tensor([[[4.0, 0, 0.5 * 2 * RADIUS], [0, 0, 0]]])
    motion, match = Patches(level, 0, torch.tensor([[48.0, 40.0]])).fit(expected + 0.7, 8)
    torch.testing.assert_close(motion, expected, atol=0.3, rtol=0)
    assert match.correlation > 0.85


@pytest.mark.parametrize(
    "speed", [16 * torch.tanh(Y / 16), 20 * torch.exp(-((Y / 18) ** 2))], ids=["layer", "jet"]
)
def test_shear_of_one_pixel_per_pixel(speed):
    frames, inner = filmed(along_x(speed)), (..., slice(8, -8), slice(16, -16))
    assert error(searched(CoarseToFine(), frames)[inner], along_x(speed)[inner]) > 1
    assert error(estimate(*frames).flow[inner], along_x(speed)[inner]) < 0.06


@pytest.mark.parametrize("seed", [16, 21, 26, 60])
def test_a_false_match_does_not_outlast_the_repair(seed):
    truth, inner = along_x(16 * torch.tanh(Y / 16)), (..., slice(8, -8), slice(16, -16))
    assert error(estimate(*filmed(truth, seed=seed)).flow[inner], truth[inner]) < 0.06


@pytest.mark.parametrize("layer", [25, 1e-3], ids=["no slip", "slip"])
def test_a_textured_body_at_rest_beside_a_fast_stream(layer):
    solid, truth = Y < -30, along_x(25 * torch.tanh((Y + 30).clamp_min(0) / layer))
    paint = 2 * texture(SIZE, 1, 2, seeded(1))
    flow = estimate(*(torch.where(solid, paint, frame) for frame in filmed(truth))).flow
    errors = (flow - truth)[0].norm(dim=0)[:, 16:-16]
    assert errors[Y[:, 0] > -24].mean() < 0.1
    assert errors[Y[:, 0] < -50].mean() < 0.05


@pytest.mark.parametrize("covered", [X.abs() < 36, X.abs() < 999], ids=["a band", "everywhere"])
@pytest.mark.parametrize("sign", [1, -1], ids=["bright", "dark"])
def test_still_texture_over_the_fluid(covered, sign):
    truth = turbulent_flow(SIZE, 1.0, peak=2, inner=24, generator=seeded()) + 5
    frames = [sign * frame for frame in filmed(truth, specks(covered))]
    assert error(searched(CoarseToFine(), frames), truth) > 0.7
    result = estimate(*frames)
    assert error(result.flow, truth) < 0.1
    assert result.measured.float().mean() > 0.95


def test_the_still_layer_is_what_both_frames_hold():
    still = specks(1)
    frames = Frames(*filmed(uniform(SIZE, 7, 3), still), reference="midpoint", periodic=False)
    assert (
        torch.corrcoef(torch.stack([static_background(frames).layer.flatten(), still.flatten()]))[
            0, 1
        ]
        > 0.9
    )


def test_fluid_at_rest_stays_at_rest_beside_scratched_fluid_that_moves():
    truth = along_x(8 * torch.tanh(Y.clamp_min(0) / 10) ** 2)
    result = estimate(*filmed(truth, specks((Y > 25) & (X.abs() < 50))))
    assert result.flow[..., :70, :].norm(dim=1).mean() < 0.02
    assert result.measured[..., :70, :].all()
    assert error(result.flow, truth) < 0.06


@pytest.mark.parametrize(("side", "peak"), [(256, 20), (192, 16), (128, 12)])
def test_the_fast_preset_keeps_large_turbulent_displacements(side, peak):
    truth = turbulent_flow((side, side), 1.0, peak=peak, inner=12, generator=seeded())
    frame0, frame1, _ = particle_pair(truth, generator=seeded())
    assert error(estimate(frame0, frame1, preset="fast").flow, truth) < 0.4


def test_a_flow_that_matches_is_left_as_it_is(pair):
    plain = searched(CoarseToFine(), pair[:2])
    assert torch.equal(searched(PRESETS["accurate"].search, pair[:2]), plain)


def test_each_pair_of_a_batch_is_mended_on_its_own():
    made = [scene(name, (128, 160), generator=seeded(4)) for name in ("scratches", "jet", "body")]
    batch = estimate(*(torch.cat([each[i] for each in made]) for i in (0, 1)))
    for each, flow, amplitude in zip(made, batch.flow, batch.amplitude, strict=True):
        single = estimate(each.frame0, each.frame1)
        assert error(flow, single.flow) < 3e-3
        assert (amplitude / single.amplitude).log().abs().mean() < 0.01


@pytest.mark.slow
def test_gradients_pass_through_the_still_layer():
    frame0, frame1 = (f.double() for f in scene("scratches", 64, generator=seeded(1))[:2])
    layer, change = nn.MAPFlow(), randn(1, 1, 64, 64, seed=2)
    change = gaussian_blur(change, 1.0)
    leaf = frame1.clone().requires_grad_()
    layer(frame0, leaf)[:, 0].square().mean().backward()
    with torch.no_grad():
        ends = [layer(frame0, frame1 + h * change)[:, 0].square().mean() for h in (1e-5, -1e-5)]
    assert (leaf.grad * change).sum().item() == pytest.approx(
        (ends[0] - ends[1]).item() / 2e-5, rel=0.03
    )


@pytest.mark.parametrize("seed", range(6))
def test_lost_particles_are_not_paired_with_each_other(seed):
    truth = turbulent_flow(SIZE, 1.0, peak=0.3, inner=8, generator=seeded(seed))
    frames = particle_pair(truth, density=0.012, dropout=0.2, noise=0.02, generator=seeded(seed))[
        :2
    ]
    assert (estimate(*frames).flow - truth).norm(dim=1).max() < 0.5


def test_a_slip_line_does_not_move_into_the_fluid_at_rest():
    truth = along_x(6.0 * (Y > 1))
    flow = estimate(*particle_pair(truth, generator=seeded())[:2]).flow
    assert error(flow, truth) < 0.11
    assert flow[..., :76, :].norm(dim=1).mean() < 0.03
