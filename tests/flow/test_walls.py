import pytest
import torch
from scipy.ndimage import distance_transform_edt

from tests.helpers import seeded
from torchfbm import estimate, nn
from torchfbm.data import particle_pair, scene
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.terms.walls import Walls

pytestmark = pytest.mark.filterwarnings("error::torchfbm.FlowWarning")


def near_wall_error(flow, truth, solid):
    near = torch.from_numpy(distance_transform_edt(~solid) <= 5) & ~solid
    return (flow - truth)[0].norm(dim=0)[near].mean()


@pytest.mark.slow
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


def test_the_added_term_is_the_squared_slip_on_the_surface():
    rows = torch.arange(96.0)[:, None].expand(1, 2, 96, 112)
    cost = Walls(rows[:, :1] < 21)(0.01 * rows)  # both components are 0.205 on the surface
    assert cost.item() == pytest.approx(112 * 0.205**2 / (96 * 112), rel=1e-5)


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
