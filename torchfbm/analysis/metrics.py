"""The errors as torchmetrics metrics: `update(flow, truth, mask)`, then the mean over the samples.

Unknown and masked vectors are left out, as is a sample that has no others.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from ..ops.grids.domain import Periodic, Spacing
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
        """Add a batch. A sample with no known vector within the mask is skipped.

        Args:
            flow: the estimate, `(B, d, *size)`.
            truth: the true flow, of the same shape. A vector with a NaN is unknown, and is left
                out.
            mask: `(*size)` or `(B, *size)`; False or 0 leaves a pixel out. Other numbers are
                weights.
        """
        if mask is None and not torch.as_tensor(truth).isnan().any():
            each = self.error(flow, truth)
        else:
            flow, truth, weights = errors.known_vectors(flow, truth, mask)
            scored = weights.flatten(1).sum(1) > 0
            each = self.error(flow[scored], truth[scored], mask=weights[scored])
        self.total, self.count = self.total + each.sum(), self.count + len(each)

    def compute(self) -> Tensor:
        """The error so far.

        Returns:
            One number, the mean over the samples that were added.
        """
        return self.total / self.count


class EndPointError(_MeanOverSamples):
    """`analysis.end_point_error` as a torchmetrics metric: its mean over all samples seen.

    Args:
        **kwargs: the options of `torchmetrics.Metric`, such as `sync_on_compute`.

    Example:
        >>> import torch
        >>> from torchfbm.analysis.metrics import EndPointError
        >>> metric, truth = EndPointError(), torch.zeros(4, 2, 8, 8)
        >>> metric.update(truth + torch.tensor([[[3]], [[4]]]), truth)
        >>> metric.update(truth, truth)
        >>> metric.compute()
        tensor(2.5000)
    """

    error = staticmethod(errors.end_point_error)


class RMSE(_MeanOverSamples):
    """`analysis.rmse` as a torchmetrics metric: its mean over all samples seen.

    Args:
        **kwargs: the options of `torchmetrics.Metric`, such as `sync_on_compute`.
    """

    error = staticmethod(errors.rmse)


class MBAE(_MeanOverSamples):
    """`analysis.mbae` as a torchmetrics metric: its mean over all samples seen.

    Args:
        **kwargs: the options of `torchmetrics.Metric`, such as `sync_on_compute`.
    """

    error = staticmethod(errors.mbae)


class SAE(_MeanOverSamples):
    """`analysis.sae` as a torchmetrics metric: its mean over all samples seen.

    Args:
        periodic: whether the field wraps round: one flag, or one per axis as x, y, z.
        spacing: the cell size: one number, or one per axis as x, y, z. Without it, lengths are in
            pixels.
        **kwargs: the options of `torchmetrics.Metric`, such as `sync_on_compute`.
    """

    def __init__(
        self, periodic: Periodic = False, *, spacing: Spacing = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.error = functools.partial(errors.sae, periodic=periodic, spacing=spacing)
