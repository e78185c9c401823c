"""The errors as torchmetrics metrics: `update(flow, truth, mask)`, then the mean over the samples.

Unknown and masked vectors are left out, as is a sample that has no others.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from ..ops.domain import Periodic, Spacing
from . import errors

__all__ = ["MBAE", "RMSE", "SAE", "EndPointError"]


class _MeanOverSamples(Metric):
    higher_is_better = False
    full_state_update = False
    error: Callable[..., Tensor]
    total: Tensor
    count: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("count", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, flow: Tensor, truth: Tensor, mask: Tensor | None = None) -> None:
        if mask is None and not torch.as_tensor(truth).isnan().any():
            each = self.error(flow, truth)
        else:
            flow, truth, weights = errors.known_vectors(flow, truth, mask)
            scored = weights.flatten(1).sum(1) > 0
            each = self.error(flow[scored], truth[scored], mask=weights[scored])
        self.total, self.count = self.total + each.sum(), self.count + len(each)

    def compute(self) -> Tensor:
        return self.total / self.count


class EndPointError(_MeanOverSamples):
    """The mean end-point error, in pixels."""

    error = staticmethod(errors.end_point_error)


class RMSE(_MeanOverSamples):
    """The root mean squared end-point error of each sample, in pixels."""

    error = staticmethod(errors.rmse)


class MBAE(_MeanOverSamples):
    """Barron's mean angular error, in degrees."""

    error = staticmethod(errors.mbae)


class SAE(_MeanOverSamples):
    """The spectrum absolute error."""

    def __init__(
        self, periodic: Periodic = False, *, spacing: Spacing = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.error = functools.partial(errors.sae, periodic=periodic, spacing=spacing)
