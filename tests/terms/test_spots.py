"""The parts of the data term of rigid spots. tests/flow/test_best.py has the whole."""

import math

import pytest
import torch

from benchmarks.strewn import strew
from tests.helpers import seeded
from torchfbm.data import turbulent_flow
from torchfbm.images.frames import Frames
from torchfbm.terms.spots.detection import merge_spots
from torchfbm.terms.spots.exposure import expose, spot_width
from torchfbm.terms.spots.fit import SpotFit
from torchfbm.terms.spots.population import FLUX, NUMBERS, PLACE

FLOW = turbulent_flow((96, 112), 1.2, peak=3, inner=24, generator=seeded(1))


def frames_of(images):
    return Frames(*images[:, None, None], reference="midpoint", periodic=False)


def fitted(images, flow=FLOW):
    frames = frames_of(images)
    exposure, grid = expose(frames, 0), frames.grid(2)
    fit = SpotFit(exposure, spot_width(exposure))
    for _ in range(6):
        fit.improve(grid.extend(flow), grid, lambda spots: 0.01)
    return fit


@pytest.mark.parametrize("sigma", [0.4, 0.7, 1.2])
def test_the_width_is_read_from_the_autocorrelation(sigma):
    images = strew(FLOW[0], sigma=sigma, spread=0, peak=0.4, noise=0.02).frames
    expected = math.sqrt(sigma**2 + 1 / 12)
    assert spot_width(expose(frames_of(images), 0)) == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_saturation_is_found_also_under_noise(noise):
    clipped = strew(FLOW[0], peak=2.5).frames == 255
    found = expose(frames_of(strew(FLOW[0], peak=2.5, noise=noise).frames), 0).saturated
    assert found[clipped].float().mean() > 0.98
    assert found.sum() < 1.5 * clipped.sum()
    assert not expose(frames_of(strew(FLOW[0], peak=0.5, noise=noise).frames), 0).saturated.any()


@pytest.mark.parametrize(("integrated", "apertures"), [(True, (0.95, 1)), (False, (0, 0.6))])
def test_the_fit_finds_the_population(integrated, apertures):
    traits = {"sigma": 0.4, "spread": 0.1, "flicker": 0.1, "wobble": 0.06, "density": 0.03}
    population = fitted(strew(FLOW[0], integrated=integrated, **traits).frames).population
    assert population.width == pytest.approx(math.sqrt(0.16 + integrated / 12), rel=0.03)
    assert apertures[0] <= population.shape.aperture <= apertures[1]
    assert abs(population.shape.aspect) < 0.02
    assert 0.05 < population.spread < 0.12  # the pixel's own width hides some of it
    assert 0.012 < population.wobble < 0.04  # half the change between the frames, and likewise
    assert 0.04 < population.flicker < 0.11


def test_the_fit_finds_the_noise_and_the_background():
    ramp = torch.linspace(0.1, 0.3, 112)
    images = strew(FLOW[0], peak=0.5, noise=0.02, background=ramp).frames
    fit = fitted(images)
    scale = images.std() / fit.exposure.grey.std() / 255
    assert float(fit.noise * scale) == pytest.approx(0.02, rel=0.15)
    slope = (fit.background[..., 90] - fit.background[..., 20]).mean() * scale
    assert float(slope) == pytest.approx(float(ramp[90] - ramp[20]), rel=0.05)


def test_spots_that_coincide_merge_at_their_centroid():
    spots = torch.zeros(NUMBERS, 4)
    spots[PLACE] = torch.tensor([[9.9, 30.0, 10.2, 11.5], [5.0, 2.0, 5.0, 5.0]])
    spots[FLUX] = torch.tensor([1.0, 5.0, 2.0, 4.0])
    merged = merge_spots(spots, 0.8)
    assert merged[FLUX].tolist() == [5, 3, 4]
    torch.testing.assert_close(merged[PLACE, 1], torch.tensor([10.1, 5.0]))
