"""`measured` and the error bars under a data term of the caller's own."""

import warnings

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import error, randn, seeded, uniform
from torchfbm import estimate, nn
from torchfbm.data import particle_pair, turbulent_flow
from torchfbm.flow.task import Task
from torchfbm.flow.uncertainty.own_locking import own_locking
from torchfbm.terms import FrameDifference, Term

DFD = nn.DFDLoss(reference="midpoint")
DISTRUST = "the error bars and samples cannot be trusted"


def negative(frame0, frame1, flow):
    return DFD(frame0, 1 - frame1, flow)


def solve(*frames, data, uncertainty=True, **options):
    with warnings.catch_warnings(action="ignore"):
        return estimate(*frames, data=data, uncertainty=uncertainty, **options)


def covered(result, truth):
    return ((result.flow - truth).abs() < 1.96 * result.std).float().mean()


def distrust(result):
    return [note for note in result.notes if DISTRUST in note]


class Own(Term):
    def __init__(self, operator, values, pointwise=False):
        self.operator, self.values, self.pointwise = operator, values, pointwise

    def forward(self, flow):
        return ((self.operator(flow) - self.values) / 0.05).square().sum() / (
            2 * flow[0, 0].numel()
        )


@pytest.fixture(scope="module")
def scene():
    truth = turbulent_flow((64, 64), 1.0, peak=2, inner=12, generator=seeded(1))
    return particle_pair(truth, noise=0.02, generator=seeded(2))


def test_a_negative_gets_the_error_bars_of_the_positive(scene):
    frame0, frame1, truth = scene
    plain, found = solve(frame0, frame1, data=DFD), solve(frame0, 1 - frame1, data=negative)
    assert found.notes == plain.notes == ()
    assert found.measured.all()
    assert error(found.flow, truth) < 1.05 * error(plain.flow, truth)
    assert found.std.median() / plain.std.median() == pytest.approx(1, abs=0.15)
    assert 0.9 < covered(found, truth) < 0.99


def test_the_locking_of_a_term_on_noisy_frames_is_measured():
    truth = turbulent_flow((64, 64), 1.0, peak=2, inner=12, generator=seeded(3))
    frames = particle_pair(truth, noise=0.06, generator=seeded(4))[:2]
    task = Task.of(*frames, data=DFD)
    optimum = task.solve()
    flow = optimum.grid.to_pixels(optimum.mean)
    wave = (torch.pi * flow).sin()
    bias = own_locking(optimum, flow, torch.ones_like(flow, dtype=torch.bool))
    assert (bias * wave).sum() / ((flow - truth) * wave).sum() == pytest.approx(1, abs=0.3)
    assert (solve(*frames, data=DFD).std > 0.99 * bias.abs()).all()


@pytest.mark.slow
def test_a_subclass_that_matches_either_sign_in_a_batch(scene):
    class Correlation(Term):
        def forward(self, frame0, frame1, flow):
            def mean(x):
                return F.avg_pool2d(x, 7, 1, 3, count_include_pad=False)

            a, b = nn.Warp()(frame0, -flow / 2), nn.Warp()(frame1, flow / 2)
            shared = mean(a * b) - mean(a) * mean(b)
            first, second = (mean(x * x) - mean(x) ** 2 + 1e-4 for x in (a, b))
            return -(shared**2 / (first * second)).mean()

    frame0, frame1, truth = scene
    frames = torch.cat([frame0, frame0]), torch.cat([frame1, 1 - frame1])
    result = solve(*frames, data=2 * Correlation())
    assert result.measured.float().mean() > 0.95
    assert result.std[1].median() / result.std[0].median() == pytest.approx(1, abs=0.2)
    assert 0.9 < covered(result, truth) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("top", ["blank", "unrelated", "masked"])
def test_a_negative_is_not_measured_where_it_shows_nothing(pair, top):
    frame0, frame1, options = pair.frame0.clone(), pair.frame1.clone(), {}
    if top == "masked":
        options["mask"] = (torch.arange(96) >= 40)[:, None].expand(96, 112)
    elif top == "blank":
        frame0[..., :40, :] = frame1[..., :40, :] = 0
    else:
        frame1[..., :40, :] = frame1[..., -40:, :]

    def data(frame0, frame1, flow, mask=None):
        return DFD(frame0, 1 - frame1, flow, mask=mask)

    result = solve(frame0, 1 - frame1, data=data, **options)
    assert result.measured[0, :34].float().mean() < 0.03
    assert result.measured[0, 56:].float().mean() > 0.95
    assert result.std[..., :20, :].median() > 5 * result.std[..., 56:, :].median()


def test_a_negative_of_stripes_is_not_measured():
    lines = F.avg_pool1d(randn(1, 1, 67).float(), 3, 1)[0].expand(64, -1)
    result = solve(lines[:, 1:], 1 - lines[:, :-1], data=negative, uncertainty=False)
    assert not result.measured.any()


@pytest.mark.slow
def test_a_negative_that_moves_too_far_is_not_measured():
    frame0, frame1, _ = particle_pair(uniform((64, 64), 9, 7), generator=seeded())
    assert not solve(frame0, 1 - frame1, data=negative).measured.any()


def windows(flow):
    return F.avg_pool2d(flow, 16, 8)


@pytest.mark.parametrize("form", ["alone", "with the frames", "a summand", "a slope"])
def test_a_term_that_couples_pixels_says_that_its_error_bars_fail(scene, form):
    frame0, frame1, truth = scene
    means = Own(windows, windows(truth) + 0.05 * randn(1, 2, 7, 7).float())
    data = {
        "alone": lambda a, b, u: means(u),
        "with the frames": lambda a, b, u: DFD(a, b, u) + 0.1 * means(u),
        "a summand": FrameDifference() + 2 * means @ torch.eye(2),
        "a slope": FrameDifference() + Own(torch.diff, truth.diff()),
    }[form]
    (note,) = distrust(solve(frame0, frame1, data=data, max_steps=3))
    assert "couples the pixels' vectors" in note
    assert "terms.Linear or terms.Vectors" in note
    assert "torchfbm.reconstruct" in note
    assert not distrust(solve(frame0, frame1, data=data, max_steps=1, uncertainty=False))


def test_so_does_one_that_ignores_the_frames(scene):
    frame0, _, truth = scene
    result = solve(frame0, frame0, data=lambda a, b, u: (u - truth).square().mean(), max_steps=3)
    assert "ignores the frames" in distrust(result)[0]


def test_a_pointwise_summand_is_trusted_unless_it_stands_alone(scene):
    frame0, frame1, truth = scene
    noisy = truth + 0.05 * randn(*truth.shape).float()
    data = FrameDifference() + Own(lambda flow: flow, noisy, pointwise=True)
    result = solve(frame0, frame1, data=data)
    assert not result.notes
    assert covered(result, truth) > 0.9
    shown = (torch.arange(64) >= 32)[:, None]
    assert "too wide" in distrust(solve(frame0 * shown, frame1 * shown, data=data))[0]
