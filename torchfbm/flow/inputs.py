"""Users' masks and flows, checked and brought to the solver's form."""

from typing import Any

import torch
from torch import Tensor

from ..core.arrays import as_tensor
from ..core.checks import (
    as_pixel_weights,
    check_finite,
)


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
