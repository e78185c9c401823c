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
    r"""Find the flow that carries `frame0` to `frame1`.

    It is the most probable one: the flow u that best aligns the frames, while staying as smooth as
    the prior expects.

    .. math:: \hat u = \arg\min_u \; \mathrm{data}(I_0, I_1, u) + \mathrm{prior}(u)

    By default the data term is `terms.FrameDifference`, and the prior is
    `priors.FractionalBrownian`, whose parameters are fitted to the pair.

    Args:
        frame0, frame1: tensors or arrays, `(H, W)`, `(B, H, W)` or `(B, C, H, W)`, of any real type
            and intensity scale, at least 16 pixels a side.
        preset: `"accurate"`; `"fast"`, which does less work; or `"best"`, which goes on to model
            particles as rigid spots, and takes many times as long.
        data: a part from `torchfbm.terms`, or a sum such as `FrameDifference() + Vectors(...)`; or
            any differentiable `data(frame0, frame1, flow)` that returns a mean over pixels, such
            as `nn.DFDLoss()`. A callable gets the frames with their own grey levels, as float32
            `(B, C, H, W)`, and `mask=` if there is one.
        prior: a part from `torchfbm.priors`, or any differentiable `prior(flow)` that returns a
            mean over pixels, such as `nn.FBMPrior(1.0)`.
        mask: `(H, W)`, or one per pair; True or non-zero on the pixels to use.
        walls: of the same shapes; True or non-zero on solid bodies at rest. They are left out like
            masked pixels, and the flow vanishes on them.
        uncertainty: also find `std`, the standard deviation of each vector's components, with
            `vorticity_std` and `resolution`.
        samples: how many flows to draw from the posterior, the distribution of plausible flows.
        directionality: also report where the images are striped, and whether the flow is isotropic.
            It is for plane frames only.
        hurst: the prior's Hurst exponent H, from 0 (rough) to 3 (smooth). Like the next two, it is
            one number or one per pair, and is fitted if None.
        weight: how much the prior counts; more gives a smoother flow. A callable `prior` is
            multiplied by it, if it is given.
        divergent_share: the part of the flow's variance that is not divergence-free: 0 for a plane
            flow, and up to 0.5 for a slice of a 3D one.
        reference: `"midpoint"` puts each vector at the middle of its path, as PIV does; `"first"`
            puts it at its start in `frame0`, as optical flow does. Unless given, it is that of a
            `data` that has one, such as `nn.DFDLoss`.
        periodic: whether the frames wrap round.
        volume: whether the frames are volumes, with `(D, H, W)` in place of `(H, W)`.
        initial: a flow to start from, shaped like the result's, such as the previous pair's.
        max_steps: the most Gauss-Newton steps to take at full resolution.
        generator: the source of randomness for `samples`, and for a volume's `uncertainty`. Without
            one they are the same on every call.
        progress: a function that is called with the rough share of the work that is done.

    Returns:
        A `FlowEstimate`. Its `flow` is `(2, H, W)` for one pair and `(B, 2, H, W)` for a batch, in
        pixels: x along the columns, then y down the rows.

    Example:
        >>> import torchfbm
        >>> frame0 = torchfbm.data.texture((64, 96))[0, 0]
        >>> frame1 = frame0.roll(3, 1)  # 3 px to the right
        >>> result = torchfbm.estimate(frame0, frame1)
        >>> result.flow.shape
        torch.Size([2, 64, 96])
        >>> round(result.flow[0].mean().item(), 1)
        3.0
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
