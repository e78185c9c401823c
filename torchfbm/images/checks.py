"""Checks of the frames that users give."""

import warnings

import numpy as np
import torch
from torch import Tensor

from ..core.checks import as_pixel_weights, check_field, check_finite, check_flow, check_same_shape
from .frames import MIN_SIZE

# A mosaic's two diagonals differ by this share of the contrast, and by 8 standard errors, which the
# root of the pixels' number divides. Rows or columns alone differ as much in many grey sensors.
MOSAIC, CHANCE = 0.05, 16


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


def check_mosaic(frame: np.ndarray) -> None:
    """Most formats cannot say that a frame has a colour sensor's raw values, but it shows."""
    known = np.nan_to_num(frame, posinf=0, neginf=0)
    a, b, c, d = (known[row::2, column::2].mean() for row in (0, 1) for column in (0, 1))
    if abs(a + d - b - c) / 2 > max(MOSAIC, CHANCE / np.sqrt(frame.size)) * known.std():
        warnings.warn(
            "the frames' pixels alternate as in a raw Bayer pattern, which would pass for texture "
            "at rest; demosaic the frames, or bin them 2 by 2",
            stacklevel=2,
        )
