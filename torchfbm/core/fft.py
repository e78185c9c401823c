"""Inputs that torch's FFT refuses, though every other layer takes them."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec

import torch
from torch import Tensor

P = ParamSpec("P")

# On a CPU, the FFT of torch 2.6 fails on an expanded tensor, such as the gradient of a sum. That of
# 2.14 does not; the versions between were not tried.
NEEDS_COPIES = torch.__version__ < "2.14"


def guards_fft(
    function: Callable[Concatenate[Tensor, P], Tensor],
) -> Callable[Concatenate[Tensor, P], Tensor]:
    """Let a function that transforms a batch take one that is empty, or expanded."""

    @functools.wraps(function)
    def wrapper(batch: Tensor, /, *args: P.args, **kwargs: P.kwargs) -> Tensor:
        if batch.shape[0] == 0:
            blank = torch.cat([batch, batch.new_zeros(1, *batch.shape[1:])])
            return function(blank, *args, **kwargs)[:0]
        if not (NEEDS_COPIES and batch.is_cpu):
            return function(batch, *args, **kwargs)
        result = function(batch.contiguous() if 0 in batch.stride() else batch, *args, **kwargs)
        return result * 1 if result.requires_grad else result  # which copies its gradient

    return wrapper
