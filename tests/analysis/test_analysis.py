import math

import pytest
import torch

from tests.helpers import randn, seeded, uniform
from torchfbm import analysis, nn, sample_fbm
from torchfbm.analysis import metrics
from torchfbm.analysis.errors import fit_line
from torchfbm.ops.grids.torus import pixel_grid


def test_errors_in_closed_form():
    truth = torch.zeros(1, 2, 4, 4)
    flow = truth.clone()
    flow[0, :, :2] = torch.tensor([3.0, 4.0]).reshape(2, 1, 1)
    assert analysis.end_point_error(flow, truth).item() == pytest.approx(2.5)
    assert analysis.rmse(flow, truth).item() == pytest.approx(12.5**0.5)
    assert analysis.mbae(uniform((4, 4), 1, 0), truth).item() == pytest.approx(45)
    assert analysis.mbae(uniform((4, 4), 1, 0), uniform((4, 4), 0, 1)).item() == pytest.approx(60)


def test_sae_is_the_area_between_two_lines():
    truth, span = sample_fbm(128, 0.5, 1, seeded()).double(), math.log(64 / 10)
    assert analysis.sae(2 * truth, truth, True).item() == pytest.approx(math.log(4) * span)
    middle = 2 * math.pi / 128 * 640**0.5
    tilted = nn.FractionalLaplacian(0.5, True)(truth) / middle
    assert analysis.sae(tilted, truth, True).item() == pytest.approx(span**2 / 2, rel=0.01)


@pytest.mark.parametrize(
    ("metric", "function"),
    [
        (metrics.EndPointError, analysis.end_point_error),
        (metrics.RMSE, analysis.rmse),
        (metrics.MBAE, analysis.mbae),
        (metrics.SAE, analysis.sae),
    ],
)
def test_metrics_average_over_uneven_batches(metric, function):
    flow, truth, metric = randn(5, 2, 32, 32).float(), randn(5, 2, 32, 32, seed=1).float(), metric()
    metric.update(flow[:1], truth[:1])
    metric.update(flow[1:], truth[1:])
    torch.testing.assert_close(metric.compute(), function(flow, truth).mean())


@pytest.mark.parametrize("periodic", [False, True])
def test_radial_spectrum_of_an_fbm(periodic):
    flow = sample_fbm(256, 2 / 3, 8, seeded())
    k, energy = analysis.radial_spectrum(flow if periodic else flow[..., :150, :200], periodic)
    slope, intercept = fit_line(k[5:].log(), energy.mean(0)[5:].log())
    assert slope.item() == pytest.approx(-7 / 3, abs=0.04)
    assert intercept.exp().item() == pytest.approx(1 / (2 * math.pi), rel=0.05)


def test_derivatives_of_linear_flows():
    x, y = pixel_grid((6, 7), torch.float32, "cpu")
    flow = torch.stack([0.5 * x - y, 2 * x])[None]
    torch.testing.assert_close(analysis.vorticity(flow), torch.full((1, 1, 6, 7), 3.0))
    torch.testing.assert_close(analysis.divergence(flow), torch.full((1, 1, 6, 7), 0.5))
    x, y, z = pixel_grid((4, 5, 6), torch.float32, "cpu")
    curl = analysis.vorticity(torch.stack([2 * z, 3 * x, y])[None])
    torch.testing.assert_close(curl, uniform((4, 5, 6), 1, 2, 3))
