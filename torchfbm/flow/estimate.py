"""Motion from an image pair, with nothing to tune."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.arrays import as_tensor
from ..core.checks import check_choice, check_finite
from ..core.defaults import marks_omitted
from ..ops.domain import one_flag
from ..terms.frames import Frames
from ..terms.no_slip import NoSlip
from ..terms.particles import within
from .fitting import observe
from .guess import guess_blanks
from .inputs import (
    check_frames,
    fill_masked,
    fluid_pixels,
    solid_pixels,
    starting_flow,
    usable_pixels,
)
from .measured import measured_pixels
from .parts import AnyPrior, Data, assemble, settle_reference
from .presets import PRESETS
from .quality import assess, describe, directional_fields
from .refinement import refine
from .result import FlowEstimate, FlowWarning
from .solver import Optimum, solve
from .uncertainty import deviations, standard_deviation


def _read_out(optimum: Optimum, usable: Tensor | None, guess: bool) -> tuple[Tensor, Tensor]:
    """The flow on the pixels, and which were measured. With `guess`, blank regions are filled."""
    flow = optimum.grid.to_pixels(optimum.flow)
    check_finite(flow, "the solver's flow", "leave hurst and weight unset, or raise the weight")
    measured, textured = measured_pixels(
        optimum.frames, optimum.grid, optimum.flow, optimum.spectrum
    )
    if usable is not None:
        measured, textured = measured & (usable > 0), textured & (usable > 0)
    if guess:
        flow = guess_blanks(flow, measured, ~textured, optimum.grid.periodic)
    return flow, measured


def _at_rest(field: Tensor, solid: Tensor) -> Tensor:
    """A flow, its deviation or its samples, with zeros on the `solid` pixels."""
    return field.masked_fill(solid if field.ndim == solid.ndim else solid[:, None], 0)


def _prior(optimum: Optimum) -> dict[str, Tensor]:
    """The result's fields that describe the prior, if it is the library's."""
    fields = {name: value.flatten() for name, value in optimum.prior.describe().items()}
    if fields:
        fields["amplitude"] = optimum.prior.amplitude(optimum.model.mean_curvature, optimum.grid)[
            :, 0
        ]
    return fields


def _posterior(
    optimum: Optimum,
    flow: Tensor,
    measured: Tensor,
    std: bool,
    samples: int,
    generator: torch.Generator | None,
) -> dict[str, Tensor]:
    generator = generator or torch.Generator().manual_seed(0)  # the same draws on any device
    fields = {}
    if std:
        fields["std"] = standard_deviation(optimum, flow, measured, generator)
    if samples:
        draws = deviations(optimum, generator)
        fields["samples"] = torch.stack([flow + next(draws) for _ in range(samples)], 1)
    return fields


@marks_omitted("reference")
@torch.no_grad()
def estimate(
    frame0: Any,
    frame1: Any,
    *,
    preset: str = "accurate",
    data: Data = None,
    prior: AnyPrior = None,
    mask: Any = None,
    walls: Any = None,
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
    """The most probable flow from `frame0` to `frame1`, by default under a fitted fBm prior.

    Args:
        frame0, frame1: tensors or arrays, (H, W), (B, H, W) or (B, C, H, W), of any real type
            and intensity scale, at least 16 pixels a side.
        preset: "accurate", "fast", or "best", which goes on to model particles as rigid spots, and
            takes about ten times as long.
        data: a part from `torchfbm.terms`, or any differentiable `data(frame0, frame1, flow)` that
            returns a mean over pixels, such as `nn.DFDLoss()`. A callable gets the frames with
            their own grey levels, as float32 (B, C, H, W), and `mask=` if there is one.
        prior: a part from `torchfbm.priors`, or any differentiable `prior(flow)` that returns a
            mean over pixels, such as `nn.FBMPrior(1.0)`. The sum of both is minimised.
        mask: (H, W) or one per pair; True or non-zero on the pixels to use.
        walls: of the same shapes; True or non-zero on solid bodies at rest. They are left out
            like masked pixels, and the flow vanishes on them.
        uncertainty: also find the standard deviation of each vector's components.
        samples: how many flows to draw from the posterior.
        directionality: also report where the images are striped, and whether the flow is
            isotropic (2D only).
        hurst, weight, divergent_share: the prior's parameters, each one number or one per pair.
            Those left at None are fitted. A callable `prior` is multiplied by `weight`, if given.
        reference: "midpoint" puts each vector at the middle of its path, as PIV does; "first"
            puts it at its start in `frame0`, as optical flow does. Unless given, it is that of
            a `data` that has one, such as `nn.DFDLoss`.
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
    check_choice(preset, PRESETS, "preset")
    if max_steps is not None and max_steps < 1:
        raise ValueError(f"max_steps must be at least 1, got {max_steps}")
    ndim, reference = 3 if volume else 2, settle_reference(reference, data)
    frame0, frame1 = as_tensor(frame0, "frame0"), as_tensor(frame1, "frame1")
    check_frames(frame0, frame1, ndim, finite=False)
    single = frame0.ndim == ndim
    shape = (1 if single else len(frame0), -1, *frame0.shape[-ndim:])
    frame0, frame1 = frame0.reshape(shape), frame1.reshape(shape)
    usable = None if mask is None else usable_pixels(mask, frame0)
    solid = None if walls is None else solid_pixels(walls, frame0)
    if solid is not None:
        usable = fluid_pixels(usable, solid)
    if usable is not None:
        frame0, frame1 = (fill_masked(frame, usable > 0) for frame in (frame0, frame1))
    check_frames(frame0, frame1, ndim)
    like = frame0.new_empty((), dtype=torch.float32).expand(frame0.shape)
    parts = assemble(
        PRESETS[preset],
        like,
        data,
        prior,
        hurst=hurst,
        weight=weight,
        divergent_share=divergent_share,
    )
    parts = replace(parts, max_steps=max_steps or parts.max_steps)
    if solid is not None:
        parts = replace(parts, data=NoSlip(parts.data, solid), wide_cell=parts.cell)
    start = None if initial is None else starting_flow(initial, like)
    report = progress or (lambda done: None)

    with torch.inference_mode(), torch.autocast(like.device.type, enabled=False):
        frames = Frames(
            frame0,
            frame1,
            reference=reference,
            periodic=one_flag(periodic, "estimate"),
            mask=usable,
            dtype=like.dtype,
        )
        optimum = solve(frames, parts, start, lambda done: report(done / (parts.data.rounds + 1)))
        optimum = refine(optimum, parts, report)
        accounts = optimum.term.accounts()
        del frames
        if (uncertainty or samples) and not parts.exact_models:
            # The noise was last fitted far from the optimum, where a misfit passes for it.
            model, spectrum = observe(optimum.term, optimum.flow)
            optimum = optimum._replace(model=model, spectrum=spectrum)
        flow, measured = _read_out(optimum, usable, guess=parts.exact_models)
        fields: dict[str, Any] = {
            "flow": flow,
            **_posterior(optimum, flow, measured, uncertainty, samples, generator),
        }
        if solid is not None:
            fields = {name: _at_rest(field, solid) for name, field in fields.items()}
        if directionality:
            fields |= directional_fields(optimum, fields["flow"])
        fields |= {"measured": measured[:, 0], "converged": optimum.converged, **_prior(optimum)}
        if accounts:
            weights = torch.stack([account.weight for account in accounts])
            fields["spot_weight"] = weights if usable is None else weights * usable[:, 0]
        findings = assess(optimum, flow, measured, usable, accounts)
        del optimum  # before the copies below are made
    report(1.0)

    notes = describe((frame0, frame1), findings, preset)
    for note in notes:
        warnings.warn(note, FlowWarning, stacklevel=4)  # past the decorators
    # Copies made out here are ordinary tensors, which autograd and in-place edits accept.
    fields = {name: v.clone(memory_format=torch.contiguous_format) for name, v in fields.items()}
    if single:
        fields = {name: v.item() if v.ndim == 1 else v[0] for name, v in fields.items()}
    if accounts:
        particles = tuple(
            within(a.particles, m[0]) for a, m in zip(accounts, measured, strict=True)
        )
        fields["particles"] = particles[0] if single else particles
    unset: dict[str, Any] = dict.fromkeys(("hurst", "weight", "divergent_share"))
    return FlowEstimate(**unset | fields, notes=notes)
