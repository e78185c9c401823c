"""The resolution, the vorticity's error bar, and the samples that go with `std`."""

import numpy as np
import pytest
import torch

from benchmarks.resolution import measured_resolution
from benchmarks.scores import curl
from tests.helpers import seeded
from torchfbm import FlowWarning, estimate
from torchfbm.analysis import divergence
from torchfbm.data import particle_pair, scene, thick_scene, turbulent_flow
from torchfbm.flow.uncertainty.locking import peak_locking


def plane(noise):
    truth = turbulent_flow((160, 160), 1.0, inner=10, generator=seeded())
    return particle_pair(truth, noise=noise, generator=seeded())


PAIRS = {
    "clean": lambda: plane(0.01),
    "noisy": lambda: plane(0.1),
    "thick": lambda: thick_scene("turbulence", 12, 160, generator=seeded()),
    "jet": lambda: thick_scene("jet", 6, 160, generator=seeded()),
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("preset", ["accurate", "fast"])
def test_the_resolution_is_where_half_of_a_wave_is_kept(name, preset):
    frames = (frame[0, 0].numpy() for frame in PAIRS[name]()[:2])
    measured, stated = measured_resolution(*frames, preset=preset)
    assert stated == pytest.approx(measured, rel=0.25)


def test_the_resolution_is_coarser_where_there_are_no_particles():
    hole = torch.ones(160, 160)
    hole[50:110, 50:110] = 0
    frames = (frame[0, 0] for frame in plane(0.01)[:2])
    resolution = estimate(*frames, mask=hole > 0, uncertainty=True).resolution
    assert resolution.shape == (160, 160)
    assert resolution[80, 80] > 3 * resolution[hole > 0].median()


def test_a_jet_is_resolved_more_finely_than_the_still_fluid_round_it():
    *frames, truth, _ = scene("jet", (192, 256), generator=seeded())
    resolution, speed = estimate(*frames, uncertainty=True).resolution[0], truth[0].norm(dim=0)
    assert resolution[speed > speed.max() / 2].median() < resolution[speed < 0.05].median() / 1.5


@pytest.mark.parametrize("name", PAIRS)
def test_the_vorticitys_intervals_cover_its_error(name):
    pair = PAIRS[name]()
    result = estimate(*pair[:2], uncertainty=True)
    misses = np.abs(curl((result.flow - pair.flow)[0].numpy()))
    assert 0.9 < (misses < 1.96 * result.vorticity_std[0].numpy()).mean() < 0.995


def test_both_come_only_with_the_uncertainty_of_a_plane_flow(pair):
    volume = particle_pair(turbulent_flow((16, 16, 16), generator=seeded()), generator=seeded())
    for result in estimate(*pair[:2]), estimate(*volume[:2], volume=True, uncertainty=True):
        assert result.resolution is result.vorticity_std is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
@pytest.mark.parametrize("name", PAIRS)
def test_samples_scatter_by_std(name):
    result = estimate(*PAIRS[name]()[:2], uncertainty=True, samples=30)
    spread = (result.samples - result.flow[:, None]).square().mean(1).sqrt()
    assert (spread / result.std).median() == pytest.approx(1, abs=0.15)
    assert (spread / result.std).log().std() < 0.3


def test_samples_of_a_plane_flow_stay_free_of_divergence():
    result = estimate(*plane(0.01)[:2], divergent_share=0, samples=1)
    drawn = result.samples[:, 0] - result.flow
    assert divergence(drawn).std() < 0.1 * curl(drawn[0].numpy()).std()


@pytest.mark.filterwarnings("error::torchfbm.FlowWarning")
def test_samples_warn_if_most_of_their_gradient_is_extrapolated():
    rough = turbulent_flow((128, 128), 1 / 3, peak=2, inner=2, generator=seeded())
    frames = particle_pair(rough, noise=0.1, generator=seeded())[:2]
    with pytest.warns(FlowWarning, match="fine detail is extrapolated"):
        estimate(*frames, samples=1)
    estimate(*frames, uncertainty=True)
    estimate(*plane(0.01)[:2], samples=1)


def test_a_flow_that_spans_few_pixels_shows_no_false_peak_locking(pair):
    assert peak_locking(pair.flow, torch.ones_like(pair.frame0) > 0, False).sqrt() < 0.002
