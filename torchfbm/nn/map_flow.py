"""The solver of `estimate` as a layer."""

import dataclasses

import torch
from torch import Tensor

from ..core.checks import as_pixel_weights, check_choice, check_field, check_hurst
from ..core.precision import full_precision
from ..core.shapes import sample_mean
from ..flow.frames import Frames
from ..flow.inputs import check_frames, fixed_parameters
from ..flow.solver import PRESETS, differentiable_flow, solve
from ..ops.resample import resample
from ..ops.warp import share_before
from .base import Layer

Value = float | Tensor | None

LAYER_PRESETS = PRESETS | {
    "converged": dataclasses.replace(
        PRESETS["accurate"], max_steps=20, iterations=128, tolerance=1e-4
    )
}


class MAPFlow(Layer):
    """The MAP flow, (B, d, *size), between frames or feature maps, (B, C, *size).

    Gradients reach the frames, the data weights, and any of `hurst`, `weight` and
    `divergent_share` that is a tensor or `Parameter` (one number, or one per sample). They come
    from implicit differentiation, so memory does not grow with the iterations. A value of None is
    fitted to each pair, as `estimate` does, and is a constant in the backward pass.

    The gradients are those of the exact optimum, so the default `preset` solves until they match
    finite differences. "accurate" and "fast" stop where `estimate` does, many times sooner, with
    flows as good and gradients that are rough but serve for training.
    """

    def __init__(
        self,
        hurst: Value = 1.0,
        weight: Value = 5.0,
        divergent_share: Value = 0.0,
        *,
        reference: str = "first",
        periodic: bool = False,
        preset: str = "converged",
    ) -> None:
        super().__init__()
        check_choice(preset, LAYER_PRESETS, "preset")
        share_before(reference)
        if hurst is not None:
            check_hurst(hurst)
        self.hurst, self.weight, self.divergent_share = hurst, weight, divergent_share
        self.reference, self.periodic, self.preset = reference, periodic, preset

    @full_precision
    def forward(
        self,
        frame0: Tensor,
        frame1: Tensor,
        mask: Tensor | None = None,
        *,
        hurst: Value = None,
        weight: Value = None,
    ) -> Tensor:
        """`mask` weights the data at each pixel. `hurst` and `weight` override the layer's."""
        check_field(frame0, "frame0")
        check_frames(frame0, frame1, frame0.ndim - 2)
        if mask is not None:
            mask = as_pixel_weights(mask, frame0)
        fixed = fixed_parameters(
            frame0,
            self.hurst if hurst is None else hurst,
            self.weight if weight is None else weight,
            self.divergent_share,
        )
        if mask is not None and fixed.weight is None:
            # The fit undoes the mask's overall scale, so training must see no gain in changing it.
            mean = sample_mean(mask)
            mask = mask / torch.where(mean > 0, mean, 1)
        frames = Frames(
            frame0, frame1, reference=self.reference, periodic=self.periodic, weights=mask
        )
        optimum = solve(frames, LAYER_PRESETS[self.preset], fixed)
        flow, inputs = optimum.flow, (frame0, frame1, mask, *fixed)
        if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs):
            flow = differentiable_flow(frames, optimum, fixed, LAYER_PRESETS[self.preset])
        return resample(flow, optimum.level.grid, frames.torus, frames.size).contiguous()
