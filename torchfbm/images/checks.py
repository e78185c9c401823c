"""Checks of the frames that users give."""

import torch
from torch import Tensor

from ..core.checks import as_pixel_weights, check_field, check_finite, check_flow, check_same_shape
from .frames import MIN_SIZE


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


def fill_masked(frame: Tensor, usable: Tensor) -> Tensor:
    """The frame with its darkest usable value on the masked pixels, whatever they held."""
    darkest = torch.where(usable & frame.isfinite(), frame, torch.inf).amin(
        tuple(range(1, frame.ndim)), keepdim=True
    )
    return torch.where(usable, frame, darkest)


def without_masked(
    frame0: Tensor, frame1: Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """A layer's frames, checked and filled where its `mask` is 0; and 1 on the other pixels."""
    check_field(frame0, "frame0")
    check_frames(frame0, frame1, frame0.ndim - 2, finite=False)
    usable = None
    if mask is not None and not (kept := as_pixel_weights(mask, frame0) > 0).all():
        kept = kept | ~kept.any(tuple(range(1, kept.ndim)), keepdim=True)  # its weights are all 0
        frame0, frame1, usable = (
            fill_masked(frame0, kept),
            fill_masked(frame1, kept),
            kept.to(frame0),
        )
    check_frames(frame0, frame1, frame0.ndim - 2)
    return frame0, frame1, usable


def check_flow_of(frames: Tensor, flow: Tensor) -> None:
    check_field(frames, "frame0")
    check_flow(flow)
    if len(flow) != len(frames) or flow.shape[2:] != frames.shape[2:]:
        raise ValueError(
            f"flow must have the frames' batch and size, {tuple(frames.shape)}; "
            f"got {tuple(flow.shape)}"
        )
    check_finite(flow, "flow", "replace them with zeros")
