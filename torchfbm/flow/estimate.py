"""Motion from an image pair, with nothing to tune."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.defaults import marks_omitted
from .footprint import SAMPLE, UNCERTAINTY
from .inputs import starting_flow
from .parts import AnyPrior, Data, settle_reference
from .readout import Extras, as_estimate, read_out, warn_of
from .result import FlowEstimate
from .task import Task, solving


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
            takes 10 to 20 times as long.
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
        generator: the source of randomness for `samples`, and for a volume's `uncertainty`.
            Without one they are the same on every call.
        progress: called with the rough share of the work that is done.
    """
    if not isinstance(samples, int) or samples < 0:
        raise ValueError(f"samples must be a whole number, 0 or more, got {samples}")
    if directionality and volume:
        raise ValueError("directionality is defined for 2D frames; drop it or volume")
    task = Task.of(
        frame0,
        frame1,
        ndim=3 if volume else 2,
        preset=preset,
        data=data,
        prior=prior,
        mask=mask,
        walls=walls,
        reference=settle_reference(reference, data),
        periodic=periodic,
        max_steps=max_steps,
        more=UNCERTAINTY * bool(uncertainty) + SAMPLE * samples,
        hurst=hurst,
        weight=weight,
        divergent_share=divergent_share,
    )
    start = None if initial is None else starting_flow(initial, task.like)
    report = progress or (lambda done: None)
    with solving(task.frame0.device):
        extras = Extras(uncertainty, samples, directionality, generator)
        fields = read_out(task, task.solve(start, report), extras)
    report(1.0)
    return warn_of(as_estimate(fields, task.single), stacklevel=4)  # past the decorators
