"""Users' frames and options, checked and brought to the solver's form."""

from torch import Tensor

from ..core.checks import check_finite, check_hurst, check_positive, check_same_shape, per_sample
from .solver import MIN_SIZE, Fixed


def check_frames(frame0: Tensor, frame1: Tensor, ndim: int, finite: bool = True) -> None:
    """Check a pair whose last `ndim` axes are spatial."""
    check_same_shape(frame0, frame1, "frame0 and frame1")
    shape, axes = tuple(frame0.shape), "H, W" if ndim == 2 else "D, H, W"
    if not ndim <= len(shape) <= ndim + 2 or 0 in shape:
        raise ValueError(
            f"frame0 and frame1 must have shape ({axes}), (B, {axes}) or (B, C, {axes}), "
            f"got {shape}"
            + ("; for volumes set volume=True" if len(shape) == 5 and ndim == 2 else "")
        )
    if min(shape[-ndim:]) < MIN_SIZE:
        remedy = "use a larger region"
        if shape[-1] <= 4 and len(shape) > ndim:
            remedy = "they look channels-last, so convert them to grey, or to (B, C, H, W)"
        raise ValueError(
            f"frame0 and frame1 must be at least {MIN_SIZE} pixels a side, got {shape}; {remedy}"
        )
    for name, frame in (("frame0", frame0), ("frame1", frame1)) if finite else ():
        check_finite(frame, name, "replace them, or exclude them with mask")


def fixed_parameters(
    like: Tensor,
    hurst: float | Tensor | None,
    weight: float | Tensor | None,
    divergent_share: float | Tensor | None,
) -> Fixed:
    """The parameters that are not None, checked and shaped for the batch `like`."""
    given = zip(Fixed._fields, (hurst, weight, divergent_share), strict=True)
    fixed = Fixed(*(None if v is None else per_sample(v, like, name) for name, v in given))
    if fixed.hurst is not None:
        check_hurst(fixed.hurst.squeeze())
    if fixed.weight is not None:
        check_positive(fixed.weight.squeeze(), "weight")
    if (share := fixed.divergent_share) is not None and not ((share >= 0) & (share < 1)).all():
        raise ValueError(
            f"divergent_share must be at least 0 and below 1, got {divergent_share}; "
            "use 0 for an incompressible plane flow, and about 0.3 for a light sheet"
        )
    return fixed
