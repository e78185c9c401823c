import pytest
import torch
from scipy.ndimage import distance_transform_edt

from tests.helpers import randn, seeded
from torchfbm import estimate, nn
from torchfbm.data import particle_pair, scene
from torchfbm.images.frames import Frames
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.terms import FrameDifference
from torchfbm.terms.no_slip import STRENGTH, NoSlip

pytestmark = pytest.mark.filterwarnings("error::torchfbm.FlowWarning")


def near_wall_error(flow, truth, solid):
    near = torch.from_numpy(distance_transform_edt(~solid) <= 5) & ~solid
    return (flow - truth)[0].norm(dim=0)[near].mean()


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
@pytest.mark.parametrize("name", ["wall", "body"])
@pytest.mark.parametrize("seed", range(2))
def test_walls_beat_a_mask_near_the_wall(name, seed):
    *frames, truth, solid = scene(name, (160, 192), generator=seeded(seed))
    masked, walled = estimate(*frames, mask=~solid), estimate(*frames, walls=solid)
    errors = [near_wall_error(result.flow, truth, solid) for result in (walled, masked)]
    assert errors[0] < max(0.6 * errors[1], 0.12)  # a mask alone is sometimes nearly as good
    assert walled.converged


@pytest.fixture(scope="module")
def channel():
    """Poiseuille flow between walls at rows 10 and 54, which hold NaN."""
    y = pixel_grid((64, 80), torch.float32, "cpu")[1] - 31.5
    speed = 4 * (1 - (y / 22) ** 2).clamp_min(0)
    *frames, truth = particle_pair(torch.stack([speed, 0 * y])[None], generator=seeded())
    return [frame.masked_fill(speed == 0, torch.nan) for frame in frames], truth, speed == 0


@pytest.mark.parametrize(
    "options", [{}, {"preset": "fast"}, {"weight": 5.0}, {"data": nn.DFDLoss()}], ids=str
)
def test_the_flow_and_its_spread_vanish_on_walls(channel, options):
    frames, truth, solid = channel
    result = estimate(*frames, walls=solid.numpy() * 255, uncertainty=True, samples=2, **options)
    for field in (result.flow, result.std, result.samples, result.measured):
        assert not field[..., solid].any()
    assert result.measured[0, ~solid].all()
    assert near_wall_error(result.flow, truth, solid) < 0.15


def test_each_pair_may_have_its_own_walls(channel):
    frames, _, solid = channel
    turned = [torch.cat([frame, frame.roll(4, -2)]) for frame in frames]
    batch = estimate(*turned, walls=torch.stack([solid, solid.roll(4, 0)])).flow
    single = estimate(*(frame[1:] for frame in turned), walls=solid.roll(4, 0)).flow
    torch.testing.assert_close(batch[1:], single, atol=0.01, rtol=0)


def test_walls_in_a_volume():
    z = pixel_grid((24, 24, 24), torch.float32, "cpu")[2] - 5.5
    truth = torch.stack([0.15 * z.clamp_min(0), 0 * z, 0 * z])[None]
    frames = particle_pair(truth, density=0.03, diameter=3, generator=seeded())[:2]
    assert near_wall_error(estimate(*frames, walls=z < 0, volume=True).flow, truth, z < 0) < 0.05


def test_the_added_term_is_the_squared_slip_on_the_surface(pair):
    frames = Frames(*pair[:2], reference="midpoint", periodic=False)
    grid, solid = frames.grid(2), (torch.arange(96) < 21)[None, None, :, None].expand(1, 1, 96, 112)
    plain, walled = (
        t.on(frames, grid, 2) for t in (FrameDifference(), NoSlip(FrameDifference(), solid))
    )
    rows = (torch.arange(grid.torus.shape[0]) + 0.5) * 2
    flow = (0.01 * rows[:, None]).expand(1, 2, *grid.torus.shape)  # 0.21 on the surface
    model, inner = walled.linearise(flow), plain.linearise(flow)
    expected = STRENGTH * model.mean_curvature.item() * 112 * 0.21**2 / (96 * 112)
    assert (walled.value(flow) - plain.value(flow)).item() == pytest.approx(expected, rel=0.01)
    step = 0.1 * randn(*flow.shape, dtype=torch.float32)
    moved = [term.linearise(flow + step, model.mean_curvature) for term in (walled, plain)]
    # The term is quadratic, so its gradient changes by exactly its curvature.
    scale = model.mean_curvature
    change = (moved[0].gradient - moved[1].gradient) - (model.gradient - inner.gradient)
    torch.testing.assert_close(
        change, model.excess(step) - inner.excess(step), atol=1e-5 * scale.item(), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"walls": torch.ones(96, 112)}, "walls covers every pixel; it must be True on solid"),
        ({"walls": torch.eye(96, 112), "mask": torch.eye(96, 112)}, "every pixel that mask keeps"),
        ({"walls": torch.zeros(96, 111)}, "walls must have shape"),
        ({"walls": torch.full((96, 112), torch.nan)}, "walls has 10752 NaN"),
    ],
)
def test_bad_walls(pair, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(*pair[:2], **options)
