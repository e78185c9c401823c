"""Errors over the vectors that are known and not masked."""

import numpy as np
import pytest
import torch

from tests.helpers import randn, seeded
from torchfbm import analysis, sample_fbm
from torchfbm.analysis import metrics

POINTWISE = [analysis.end_point_error, analysis.rmse, analysis.mbae]
FLOW, TRUTH = randn(2, 2, 24, 26), randn(2, 2, 24, 26, seed=1)
KEPT = torch.arange(26).expand(24, 26) < 20


@pytest.mark.parametrize("metric", POINTWISE)
def test_gaps_and_masks_score_like_a_crop(metric):
    expected = metric(FLOW[..., :20], TRUTH[..., :20])
    gappy = TRUTH.clone()
    gappy[:, 1, :, 20:] = torch.nan  # one component is enough
    torch.testing.assert_close(metric(FLOW, gappy), expected)
    torch.testing.assert_close(metric(FLOW.where(KEPT, torch.nan), TRUTH, KEPT), expected)
    assert metric(gappy, TRUTH).isnan().all()  # a NaN in the estimate is a failure, not a gap


def test_a_mask_s_values_are_weights():
    weights = randn(2, 24, 26, seed=2).abs()
    expected = np.average((FLOW - TRUTH).norm(dim=1), (1, 2), weights)
    np.testing.assert_allclose(analysis.end_point_error(FLOW, TRUTH, weights), expected)


@pytest.mark.parametrize("metric", [*POINTWISE, analysis.sae])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_are_finite_at_zero_error_and_zero_in_gaps(metric, dtype):
    for start in (TRUTH, FLOW):
        flow = start.to(dtype).clone().requires_grad_()
        metric(flow, TRUTH.where(KEPT, torch.nan).to(dtype)).sum().backward()
        assert flow.grad.isfinite().all()
        assert not flow.grad[..., ~KEPT].any()
    assert flow.grad[..., KEPT].any()


def test_the_spectrum_error_survives_a_few_gaps():
    flow, truth = (sample_fbm(96, hurst, generator=seeded()) for hurst in (0.3, 1.0))
    gappy = truth.where(randn(96, 96) < 2.5, torch.nan)
    assert analysis.sae(flow, gappy) == pytest.approx(analysis.sae(flow, truth), rel=0.1)


@pytest.mark.parametrize(
    ("kind", "function"),
    [(metrics.EndPointError, analysis.end_point_error), (metrics.SAE, analysis.sae)],
)
def test_a_sample_with_nothing_known_is_refused_or_skipped(kind, function):
    mask = torch.stack([KEPT, KEPT & False])
    with pytest.raises(ValueError, match="sample 1 has no known vector"):
        function(FLOW, TRUTH, mask=mask)
    metric = kind()
    metric.update(FLOW, TRUTH, mask)
    metric.update(FLOW, torch.nan * TRUTH)
    assert metric.compute() == pytest.approx(function(FLOW, TRUTH, mask=KEPT)[0].item())
