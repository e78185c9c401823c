import itertools

import pytest
import torch

from tests.helpers import error, seeded
from torchfbm import estimate, nn
from torchfbm.analysis import divergence, vorticity
from torchfbm.data import SyntheticPairs, mixture, motions, random_pair
from torchfbm.data.navier_stokes import NavierStokes
from torchfbm.data.sensors import sensed_fields
from torchfbm.ops.grids.torus import pixel_grid

pytestmark = pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")


@pytest.fixture(autouse=True)
def one_simulation(monkeypatch):
    monkeypatch.setattr(mixture, "POOL", 1)


def samples(count, size=(64, 80), **options):
    return list(SyntheticPairs(size, count=count, **options))


def test_the_stream_is_fbm_alone_unless_asked():
    stream = SyntheticPairs((32, 32))
    expected = random_pair((32, 32), generator=seeded(stream.base + 3))
    assert torch.equal(stream.sample(3)["flow"], expected.flow[0])


@pytest.mark.parametrize("kind", ["simulated_share", "scene_share"])
@pytest.mark.parametrize("reference", ["midpoint", "first"])
def test_the_frames_move_by_their_flow(kind, reference):
    options = {kind: 1, "scalar_share": 0, "noise": (0, 0), "peak": (3, 3)}
    found = samples(6, reference=reference, **options)
    frame0, frame1, flow = (
        torch.stack([s[k] for s in found]) for k in ("frame0", "frame1", "flow")
    )
    assert 1.5 < flow.norm(dim=1).max() < 3.001
    assert error(estimate(frame0, frame1, reference=reference).flow, flow) < 0.1


def test_most_flows_are_divergence_free_and_unlike_a_gaussian_s():
    flows = torch.stack([s["flow"] for s in samples(30, simulated_share=0.5, scene_share=0.5)])
    curl, spread = (f(flows)[..., 4:-4, 4:-4].flatten(1) for f in (vorticity, divergence))
    assert 0.6 < (spread.norm(dim=1) < 0.1 * curl.norm(dim=1)).float().mean() < 1
    kurtosis = (curl**4).mean(1) / (curl**2).mean(1) ** 2
    assert kurtosis.median() > 3.3


def test_a_sample_depends_on_its_seed_and_index_alone():
    options = {"simulated_share": 0.6, "scene_share": 0.3}
    whole = samples(5, (32, 32), **options)
    mixture._simulation.cache_clear()
    torch.manual_seed(9)
    for a, b in zip(whole[2:], samples(3, (32, 32), start=2, **options), strict=True):
        assert torch.equal(a["frame1"], b["frame1"])
    assert not any(torch.equal(a["flow"], b["flow"]) for a, b in itertools.combinations(whole, 2))


def test_solids_stand_still():
    found = (motions.scene_motion((64, 64), 4, seeded(seed)) for seed in range(20))
    solid = [motion for motion in found if motion.walls.any()]
    assert solid
    assert not any(motion.flow[..., motion.walls].any() for motion in solid)


@pytest.mark.parametrize("order", [1, 2])
def test_an_ideal_fluid_keeps_what_it_carries(order):
    """Each order conserves the variance of its own scalar, and not that of the other's."""
    x, y = pixel_grid((48, 48), torch.float64, "cpu") * (2 * torch.pi / 48)
    velocity = torch.stack([(2 * y).sin() + (3 * y).cos(), (x + 1).sin() + (4 * x).cos()])[None]
    k2 = sum(k**2 for k in torch.meshgrid([torch.fft.fftfreq(48)] * 2, indexing="ij"))

    def variances(flow):
        power = torch.fft.fft2(flow).abs().square()
        return torch.stack([power.sum(), (power * k2).sum()])

    fluid = NavierStokes(velocity, 0.0, order=order)
    fluid.advance(6.0)
    change = (variances(fluid.velocity) / variances(velocity) - 1).abs()
    assert change[order - 1] < 1e-3
    assert order == 2 or change[1] > 0.1


@pytest.mark.parametrize(
    "options", [{"scene_share": -0.1}, {"scene_share": 0.6, "simulated_share": 0.6}]
)
def test_shares_must_be_shares(options):
    with pytest.raises(ValueError, match="together at most 1"):
        SyntheticPairs(**options)


@pytest.mark.slow
def test_lab_pairs_move_as_their_flow_says():
    stream, ratios, solid = SyntheticPairs((48, 80), lab_share=1.0, count=40), [], 0
    for sample in stream:
        frame0, frame1, flow = (sample[name][None] for name in ("frame0", "frame1", "flow"))
        assert flow.shape == (1, 2, 48, 80)
        assert torch.cat([frame0, frame1]).isfinite().all()
        solid += bool(flow.isnan().any())
        right, reverse = (
            nn.DFDLoss(reference="midpoint")(frame0, frame1, sign * flow.nan_to_num())
            for sign in (1, -1)
        )
        ratios.append(right / reverse)
    assert max(ratios) < 1.03  # some are all noise
    assert torch.stack(ratios).median() < 0.5
    assert solid
    with pytest.raises(ValueError, match="at the midpoint"):
        SyntheticPairs(lab_share=0.1, reference="first").sample(0)


def test_sensors_read_a_divergence_free_field():
    points, values, flow = sensed_fields(motions.simulate(seeded()), (24, 32), 6, 50, 0.1, seeded())
    assert all(len(own.unique(dim=0)) == 50 for own in points)
    x, y = points[2].long().T
    assert (values[2] - flow[2, :, y, x].T).std().item() == pytest.approx(0.1, rel=0.25)
    assert divergence(flow).std() < 0.15 * vorticity(flow).std()
