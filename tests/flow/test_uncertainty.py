import pytest
import torch

from tests.helpers import seeded
from torchfbm import estimate
from torchfbm.analysis import sae
from torchfbm.data import particle_pair, scene, turbulent_flow
from torchfbm.data.scenes import SCENES
from torchfbm.experiments.paper import Paper
from torchfbm.flow.pair import solve
from torchfbm.flow.parts import assemble
from torchfbm.flow.presets import PRESETS
from torchfbm.flow.uncertainty.closed_form import local_variance
from torchfbm.flow.uncertainty.locking import peak_locking
from torchfbm.flow.uncertainty.posterior import _closed_variance, _drawn_variance, deviations
from torchfbm.images.frames import Frames
from torchfbm.ops.grids.torus import pixel_grid
from torchfbm.priors.varying import VaryingFBM


@pytest.mark.parametrize("noise", [0, 0.08])
def test_intervals_cover_the_errors(noise):
    truth = turbulent_flow((128, 128), 1.0, inner=12, generator=seeded(5))
    result = estimate(*particle_pair(truth, noise=noise, generator=seeded())[:2], uncertainty=True)
    assert result.std.shape == truth.shape
    assert 0.85 < ((result.flow - truth).abs() < 1.96 * result.std).float().mean() < 0.99


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
def test_intervals_widen_where_particles_are_missing(pair):
    seeded_region = torch.ones(96, 112)
    seeded_region[30:66, 40:76] = 0
    std = estimate(*(f[0, 0] * seeded_region for f in pair[:2]), uncertainty=True).std
    assert std[:, 42:54, 52:64].mean() > 3 * std[:, 8:20].mean()


def test_draws_have_the_inverse_hessian_as_covariance(pair):
    frames = Frames(*(f[..., :16, :16] for f in pair[:2]), reference="midpoint", periodic=True)
    fixed = {"hurst": 0.5, "weight": 0.5, "divergent_share": 0.2}
    optimum = solve(frames, assemble(PRESETS["accurate"], pair.frame0, None, None, **fixed))
    grid, model, unit = optimum.grid, optimum.model, torch.eye(128).reshape(128, 2, 8, 8)
    inverse = optimum.prior.resolvent(model.mean_curvature)(unit).flatten(1)
    covariance = torch.linalg.solve(
        torch.eye(128) + inverse @ model.excess(unit).flatten(1), inverse
    )
    draws = deviations(optimum, seeded())
    cells = grid.from_pixels(torch.cat([next(draws) for _ in range(300)]))
    variance = (optimum.spectrum.noise * model.mean_curvature).item()
    ratio = cells.flatten(1).square().mean(0) / (covariance.diag() * variance / 4)
    assert ratio.mean().item() == pytest.approx(1, abs=0.05)
    assert ratio.std() < 0.12


def test_samples_restore_the_spectrum():
    frame0, frame1, truth = Paper(size=128, peak=5).pair(2 / 3)
    result = estimate(frame0, frame1, reference="first", periodic=True, samples=2)
    assert result.samples.shape == (1, 2, 2, 128, 128)
    assert sae(result.samples[:, 0], truth, True) < sae(result.flow, truth, True) / 3


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
def test_intervals_cover_the_guess_in_a_wide_gap():
    truth = turbulent_flow((160, 160), 1.0, generator=seeded())
    frames = [f * (torch.arange(160) >= 80) for f in particle_pair(truth, generator=seeded())[:2]]
    result = estimate(*frames, uncertainty=True)
    assert ((result.flow - truth).abs() < 1.96 * result.std)[..., :64].float().mean() > 0.7
    assert estimate(0 * frames[0], 0 * frames[1], uncertainty=True).std.min() > 10


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
@pytest.mark.parametrize("name", SCENES)
def test_intervals_cover_the_errors_of_scenes_and_gross_errors_are_owned(name):
    *frames, truth, solid = scene(name, (192, 256), generator=seeded(7))
    result = estimate(*frames, uncertainty=True)
    errors = (result.flow - truth).abs()
    assert 0.88 < (errors < 1.96 * result.std)[..., ~solid].float().mean() < 0.995
    gross = (errors.norm(dim=1) > 1) & (errors > 3 * result.std).any(1) & result.measured
    assert gross[:, ~solid].float().mean() < 0.005


@pytest.mark.parametrize("period", [1, 2])
def test_peak_locking_is_found_and_a_clean_flow_has_none(period):
    x = pixel_grid((128, 400), torch.float32, "cpu")[0]
    flow, everywhere = torch.stack([2 + x / 15, 2 + x / 12])[None], torch.ones(1, 1, 128, 400) > 0
    locked = flow - 0.03 * torch.sin(2 * torch.pi * flow / period)
    assert peak_locking(flow, everywhere, False).sqrt() < 0.002
    assert 0.015 < peak_locking(locked, everywhere, False).sqrt() < 0.06


@pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")
@pytest.mark.parametrize("share", [0, 0.2, 0.5])
def test_the_closed_form_against_the_dense_inverse_of_the_hessian(pair, share):
    mask = torch.ones(1, 1, 32, 32)
    mask[..., 10:20, 12:22] = 0
    given = (f[..., :32, :32] for f in pair[:2])
    frames = Frames(*given, reference="midpoint", periodic=False, mask=mask)
    fixed = {"hurst": 1.0, "weight": 2.0, "divergent_share": share}
    optimum = solve(frames, assemble(PRESETS["accurate"], pair.frame0, None, None, **fixed))
    model, shift = optimum.model, optimum.model.mean_curvature
    identity = torch.eye(optimum.mean.numel())
    unit = identity.reshape(-1, *optimum.mean.shape[1:])
    inverse = optimum.prior.sampler(shift).resolvent(unit).flatten(1)
    covariance = torch.linalg.solve(identity + inverse @ model.excess(unit).flatten(1), inverse)
    exact = (shift * covariance.diag().view_as(optimum.mean))[..., :16, :16]
    found = local_variance(model, optimum.prior.wiener_filter(shift))[..., :16, :16]
    assert exact.max() > 8 * exact.min()
    misfit = (found / exact).log() / 2  # of the standard deviation
    assert misfit.mean().abs() < 0.1
    assert misfit.std() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jet", "vortex"])
def test_the_closed_form_against_draws_under_a_prior_that_varies(name):
    frames = Frames(
        *scene(name, 128, generator=seeded(3))[:2], reference="midpoint", periodic=False
    )
    optimum = solve(frames, PRESETS["accurate"])
    assert isinstance(optimum.prior, VaryingFBM)
    misfit = (_closed_variance(optimum) / _drawn_variance(optimum, seeded())).log() / 2
    assert misfit.mean().abs() < 0.1
    assert misfit.std() < 0.2


def test_the_closed_form_knows_that_stripes_hide_the_motion_along_them():
    x = pixel_grid((96, 96), torch.float32, "cpu")[0]
    frames = [torch.sin(0.9 * (x - shift)) + torch.sin(0.37 * (x - shift)) for shift in (0, 0.5)]
    noise = 0.02 * torch.randn(2, 96, 96, generator=seeded())
    options = {"hurst": 1.0, "weight": 1.0, "divergent_share": 0.5, "uncertainty": True}
    across, along = estimate(*(torch.stack(frames) + noise), **options).std.mean((1, 2))
    assert along > 4 * across
