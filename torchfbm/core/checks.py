"""Argument checks whose messages name the argument and the remedy."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from .tracing import possibly

MAX_HURST = 3.0


def check_field(field: Tensor, name: str = "field") -> None:
    if not isinstance(field, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(field).__name__}; use torch.as_tensor")
    if field.ndim not in (4, 5):
        raise ValueError(
            f"{name} must have shape (B, C, H, W) or (B, C, D, H, W), got {tuple(field.shape)}; "
            f"add missing batch or channel axes with {name}[None]"
        )


def check_flow(flow: Tensor, name: str = "flow") -> None:
    check_field(flow, name)
    ndim = flow.ndim - 2
    if flow.shape[1] != ndim:
        layout = "(B, 2, H, W)" if ndim == 2 else "(B, 3, D, H, W)"
        remedy = (
            f"it looks channels-last, so pass {name}.movedim(-1, 1)"
            if flow.shape[-1] == ndim
            else "give one channel per axis, in the order x, y, z"
        )
        raise ValueError(f"{name} must have shape {layout}, got {tuple(flow.shape)}; {remedy}")


def check_same_shape(first: Tensor, second: Tensor, names: str) -> None:
    if first.shape != second.shape:
        raise ValueError(
            f"{names} must have the same shape, got {tuple(first.shape)} and "
            f"{tuple(second.shape)}; crop them to a common region"
        )


def check_finite(values: Tensor, name: str, remedy: str) -> None:
    # One sum finds a NaN or an infinity without a temporary of full size.
    if values.sum().isfinite():
        return
    if count := int((~values.isfinite()).sum()):
        raise ValueError(f"{name} has {count} NaN or infinite values; {remedy}")


def check_measurements(values: Tensor, std: Tensor | None) -> None:
    """NaN marks a value that is not known, and which then needs no `std`."""
    if values.isinf().any():
        raise ValueError("values has infinite entries; mark what is not known with NaN")
    if std is not None and not ((std > 0).to(values.device) | values.isnan()).all():
        raise ValueError("std must be above 0, wherever values is not NaN")


def _plain(value: float | Tensor) -> object:
    if not isinstance(value, Tensor):
        return value
    return (
        value.tolist() if value.numel() <= 16 else f"values from {value.min():g} to {value.max():g}"
    )


def check_hurst(hurst: float | Tensor) -> None:
    if isinstance(hurst, Tensor):
        valid = possibly(torch.all((hurst >= 0) & (hurst <= MAX_HURST)))
    else:
        valid = 0 <= hurst <= MAX_HURST
    if not valid:
        raise ValueError(
            f"hurst must be between 0 and {MAX_HURST:g}, got {_plain(hurst)}; "
            "use 1/3 for 3D turbulence, 1 for 2D turbulence, and more for smoother flows"
        )


def check_positive(value: float | Tensor, name: str) -> None:
    if isinstance(value, Tensor):
        valid = possibly(torch.all((value > 0) & value.isfinite()))
    elif getattr(value, "size", 1) != 1:
        raise TypeError(f"{name} must be a number or a tensor, got an array; use torch.as_tensor")
    else:
        valid = 0 < value < math.inf
    if not valid:
        raise ValueError(f"{name} must be a finite number above 0, got {_plain(value)}")


def check_real(value: float, name: str) -> None:
    if not -math.inf < value < math.inf:
        raise ValueError(f"{name} must be a finite number, got {value}")


def check_choice(value: object, choices: Collection[object], name: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def per_sample(value: float | Tensor, like: Tensor, name: str) -> Tensor:
    """A number, or one number per sample, as a tensor that broadcasts against `like`."""
    values = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    if values.numel() != 1 and values.numel() != like.shape[0]:
        raise ValueError(
            f"{name} must be one number or one per sample ({len(like)}), "
            f"got shape {tuple(values.shape)}"
        )
    return values.reshape(values.numel(), *[1] * (like.ndim - 1))


def is_map(value: Tensor, like: Tensor) -> bool:
    """Whether `value` is meant for each pixel of the field `like`, not for each of its samples."""
    ndim = like.ndim - 2
    has_size = value.shape[-ndim:] == like.shape[2:]
    return value.ndim >= 2 and (has_size or value.numel() not in (1, like.shape[0]))


def as_pixel_weights(mask: Tensor, like: Tensor, name: str = "mask") -> Tensor:
    """`mask`, with or without batch and channel axes, as (B or 1, 1, *size) in `like`'s type."""
    mask, size = torch.as_tensor(mask), tuple(like.shape[2:])
    leading = tuple(mask.shape[: -len(size)])
    batch, channels = (*leading, 1, 1)[:2]
    fits = len(leading) <= 2 and channels == 1 and (batch == like.shape[0] or batch == 1)
    if tuple(mask.shape[-len(size) :]) != size or not fits:
        raise ValueError(
            f"{name} must have shape {size} or {(len(like), 1, *size)}, like the frames or "
            f"the grid, got {tuple(mask.shape)}"
        )
    if mask.dtype != torch.bool and not possibly(((mask >= 0) & mask.isfinite()).all()):
        raise ValueError(f"{name} must be finite and not negative; use softplus for learnt weights")
    return mask.reshape(batch, 1, *size).to(like)


def check_share(share: float | Tensor, name: str = "divergent_share") -> None:
    if not torch.as_tensor((share >= 0) & (share < 1)).all():
        raise ValueError(
            f"{name} must be at least 0 and below 1, got {_plain(share)}; "
            "use 0 for an incompressible plane flow, and about 0.3 for a light sheet"
        )
