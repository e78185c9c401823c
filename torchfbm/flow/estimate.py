"""Motion from an image pair, with nothing to tune."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.arrays import as_tensor
from ..core.checks import as_pixel_weights, check_choice, check_finite
from ..core.shapes import sample_mean
from ..ops.intensity import unit_range
from ..ops.resample import resample
from .frames import Frames
from .inputs import check_frames, fixed_parameters
from .quality import describe, directional_fields, measured_pixels
from .result import FlowEstimate, FlowWarning
from .solver import PRESETS, Optimum, Preset, solve
from .uncertainty import deviations, gap_error, standard_deviation


def _preset(name: str, max_steps: int | None) -> Preset:
    check_choice(name, PRESETS, "preset")
    if max_steps is None:
        return PRESETS[name]
    if max_steps < 1:
        raise ValueError(f"max_steps must be at least 1, got {max_steps}")
    fitting = min(PRESETS[name].fitting_steps, max_steps)
    return dataclasses.replace(PRESETS[name], max_steps=max_steps, fitting_steps=fitting)


def _usable(mask: Any, like: Tensor) -> Tensor:
    values = as_tensor(mask, "mask")
    check_finite(values, "mask", "use True or 1 for the pixels to keep, and 0 for the rest")
    usable = as_pixel_weights(values != 0, like)
    if not usable.flatten(1).any(1).all():
        raise ValueError("mask excludes every pixel; it must be True on the pixels to use")
    return usable.float()


def _fill_masked(frame: Tensor, usable: Tensor) -> Tensor:
    """The frame with its darkest usable value on the masked pixels, whatever they held."""
    darkest = torch.where(usable & frame.isfinite(), frame, torch.inf).amin(
        tuple(range(1, frame.ndim)), keepdim=True
    )
    return torch.where(usable, frame, darkest)


def _starting_flow(initial: Any, like: Tensor) -> Tensor:
    flow = as_tensor(initial, "initial").to(like.device, torch.float32)
    shape = (len(like), like.ndim - 2, *like.shape[2:])
    if flow.shape not in (shape, shape[1:]):
        raise ValueError(
            f"initial must be a flow of shape {shape[1:]} or {shape}, got {tuple(flow.shape)}; "
            "move its components to the front if it is channels-last"
        )
    check_finite(flow, "initial", "replace them with zeros")
    return flow.expand(shape)


def _posterior(
    optimum: Optimum,
    flow: Tensor,
    measured: Tensor,
    std: bool,
    samples: int,
    generator: torch.Generator | None,
) -> dict[str, Tensor]:
    generator = generator or torch.Generator(flow.device).manual_seed(0)
    fields = {}
    if std:
        fields["std"] = standard_deviation(optimum, generator).hypot(
            gap_error(flow, measured, optimum.level.periodic)
        )
    if samples:
        draws = deviations(optimum, generator)
        fields["samples"] = torch.stack([flow + next(draws) for _ in range(samples)], 1)
    return fields


@torch.no_grad()
def estimate(
    frame0: Any,
    frame1: Any,
    *,
    preset: str = "accurate",
    mask: Any = None,
    uncertainty: bool = False,
    samples: int = 0,
    directionality: bool = False,
    hurst: float | Tensor | None = None,
    weight: float | Tensor | None = None,
    divergent_share: float | Tensor | None = None,
    reference: str = "midpoint",
    periodic: bool = False,
    volume: bool = False,
    initial: Any = None,
    max_steps: int | None = None,
    generator: torch.Generator | None = None,
    progress: Callable[[float], None] | None = None,
) -> FlowEstimate:
    """The most probable flow from `frame0` to `frame1` under an fBm prior fitted to the pair.

    Args:
        frame0, frame1: tensors or arrays, (H, W), (B, H, W) or (B, C, H, W), of any real type
            and intensity scale, at least 16 pixels a side.
        preset: "accurate" or "fast".
        mask: (H, W) or one per pair; True or non-zero on the pixels to use.
        uncertainty: also find the standard deviation of each vector's components.
        samples: how many flows to draw from the posterior.
        directionality: also report where the images are striped, and whether the flow is
            isotropic (2D only).
        hurst, weight, divergent_share: the prior's parameters, each one number or one per pair.
            Those left at None are fitted.
        reference: "midpoint" puts each vector at the middle of its path, as PIV does; "first"
            puts it at its start in `frame0`, as optical flow does.
        periodic: whether the frames wrap round.
        volume: whether the frames are volumes, with (D, H, W) in place of (H, W).
        initial: a flow to start from, such as the previous pair's.
        max_steps: the most Gauss-Newton steps to take at full resolution.
        generator: the source of randomness for `uncertainty` and `samples`. Without one they
            are the same on every call.
        progress: called with the rough share of the work that is done.
    """
    if not isinstance(samples, int) or samples < 0:
        raise ValueError(f"samples must be a whole number, 0 or more, got {samples}")
    if directionality and volume:
        raise ValueError("directionality is defined for 2D frames; drop it or volume")
    ndim, settings = 3 if volume else 2, _preset(preset, max_steps)
    frame0, frame1 = as_tensor(frame0, "frame0"), as_tensor(frame1, "frame1")
    check_frames(frame0, frame1, ndim, finite=False)
    single = frame0.ndim == ndim
    shape = (1 if single else len(frame0), -1, *frame0.shape[-ndim:])
    frame0, frame1 = frame0.reshape(shape), frame1.reshape(shape)
    usable = None if mask is None else _usable(mask, frame0)
    if usable is not None:
        frame0, frame1 = (_fill_masked(frame, usable > 0) for frame in (frame0, frame1))
    check_frames(frame0, frame1, ndim)
    # Scaling comes before the cast, or a large offset would swallow the texture.
    frame0, frame1 = (
        unit_range(f).float() if f.dtype != torch.float32 else f for f in (frame0, frame1)
    )
    fixed = fixed_parameters(frame0, hurst, weight, divergent_share)
    start = None if initial is None else _starting_flow(initial, frame0)
    report = progress or (lambda done: None)

    with torch.inference_mode(), torch.autocast(frame0.device.type, enabled=False):
        frames = Frames(frame0, frame1, reference=reference, periodic=periodic, mask=usable)
        optimum = solve(frames, settings, fixed, start, report)
        flow = resample(optimum.flow, optimum.level.grid, frames.torus, frames.size)
        check_finite(flow, "the solver's flow", "leave hurst and weight unset, or raise the weight")
        measured = measured_pixels(optimum)
        if usable is not None:
            measured &= usable > 0
        extras = _posterior(optimum, flow, measured, uncertainty, samples, generator)
        if directionality:
            extras |= directional_fields(optimum, flow)
        converged, prior = optimum.converged, optimum.prior
        del frames, optimum  # before the copies below are made
    report(1.0)

    wanted = torch.ones_like(flow[:1, :1]) if usable is None else usable
    missed = sample_mean(~measured * wanted) / sample_mean(wanted)
    notes = describe((frame0, frame1), missed.flatten(), converged, preset)
    for note in notes:
        warnings.warn(note, FlowWarning, stacklevel=3)
    fields: dict[str, Any] = {
        "flow": flow,
        "measured": measured[:, 0],
        **extras,
        "converged": converged,
        **{name: value.flatten() for name, value in prior._asdict().items()},
    }
    # Copies made out here are ordinary tensors, which autograd and in-place edits accept.
    fields = {name: v.clone(memory_format=torch.contiguous_format) for name, v in fields.items()}
    if single:
        fields = {name: v.item() if v.ndim == 1 else v[0] for name, v in fields.items()}
    return FlowEstimate(**fields, notes=notes)
