import warnings

import pytest
import torch
from scipy.spatial import KDTree

from benchmarks.strewn import strew
from tests.helpers import error, seeded, uniform
from torchfbm import FlowWarning, estimate, nn, priors, sample_fbm, terms
from torchfbm.data import particle_pair, scalar_pair, scene, turbulent_flow
from torchfbm.data.sheet import draw_spots
from torchfbm.data.synthetic import _at

pytestmark = pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")

SIZE = (112, 128)
FLOW = turbulent_flow(SIZE, 1.0, peak=3, outer=100, inner=18, generator=seeded(3))
SPOTS = strew(FLOW[0], sigma=0.5)
DYE = torch.cat(scalar_pair(FLOW, slope=1.5, noise=0.003, generator=seeded())[:2])[:, 0]
WAVES = torch.cat(scalar_pair(FLOW, slope=0, blur=1.2, generator=seeded())[:2])[:, 0]
SPECKLE = (WAVES - WAVES.mean()).square()


def best(frames, **options):
    return estimate(*frames, preset="best", **options)


def ratio(frames, truth=FLOW, **options):
    """The best preset's error over the default's."""
    return error(best(frames, **options).flow, truth) / error(
        estimate(*frames, **options).flow, truth
    )


@pytest.fixture(scope="module")
def result():
    return best(SPOTS.frames, uncertainty=True, samples=2)


@pytest.mark.parametrize(
    ("traits", "limit"),
    [
        ({"sigma": 0.3}, 0.45),
        ({"sigma": 0.35, "integrated": False}, 0.45),
        ({"sigma": 0.6}, 0.7),
        ({"sigma": 0.9, "density": 0.07, "peak": 0.5}, 0.9),
        ({"flicker": 0.4, "wobble": 0.06}, 0.45),
        ({"sigma": 0.5, "peak": 2.5}, 0.65),
        ({"sigma": 0.5, "peak": 0.6, "background": torch.linspace(0, 0.35, 128)}, 0.6),
        ({"sigma": 0.5, "noise": 0.02}, 0.9),
    ],
    ids=["tiny", "sampled", "plain", "overlap", "flicker", "saturated", "background", "noise"],
)
def test_spots_beat_the_frame_difference(traits, limit):
    assert ratio(strew(FLOW[0], **traits).frames) < limit


def test_particles_may_vanish():
    frames = particle_pair(FLOW, dropout=0.2, noise=0.005, generator=seeded())[:2]
    assert ratio(frames) < 0.6


@pytest.mark.slow
def test_shadows_and_the_frames_scales_change_nothing(result):
    frame0, frame1 = SPOTS.frames.double()
    for frames in ((255 - frame0, 255 - frame1), (1e6 + frame0, 1e-3 * frame1)):
        assert error(best(frames).flow, result.flow[None]) < 0.3 * error(result.flow, FLOW)


def test_a_divergent_part_is_kept():
    swell = turbulent_flow(SIZE, 1.0, peak=1.5, inner=24, generator=seeded(4)).flip(1)
    flow = FLOW + swell * torch.tensor([1, -1]).view(1, 2, 1, 1)
    frames = strew(flow[0], sigma=0.5).frames
    assert best(frames).divergent_share > 0.01
    assert ratio(frames, flow) < 0.65


@pytest.mark.slow
@pytest.mark.parametrize("integrated", [True, False])
@pytest.mark.parametrize("shift", [(0.15, 1.3), (2.4, 0.75)])
def test_tiny_spots_do_not_lock(shift, integrated):
    flow = uniform((160, 160), *shift)
    frames = strew(flow[0], sigma=0.35, spread=0, integrated=integrated).frames
    assert (best(frames).flow - flow[0]).mean((1, 2)).abs().max() < 0.005


@pytest.mark.slow
def test_noisy_tiny_spots_do_not_take_over_the_first_flows_locking():
    flow = uniform((256, 256), 0.3, 1.75)
    frames = strew(flow[0], sigma=0.35, noise=0.02, integrated=False, seed=1).frames
    assert (best(frames).flow - flow[0]).mean((1, 2)).abs().max() < 0.008


def test_the_intervals_cover_the_error(result):
    assert 0.9 < ((result.flow - FLOW[0]).abs() < 1.96 * result.std).float().mean() < 0.99
    spread = (result.samples - result.flow).norm(dim=1).mean()
    assert 0.5 < spread / error(result.flow, FLOW) < 2


def test_it_says_that_it_used_spots(result):
    assert result.spot_weight.shape == SIZE
    assert result.spot_weight.min() > 0.9
    assert result.notes == ()
    plain = estimate(*SPOTS.frames)
    assert plain.spot_weight is None
    assert plain.particles is None


def test_the_particles_are_the_true_ones(result):
    found = result.particles
    distance, nearest = KDTree(SPOTS.position).query(found.position)
    inner = ((SPOTS.position > 3) & (SPOTS.position < torch.tensor([124, 108]))).all(1)
    assert (distance < 0.5).mean() > 0.95
    assert (KDTree(found.position).query(SPOTS.position[inner])[0] < 0.3).mean() > 0.9
    miss = (found.displacement - SPOTS.displacement[nearest]).abs()
    assert miss.median() < 0.005
    assert 0.87 < (miss < 1.96 * found.std).float().mean() < 0.99
    assert found.diameter.median() == pytest.approx(4 * (0.5**2 + 1 / 12) ** 0.5, rel=0.03)
    assert 0.8 < found.brightness.quantile(0.9) < 1.6
    assert (found.brightness[:, 0] / found.brightness[:, 1]).log().abs().median() < 0.05
    found.position.mul_(2)  # an ordinary tensor, and none of inference mode


def test_a_particle_keeps_its_own_displacement():
    """One in the middle strays from the flow, and its neighbours do not."""
    others = SPOTS.position[(SPOTS.position - 60).norm(dim=1) > 5]
    points = torch.cat([others, torch.tensor([[60.0, 60.0]])]).T
    shift = _at(FLOW, points)
    shift[0, -1] += 0.3
    ones = torch.ones(points.shape[1])
    frames = [draw_spots(points + half * shift, ones / 2, ones / 2, SIZE) for half in (-0.5, 0.5)]
    result = best([frame[0, 0] for frame in frames])
    nearest = (result.particles.position - 60).norm(dim=1).argmin()
    assert (result.particles.displacement[nearest] - shift[:, -1]).abs().max() < 0.02
    assert (result.flow - FLOW[0])[:, 60, 60].abs().max() < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frames", "reason"),
    [
        (DYE, "no separate spots"),
        (SPECKLE, "no better"),
        (strew(FLOW[0], sigma=3, density=0.003).frames, "8 px wide"),
        (strew(FLOW[0], noise=0.4).frames, "no separate spots"),
        (strew(uniform((48, 48), 1, 0)[0], density=0.0025).frames, "too few"),
        (torch.zeros(2, *SIZE), "no separate spots"),
        (torch.stack([SPOTS.frames, strew(FLOW[0], seed=1).frames], 1)[:, None], "channels"),
    ],
    ids=["dye", "speckle", "wide", "noise", "few", "blank", "channels"],
)
def test_without_spots_it_is_the_default_and_says_so(frames, reason):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = best(frames)
    assert torch.equal(result.flow, estimate(*frames).flow)
    assert not result.spot_weight.any()
    assert len(result.particles[0] if frames.ndim > 3 else result.particles) == 0
    assert "frame difference was used" in result.notes[-1]
    assert reason in result.notes[-1]
    assert [str(w.message) for w in caught if w.category is FlowWarning] == list(result.notes)


def test_unrelated_frames_match_no_particles():
    assert len(best((SPOTS.frames[0], strew(FLOW[0], seed=5).frames[1])).particles) == 0


def test_a_volume_gets_the_default():
    flow = turbulent_flow((20, 24, 24), peak=1.5, inner=10, generator=seeded())
    frames = particle_pair(flow, density=0.02, generator=seeded())[:2]
    result = best(frames, volume=True)
    assert torch.equal(result.flow, estimate(*frames, volume=True).flow)
    assert "plane frames only" in result.notes[-1]


def test_it_falls_back_region_by_region():
    flow = turbulent_flow((112, 256), 1.0, peak=3, outer=100, inner=18, generator=seeded(3))
    frames = strew(flow[0], sigma=0.5, noise=0.003).frames
    dye = scalar_pair(flow, slope=1.5, noise=0.003, generator=seeded())
    frames[..., 128:] = 200 * torch.cat(dye[:2])[:, 0, :, 128:]
    result, default = best(frames), estimate(*frames)
    spots, rest = (..., slice(64)), (..., slice(150, None))
    assert result.spot_weight[spots].mean() > 0.95
    assert result.spot_weight[rest].max() == 0
    assert error(result.flow[spots], flow[spots]) < 0.7 * error(default.flow[spots], flow[spots])
    assert error(result.flow[rest], flow[rest]) < 1.05 * error(default.flow[rest], flow[rest])
    assert result.particles.position[:, 0].max() < 130
    assert "% of the texture" in result.notes[-1]


def test_a_batch_gives_what_its_pairs_give(result):
    batch = best(torch.stack([DYE, SPOTS.frames], 1), uncertainty=True)
    assert error(batch.flow[0], FLOW) < 1.02 * error(estimate(*DYE).flow, FLOW)
    assert error(batch.flow[1], FLOW) == pytest.approx(error(result.flow, FLOW), rel=0.05)
    assert float(batch.std[1].mean()) == pytest.approx(float(result.std.mean()), rel=0.15)
    assert [len(p) for p in batch.particles] == [0, pytest.approx(len(result.particles), rel=0.03)]
    assert [note[:7] for note in batch.notes] == ["pair 0:"]


@pytest.mark.parametrize("flat", [0, 100, 255])
def test_colours_are_added_up_and_a_flat_channel_is_ignored(flat):
    colours = SPOTS.frames[:, None, None] * torch.tensor([1.0, 0.5, 0.0]).view(3, 1, 1)
    colours[:, :, 2] = flat
    assert ratio(colours) < 0.6


def test_masked_pixels_may_hold_anything():
    mask = torch.ones(SIZE, dtype=torch.bool)
    mask[30:70, 40:90] = False
    frames = SPOTS.frames.where(mask, torch.nan)
    found, default = best(frames, mask=mask), estimate(*frames, mask=mask)
    misses = [(r.flow - FLOW[0]).norm(dim=0)[mask].mean() for r in (found, default)]
    assert misses[0] < 0.7 * misses[1]
    assert not found.spot_weight[~mask].any()
    x, y = found.particles.position.T
    assert not ((x > 41) & (x < 88) & (y > 31) & (y < 68)).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "seed"), [("wall", (160, 192), 1), ("scratches", (320, 448), 3)]
)
def test_scenes_get_better(name, size, seed):
    frame0, frame1, flow, walls = scene(name, size, generator=seeded(seed))
    assert ratio((frame0, frame1), flow, walls=walls) < 0.95


def test_walls_hold_the_flow_beside_them():
    """The spots move along a wall, so only the wall itself can slow the flow there."""
    frames, walls = strew(uniform((64, 96), 1, 0)[0], noise=0.02).frames, torch.zeros(64, 96)
    walls[:16] = 1
    held, free = best(frames, walls=walls), best(frames, mask=1 - walls)
    assert held.spot_weight[24:].mean() > 0.3
    assert held.flow[0, 16].mean() < 0.7 * free.flow[0, 16].mean()


def test_vectors_may_sit_in_the_first_frame():
    frames = particle_pair(FLOW, diameter=2, reference="first", generator=seeded())[:2]
    assert ratio(frames, reference="first") < 0.6


def test_periodic_frames_are_as_good_at_their_borders():
    flow = sample_fbm(96, 2.0, generator=seeded())
    flow = 2 * flow / flow.abs().max() + 1
    points = 96 * torch.rand(2, 450, generator=seeded(1))
    shift = _at(flow.repeat(1, 1, 3, 3), points + 96)
    half = torch.full((450,), 0.5)
    frames = [draw_spots(points + 96 + s * shift, half, half, (288, 288)) for s in (-0.5, 0.5)]
    frames = [frame.view(3, 96, 3, 96).sum((0, 2)) for frame in frames]
    result = best(frames, periodic=True)
    miss = (result.flow - flow[0]).norm(dim=0)
    assert miss.mean() < 0.6 * error(estimate(*frames, periodic=True).flow, flow)
    assert torch.cat([miss[0], miss[:, 0]]).mean() < 2 * miss.mean()
    assert ((result.particles.position - 47.5).abs() <= 48).all()


def test_the_fitted_prior_can_be_given_back(result):
    again = best(SPOTS.frames, hurst=result.hurst, weight=result.weight, divergent_share=0)
    assert again.weight == pytest.approx(result.weight)
    assert error(again.flow, FLOW) < 1.15 * error(result.flow, FLOW)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"prior": priors.FractionalBrownian(hurst=2)}, {"prior": nn.FBMPrior(2.0), "weight": 1.0}],
)
def test_other_priors_serve(options):
    assert ratio(SPOTS.frames, **options) < 0.9


def test_the_term_is_a_part(result):
    assert torch.equal(estimate(*SPOTS.frames, data=terms.RigidSpots()).flow, result.flow)
    done = []
    quick = best(SPOTS.frames, data=terms.RigidSpots(rounds=1), progress=done.append)
    assert error(result.flow, FLOW) < error(quick.flow, FLOW)
    assert done == sorted(done)
    best(SPOTS.frames, progress=done.append)
    assert done[-4:-1] == pytest.approx([4 / 6, 5 / 6, 1])


@pytest.mark.parametrize("seed", range(6))
def test_small_and_odd_frames_give_a_finite_flow(seed):
    size = (16 + 3 * seed, 40 - 4 * seed)
    frames = strew(uniform(size, 1, 0.5)[0], sigma=0.3 + 0.3 * seed, seed=seed).frames
    result = best(frames, uncertainty=True, periodic=seed % 2 == 1)
    assert result.flow.isfinite().all()
    assert result.std.isfinite().all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: best(SPOTS.frames, data=nn.DFDLoss()), "would replace"),
        (lambda: terms.RigidSpots(rounds=0), "rounds"),
        (lambda: terms.RigidSpots(fallback=nn.DFDLoss()), "fallback"),
        (lambda: nn.MAPFlow(preset="best"), "preset"),
        (lambda: nn.MAPFlow(data=terms.RigidSpots()), "no gradients"),
    ],
)
def test_misuse_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
