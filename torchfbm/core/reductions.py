"""Order statistics and sums by bins, along the last axis, from kernels that every device has.

In torch's deterministic mode, CUDA refuses `kthvalue`, a median along an axis and a weighted
`bincount`.
"""

import torch
from torch import Tensor


def kth_smallest(values: Tensor, rank: int) -> Tensor:
    """The value of this `rank`, counted from 1."""
    if rank > (above := values.shape[-1] - rank + 1):
        return values.topk(above, sorted=False).values.amin(-1)
    return values.topk(rank, largest=False, sorted=False).values.amax(-1)


def median(values: Tensor) -> Tensor:
    """The lower median of the values that are not NaN, or NaN if there are none."""
    length, missing = values.shape[-1], values.isnan()
    seen = missing.cumsum(-1)
    known, middle = length - seen[..., -1:], (length + 1) // 2
    # So many NaNs go to the bottom, and the others to the top, that the median is in the middle.
    low = missing & (seen <= middle - (known + 1) // 2)
    padded = values.masked_fill(missing, torch.inf).masked_fill(low, -torch.inf)
    return kth_smallest(padded, middle).masked_fill(known[..., 0] == 0, torch.nan)


def binned(values: Tensor, bins: Tensor, count: int) -> Tensor:
    """The sum in each of `count` bins. `bins`, (n,), has that of each of the n values."""
    sums = values.new_zeros(*values.shape[:-1], count)
    return sums.scatter_add(-1, bins.expand_as(values), values)
