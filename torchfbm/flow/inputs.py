"""Users' frames, masks and flows, checked and brought to the solver's form."""

from typing import Any

import torch
from torch import Tensor

from ..core.arrays import as_tensor
from ..core.checks import (
    as_pixel_weights,
    check_finite,
    check_same_shape,
)
from ..images.frames import MIN_SIZE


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


def usable_pixels(mask: Any, like: Tensor) -> Tensor:
    values = as_tensor(mask, "mask")
    check_finite(values, "mask", "use True or 1 for the pixels to keep, and 0 for the rest")
    usable = as_pixel_weights(values != 0, like)
    if not usable.flatten(1).any(1).all():
        raise ValueError("mask excludes every pixel; it must be True on the pixels to use")
    return usable.float()


def solid_pixels(walls: Any, like: Tensor) -> Tensor:
    values = as_tensor(walls, "walls")
    check_finite(values, "walls", "use True or 1 on solid bodies, and 0 on the fluid")
    return as_pixel_weights(values != 0, like, "walls") > 0


def fluid_pixels(usable: Tensor | None, solid: Tensor) -> Tensor:
    """The `usable` pixels, as `usable_pixels` gives them, that are not solid."""
    fluid = (~solid).float() if usable is None else usable * ~solid
    if not fluid.flatten(1).any(1).all():
        others = "" if usable is None else " that mask keeps"
        raise ValueError(f"walls covers every pixel{others}; it must be True on solid bodies only")
    return fluid


def fill_masked(frame: Tensor, usable: Tensor) -> Tensor:
    """The frame with its darkest usable value on the masked pixels, whatever they held."""
    darkest = torch.where(usable & frame.isfinite(), frame, torch.inf).amin(
        tuple(range(1, frame.ndim)), keepdim=True
    )
    return torch.where(usable, frame, darkest)


def starting_flow(initial: Any, like: Tensor) -> Tensor:
    flow = as_tensor(initial, "initial").to(like.device, torch.float32)
    shape = (len(like), like.ndim - 2, *like.shape[2:])
    if flow.shape not in (shape, shape[1:]):
        raise ValueError(
            f"initial must be a flow of shape {shape[1:]} or {shape}, got {tuple(flow.shape)}; "
            "move its components to the front if it is channels-last"
        )
    check_finite(flow, "initial", "replace them with zeros")
    return flow.expand(shape)
