"""Thick light sheets: the particles' scatter is noise, and must not be drawn as eddies."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from benchmarks.scores import curl, scores
from benchmarks.sheets import RESPONSE
from benchmarks.thick_films import thick_films
from tests.helpers import seeded
from torchfbm import estimate, estimate_ensemble, estimate_sequence
from torchfbm.data import particle_pair, thick_scene, turbulent_flow
from torchfbm.data.depth import FLOWS, sheet_mean
from torchfbm.data.scenes import Canvas
from torchfbm.data.sheet import draw_spots
from torchfbm.io import read_image
from torchfbm.priors import FractionalBrownian

pytestmark = pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")


def scored(scene, **options):
    return scores(estimate(*scene[:2], **options).flow[0].numpy(), scene.flow[0].numpy())


@pytest.mark.parametrize("name", FLOWS)
def test_the_flows_are_free_of_divergence(name):
    flow = FLOWS[name](Canvas((64, 64), seeded()))
    points = (torch.rand(3, 50, generator=seeded()) * 64).requires_grad_()
    moves = flow(points)
    slopes = [torch.autograd.grad(row.sum(), points, retain_graph=True)[0] for row in moves]
    assert sum(slopes[i][i] for i in range(3)).abs().max() < 1e-4 * torch.stack(slopes).abs().max()


def test_the_true_flow_is_the_mean_weighted_by_the_square_of_the_light():
    def weighted(values):
        return quad(lambda z: values(z) * np.exp(-2 * (z / 6) ** 2), -40, 40)[0]

    found = sheet_mean(lambda p: torch.cos(p[2] / 5).expand(3, -1), Canvas((4, 4), None), 6)
    np.testing.assert_allclose(
        found, weighted(lambda z: np.cos(z / 5)) / weighted(np.ones_like), 1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("wake", 5), "name"), (("jet", 0), "half_thickness"), (("jet", 5, 32), "64")],
)
def test_a_bad_scene_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        thick_scene(*arguments)


def test_the_scores_of_a_wave_that_is_too_strong():
    truth = np.stack([np.zeros((40, 400)), np.sin(np.arange(400) * np.pi / 20) * np.ones((40, 1))])
    assert scores(1.5 * truth, truth) == pytest.approx((1 / np.pi, 0.5, 2.25), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", FLOWS)
def test_the_fit_is_about_as_good_as_the_best_fixed_prior(name):
    scene = thick_scene(name, 16, 192, generator=seeded(1))
    cutoffs = np.geomspace(0.05, 0.3, 6)
    fixed = min(scored(scene, hurst=2.0, weight=RESPONSE / k**6) for k in cutoffs)
    default = scored(scene)
    assert default.flow < 1.15 * fixed.flow
    assert default.vorticity < 1.2 * fixed.vorticity
    assert scored(scene, preset="fast").vorticity < 1.4 * fixed.vorticity
    assert scored(scene, preset="best").flow < 1.02 * default.flow


def test_a_bright_stray_gets_no_pair_of_vortices():
    truth = turbulent_flow((128, 128), 1.5, peak=2, inner=30, generator=seeded())
    clean = particle_pair(truth, noise=0.01, generator=seeded())[:2]
    slip, centre = truth[0, :, 64, 64, None] + torch.tensor([[0.8], [0]]), torch.full((2, 1), 64.0)
    spot = torch.tensor([2.5]), torch.tensor([1.3]), (128, 128)
    strayed = [
        f + draw_spots(centre + s * slip, *spot) for f, s in zip(clean, (-0.5, 0.5), strict=True)
    ]
    without, found = (estimate(*frames).flow[0] for frames in (clean, strayed))
    assert (found - without)[:, 54:74, 54:74].abs().max() < 0.2  # of the 0.8 px that it slips


def test_a_batch_fits_each_pairs_own_scatter():
    scenes = [thick_scene("turbulence", half, 96, generator=seeded()) for half in (1, 20)]
    batch = estimate(*(torch.cat([scene[k] for scene in scenes]) for k in (0, 1)))
    for scene, flow in zip(scenes, batch.flow, strict=True):
        assert (estimate(*scene[:2]).flow[0] - flow).norm(dim=0).mean() < 0.01


@pytest.mark.slow
def test_a_sequence_does_not_take_lasting_scatter_for_eddies():
    (frames,), truth = thick_films("turbulence", 16, films=1, frames=7, density=0.04)
    result = estimate_sequence(frames, uncertainty=True)
    joint, alone = (
        np.mean([scores(flow.numpy(), truth.numpy()).vorticity for flow in flows])
        for flows in (result.flow, estimate(frames[:-1], frames[1:]).flow)
    )
    assert joint < min(alone, 0.3)
    assert ((result.flow - truth).abs() < 1.96 * result.std).float().mean() > 0.9


@pytest.mark.slow
def test_an_ensemble_averages_the_scatter_of_sparse_pairs():
    films, truth = thick_films("turbulence", 16, films=24, frames=2, density=0.003)
    result = estimate_ensemble(films[:, 0], films[:, 1], uncertainty=True)
    assert scores(result.flow.numpy(), truth.numpy()).vorticity < 0.3
    misses = np.abs(curl((result.flow - truth).numpy()))
    assert (misses < 1.96 * result.vorticity_std.numpy()).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("masked", "most"),
    [
        (True, (1.25, 1.25, 1.25, 1.4)),
        (False, (1.25, 1.35, 1.25, 1.4)),
        pytest.param(
            False,
            1.25,
            marks=pytest.mark.xfail(
                raises=AssertionError, strict=True, reason="the released bound, which is not met"
            ),
        ),
    ],
)
def test_a_real_jet_is_the_same_under_three_regions(outside_data, masked, most):
    """The calm fluid's figures are the loosest, since the jet rules the prior of a tight crop."""
    mask = np.ones((1040, 1392), bool)
    mask[440:880, 1255:] = False
    frames, found = [read_image(outside_data / f"sheets/jet_{side}.jpg") for side in "ab"], []
    for left, top, right, bottom in (
        (0, 0, 1392, 1040),
        (650, 300, 1392, 940),
        (650, 300, 1240, 940),
    ):
        *pair, usable = (image[top:bottom, left:right] for image in (*frames, mask))
        result = estimate(*pair, mask=usable if masked else None, uncertainty=True)
        jet = np.s_[:, 480 - top : 680 - top, 680 - left : 1130 - left]
        calm = np.s_[:, 315 - top : 385 - top, 680 - left : 1210 - left]
        slopes = (np.gradient(result.flow[box].numpy(), axis=(1, 2)) for box in (jet, calm))
        stds = (result.std[box].median() for box in (jet, calm))
        found.append([*(np.square(each).mean() for each in slopes), *stds])
    assert (np.max(found, 0) < np.array(most) * np.min(found, 0)).all()


@pytest.mark.slow
def test_the_vortices_of_a_real_wake_do_not_blink(outside_data):
    frames = np.stack([read_image(outside_data / f"sheets/wake_{n}.bmp") for n in (1, 2, 3, 4)])

    def change(**options):
        flows = estimate(frames[:-1], frames[1:], **options).flow.numpy()
        return np.abs(np.diff([curl(flow)[380:405, 480:600] for flow in flows], axis=0)).mean()

    assert change() < change(prior=FractionalBrownian(varying=False))


def test_a_recording_through_a_sheared_sheet_has_no_speckle(outside_data):
    frames = [read_image(outside_data / f"recordings/vsj/IM100{n}.BMP") for n in (0, 1, 5, 6)]
    first, later = (curl(estimate(*frames[k : k + 2]).flow.numpy()) for k in (0, 2))
    assert np.corrcoef(first.ravel(), later.ravel())[0, 1] > 0.8
