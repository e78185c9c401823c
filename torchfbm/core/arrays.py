"""Users' arrays as tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .precision import has_double


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor or array of any real type, byte order and strides, as floats with no bits lost.

    Only a device without float64 rounds, and only integers beyond 2²⁴.
    """
    if not isinstance(values, Tensor):
        if np.ma.is_masked(values):
            raise TypeError(f"{name} is a masked array; pass its data, and mask=~{name}.mask")
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"{name} must be an array of real numbers, got {type(values).__name__} of "
                f"{array.dtype}; torchfbm.io.read_image reads a file"
            )
        exact = np.can_cast(array.dtype, np.float32)
        return torch.from_numpy(np.array(array, np.float32 if exact else np.float64, order="C"))
    if values.is_complex():
        raise TypeError(f"{name} must be real, got {values.dtype}; pass {name}.abs() or .real")
    exact = values.element_size() < 4 or values.dtype == torch.float32
    wide = values.dtype == torch.float64 or (not exact and has_double(values.device))
    return values.detach().to(torch.float64 if wide else torch.float32)


def as_measured(values: Any, name: str) -> Tensor:
    """As `as_tensor`, but a tensor that requires grad is kept, so that gradients reach it."""
    is_learnt = isinstance(values, Tensor) and values.requires_grad and values.is_floating_point()
    return values if is_learnt else as_tensor(values, name)


def as_gappy(values: Any, name: str) -> Tensor:
    """As `as_measured`, with NaN where a masked array is masked."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    return as_measured(values, name)
