import pytest
import torch

from tests.helpers import error, randn, seeded, uniform
from torchfbm import FlowWarning, estimate
from torchfbm.data import particle_pair, turbulent_flow
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.ops.spectral.filters import binomial_blur, dilate, fill_gaps

SIZE = (128, 192)


def half_seeded(flow, noise, **particles):
    """Particles up to column 99, and noise alone beyond."""
    frames = particle_pair(flow, generator=seeded(), **particles)[:2]
    hiss = noise * randn(2, *SIZE, dtype=torch.float32)
    with pytest.warns(FlowWarning, match="could not be measured") as caught:
        result = estimate(
            *(f[0, 0] * (torch.arange(192) < 100) + h for f, h in zip(frames, hiss, strict=True))
        )
    assert len(caught) == 1
    return result


@pytest.mark.parametrize("noise", [0, 0.02, 0.1])
@pytest.mark.parametrize("particles", [{}, {"density": 0.02}, {"diameter": 4.5}], ids=str)
def test_measured_ends_within_8_px_of_the_last_particle(noise, particles):
    flow = turbulent_flow(SIZE, 1.0, peak=3, inner=12, generator=seeded())
    result = half_seeded(flow, noise, **particles)
    assert result.measured[:, :92].float().mean() > 0.97
    assert not result.measured[:, 108:].any()
    assert result.converged


@pytest.mark.parametrize("noise", [0, 0.03])
def test_the_guess_does_not_carry_on_a_slope(noise):
    x = pixel_grid(SIZE, torch.float32, "cpu")[0]
    result = half_seeded(torch.stack([0 * x, 0.06 * x])[None], noise)
    for part in result.flow:
        assert (
            part[result.measured].min() <= part.min() <= part.max() <= part[result.measured].max()
        )
    assert result.flow[1, :, 130:].mean() > 4.5  # the edge has 6, and the mean is 3


def test_a_flow_no_larger_than_its_noise_gets_a_warning():
    frame0, frame1, _ = particle_pair(uniform((96, 96), 0.05, 0), noise=0.1, generator=seeded())
    with pytest.warns(FlowWarning, match="the flow is mostly noise"):
        result = estimate(frame0, frame1, hurst=1.0, weight=1.0)
    assert error(result.flow, uniform((96, 96), 0.05, 0)) > 0.05
    frames = particle_pair(uniform((96, 96), 2, 0), noise=0.1, generator=seeded())[:2]
    assert estimate(*frames, hurst=1.0, weight=1.0).notes == ()


def layered_pair():
    layers = [
        particle_pair(
            uniform((128, 128), 3 + 0.4 * n, 0), density=0.008, diameter=3, generator=seeded(n)
        )
        for n in range(5)
    ]
    return [sum(layer[i] for layer in layers) for i in (0, 1)]


def test_particles_that_disagree_with_their_neighbours_are_averaged():
    result = estimate(*layered_pair())
    assert error(result.flow, uniform((128, 128), 3.8, 0)) < 0.2  # the layers scatter by 0.57 px
    assert result.notes == ()


def test_scatter_that_the_fit_does_not_explain_gets_a_warning(monkeypatch):
    monkeypatch.setattr("torchfbm.priors.whittle_flow.SCATTER_SHARES", (0.0,))
    with pytest.warns(FlowWarning, match="fine detail is mostly noise"):
        estimate(*layered_pair())


@pytest.mark.parametrize("size", [(13, 22), (5, 9, 6)])
def test_gaps_are_filled_from_within_the_range_of_what_is_known(size):
    field, known = randn(2, 2, *size), (randn(2, 1, *size, seed=1) > 1).double()
    filled, there = fill_gaps(field.where(known > 0, 99), known), known.expand_as(field) > 0
    torch.testing.assert_close(filled[there], field[there])
    assert field[there].min() <= filled.min() <= filled.max() <= field[there].max()


@pytest.mark.parametrize("size", [(3, 22), (5, 9, 6)])
def test_small_filters_against_scipy(size):
    from scipy import ndimage

    field = randn(1, 1, *size)
    for periodic, mode in ((False, "nearest"), (True, "wrap")):
        expected = field[0, 0].numpy()
        for axis in range(len(size)):
            expected = ndimage.correlate1d(expected, [0.25, 0.5, 0.25], axis, mode=mode)
        torch.testing.assert_close(binomial_blur(field, periodic)[0, 0], torch.from_numpy(expected))
    grown = ndimage.maximum_filter((field > 1.8)[0, 0].numpy(), 9, mode="constant")
    assert torch.equal(dilate(field > 1.8, 4)[0, 0], torch.from_numpy(grown))
