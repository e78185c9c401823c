"""Motion from a time-resolved recording."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..parts import AnyPrior
from ..readout import warn_of
from ..result import PRIOR_FIELDS, FlowEstimate
from ..stacks import Pairs, Setup, Stack
from .sliding import FEWEST_FRAMES, Sliding, Step, blocks, window_bytes


def _intervals(times: Any, count: int) -> list[float]:
    if times is None:
        return [1.0] * (count - 1)
    stamps = np.asarray(times.detach().cpu() if isinstance(times, Tensor) else times)
    if stamps.dtype.kind not in "iuf":
        raise TypeError(f"times must be numbers, such as seconds, got {stamps.dtype}")
    if stamps.shape != (count,):
        raise ValueError(
            f"times must hold one number for each of the {count} frames, got shape {stamps.shape}"
        )
    steps = np.diff(stamps.astype(np.longdouble))
    for k in np.flatnonzero(~(np.isfinite(steps) & (steps > 0)))[:1]:
        raise ValueError(
            f"times must be finite and increase, but times[{k}] is {stamps[k]:g} "
            f"and times[{k + 1}] is {stamps[k + 1]:g}"
        )
    return steps.astype(float).tolist()


def estimate_sequence(
    frames: Any,
    *,
    times: Any = None,
    preset: str = "accurate",
    prior: AnyPrior = None,
    mask: Any = None,
    walls: Any = None,
    uncertainty: bool = False,
    acceleration: bool = False,
    reference: str = "midpoint",
    periodic: bool = False,
    progress: Callable[[float], None] | None = None,
) -> FlowEstimate:
    r"""Find the flow from each frame of a high-speed recording to the next.

    Neighbouring pairs are solved together, under a prior over space and time:

    .. math::
        \min_{u_t} \; \sum_t \mathrm{data}(I_t, I_{t+1}, u_t) + \mathrm{prior}(u_0, u_1, \dots)

    How closely they are tied is fitted. Pairs that show unrelated flows get what `estimate` gives.

    Args:
        frames: `(T, H, W)`, with T at least 3: a tensor, an array, a list, or anything else with a
            length and an index, such as an HDF5 dataset. Only a few frames are held at a time.
        times: when each frame was taken, `(T,)`, in any unit; by default 0, 1, 2 and so on. They
            give the acceleration its scale. The flows need none, even over uneven intervals.
        preset: `"accurate"` or `"fast"`.
        prior: the prior of each flow, as for `estimate`, but not the learned one. How the flows
            change from pair to pair is still fitted.
        mask: True on the pixels to use: `(H, W)`, or one for each frame, or one for each pair.
        walls: of the same shapes; True on solid bodies at rest, where the flow vanishes.
        uncertainty: also find `std`, the standard deviation of each vector's components, with
            `vorticity_std` and `resolution`.
        acceleration: also find the fluid's own acceleration, at the place and time of each vector.
        reference: where each vector sits: `"midpoint"` of its path, or in the `"first"` frame.
        periodic: whether the frames wrap round.
        progress: a function that is called with the rough share of the work that is done.

    Returns:
        A `FlowEstimate` whose `flow` is `(T - 1, 2, H, W)`, each in pixels over its own interval.

    Example:
        >>> import torchfbm
        >>> frames, truth = torchfbm.data.turbulent_movie(64, 4, peak=2)
        >>> torchfbm.estimate_sequence(frames).flow.shape
        torch.Size([3, 2, 64, 64])
    """
    setup, stack = Setup(preset, reference, periodic, prior), Stack(frames, "frames")
    if len(stack) < FEWEST_FRAMES:
        raise ValueError(
            f"a sequence needs at least {FEWEST_FRAMES} frames, got {len(stack)}; "
            "use estimate for one pair"
        )
    pairs = Pairs(stack, stack, 1, setup, mask, walls, window_bytes(len(stack) - 1))
    intervals = _intervals(times, len(stack))
    count, report = pairs.count, progress or (lambda done: None)
    sliding = Sliding(lambda k: Step(pairs.task(k), intervals[k]), count, uncertainty, acceleration)
    whole: dict[str, Any] = {}
    notes: list[str] = []
    for block in blocks(count):
        for _ in sliding.advance(block):
            pass
        for index, result in sliding.results(block):
            notes += [f"pair {index}: {note}" for note in result.notes]
            for field in fields(result):
                if isinstance(value := getattr(result, field.name), Tensor | float | bool):
                    value = torch.as_tensor(value, device=stack.device)
                    if field.name not in whole:
                        whole[field.name] = value.new_empty(count, *value.shape)
                    whole[field.name][index] = value
            report((index + 1) / count)
    whole = dict.fromkeys(PRIOR_FIELDS) | whole
    return warn_of(FlowEstimate(**whole, notes=tuple(notes)), stacklevel=2)
