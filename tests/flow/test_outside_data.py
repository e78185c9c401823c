import numpy as np
import pytest
import torch
from scipy.stats import gmean

from benchmarks.accuracy import body_pairs, honesty, lab_difference, score
from benchmarks.particles import folder_cases
from tests.helpers import error, lattice, lbfgs_minimum, seeded
from torchfbm import estimate, nn
from torchfbm.io import read_flo, read_image
from torchfbm.terms import FrameDifference, Vectors

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchfbm.FlowWarning")]

LIMITS = {"dns": 0.052, "jhtdb": 0.08, "sqg": 0.065, "backstep": 0.025, "uniform": 0.006}
DIS_ERROR = 0.063  # its geometric mean, from benchmarks.accuracy


def load(folder, name, noise=0.0):
    frames = torch.tensor(
        np.stack([read_image(folder / f"truth/{name}_img{i}.tif") for i in (1, 2)])
    )
    frames += 255 * noise * torch.randn(frames.shape, generator=seeded())
    return *frames, torch.from_numpy(read_flo(folder / f"truth/{name}_flow.flo"))[None]


@pytest.mark.parametrize("name", LIMITS)
def test_accuracy(outside_data, name):
    frame0, frame1, truth = load(outside_data, name)
    assert error(estimate(frame0, frame1).flow, truth) < LIMITS[name]


@pytest.mark.filterwarnings("error::torchfbm.FlowWarning")
def test_given_vectors_measure_the_blank_rows_of_a_pair(outside_data):
    frame0, frame1, truth = load(outside_data, "sqg")
    frame0[:100] = frame1[:100] = 0
    data = FrameDifference() + Vectors(*lattice(truth, 100), std=0.02)
    result = estimate(frame0, frame1, data=data)
    assert error(result.flow, truth) < 0.045
    assert result.measured[:100].all()


def test_the_layers_objective_is_minimised_as_by_a_long_lbfgs_run(outside_data):
    frame0, frame1, truth = load(outside_data, "dns")
    frames, data, prior = (
        torch.stack([frame0, frame1])[:, None, None] / 255,
        nn.DFDLoss(),
        nn.FBMPrior(1.0),
    )

    def objective(flow):
        return data(*frames, flow) + 0.02 * prior(flow)

    flow = estimate(*frames, data=data, prior=lambda flow: 0.02 * prior(flow)).flow
    assert objective(flow) < 1.01 * lbfgs_minimum(objective, truth, 400)


def test_the_fast_preset_has_at_most_six_tenths_of_the_error_of_dis(outside_data):
    pairs = [load(outside_data, name) for name in LIMITS]
    errors = [float(error(estimate(*pair[:2], preset="fast").flow, pair[2])) for pair in pairs]
    assert gmean(np.maximum(errors, 0.001)) < 0.6 * DIS_ERROR


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("name", ["dns", "jhtdb", "sqg"])
def test_intervals_cover_the_errors(outside_data, name, noise):
    frame0, frame1, truth = load(outside_data, name, noise)
    result = estimate(frame0, frame1, uncertainty=True)
    assert 0.85 <= ((result.flow - truth).abs() < 1.96 * result.std).float().mean() <= 0.99


@pytest.mark.parametrize("name", ["exp1_{}.bmp", "karman_{}.bmp", "plate_{}.tif"])
def test_agreement_with_openpiv(outside_data, name):
    difference = lab_difference(*(read_image(outside_data / "lab" / name.format(c)) for c in "ab"))
    assert np.median(difference) <= 0.3
    assert (difference > 1).mean() <= 0.1


@pytest.mark.parametrize(
    ("case", "limit"),
    [
        ("cyl10/perfect", 0.065),
        ("cyl10/mixed20", 0.13),
        ("cyl20/perfect", 0.13),
        ("cyl20/mixed20", 0.22),
    ],
)
def test_flow_round_cylinders_with_no_mask(outside_data, case, limit):
    (pair,) = body_pairs(outside_data / "bodies")[case]
    assert score("torchfbm", *pair) < limit
    covered, gross = honesty(*pair)
    assert 0.9 < covered < 0.99
    assert gross < 0.005


@pytest.mark.parametrize(("noise", "limit"), [(0, 0.5), (0.02, 0.8)])
def test_the_best_preset_halves_the_error(outside_data, noise, limit):
    ratios = []
    for ((*frames, truth),) in folder_cases(outside_data / "classes", noise).values():
        flows = (estimate(*frames, preset=preset).flow.numpy() for preset in ("best", "accurate"))
        best, default = (np.nanmean(np.hypot(*(flow - truth))) for flow in flows)
        ratios.append(best / default)
    assert gmean(ratios) < limit
    assert max(ratios) < 1.02
