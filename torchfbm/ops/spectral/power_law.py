"""The spectrum |k|^-(2H+d) of a fractional Brownian field, and the scales over which it holds."""

import math
from typing import Any

import torch
from torch import Tensor

Scales = tuple[float, float]


def log_precision(
    log_k2: Tensor, hurst: float | Tensor, ndim: int, weight: Tensor | None = None
) -> Tensor:
    """log(weight · |k|^(2H+d)), from log |k|². With a weight, H is a tensor too."""
    exponent: Any = hurst + ndim / 2
    return exponent * log_k2 if weight is None else torch.addcmul(weight.log(), exponent, log_k2)


def difference_order(hurst: float, ndim: int) -> int:
    """How many differences leave an fBm stationary, and no rougher than white noise."""
    return int(hurst + ndim / 2)


def check_scales(scales: Scales | None) -> None:
    if scales is not None and not (len(scales) == 2 and 0 <= scales[0] < scales[1]):
        raise ValueError(
            f"scales must be (shortest, longest) wavelengths, such as (4, 64), got {scales}"
        )


def in_units_of(unit: float, scales: Scales | None) -> Scales | None:
    return None if scales is None else (scales[0] / unit, scales[1] / unit)


def within(k2: Tensor, scales: Scales) -> Tensor:
    """Which modes have a wavelength in the range `scales`."""
    turn = (2 * math.pi) ** 2
    return (k2 * scales[0] ** 2 <= turn * (1 + 1e-6)) & (k2 >= turn / scales[1] ** 2 * (1 - 1e-6))
