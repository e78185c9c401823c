"""One flow from many pairs."""

from collections.abc import Callable
from typing import Any

from ...terms.summed import Sums, add
from ..footprint import POOLED
from ..parts import AnyPrior
from ..readout import warn_of
from ..result import FlowEstimate
from ..stacks import Pairs, Setup, Stack
from ..task import solving
from .passes import MOST_PASSES, passes, shards_of


def estimate_ensemble(
    frames0: Any,
    frames1: Any,
    *,
    preset: str = "accurate",
    prior: AnyPrior = None,
    mask: Any = None,
    walls: Any = None,
    uncertainty: bool = False,
    reference: str = "midpoint",
    periodic: bool = False,
    progress: Callable[[float], None] | None = None,
) -> FlowEstimate:
    r"""Find the one steady flow that many pairs have in common.

    It works where a pair alone has too few particles to be matched, as in micro-PIV.

    .. math::
        \hat u = \arg\min_u \; \frac1N \sum_n \mathrm{data}(I_0^n, I_1^n, u) + \mathrm{prior}(u)

    Args:
        frames0, frames1: the first and the second frames, `(N, H, W)` each: tensors, arrays, lists,
            or anything else with a length and an index. They are read several times, one pair at a
            time.
        preset: `"accurate"` or `"fast"`.
        prior: as for `estimate`, but not the learned one. It counts against the mean of the pairs'
            data terms, so more pairs call for a smaller weight.
        mask: True on the pixels to use: `(H, W)`, or one for each pair.
        walls: `(H, W)`; True on solid bodies at rest, where the flow vanishes.
        uncertainty: also find `std`, the standard deviation of each vector's components, with
            `vorticity_std` and `resolution`.
        reference: where each vector sits: `"midpoint"` of its path, or in the `"first"` frame.
        periodic: whether the frames wrap round.
        progress: a function that is called with the rough share of the work that is done.

    Returns:
        A `FlowEstimate` whose `flow` is `(2, H, W)`, in pixels.

    Example:
        >>> import torch, torchfbm
        >>> truth = torchfbm.data.turbulent_flow((64, 64), hurst=2.0, inner=24)
        >>> pairs = [torchfbm.data.particle_pair(truth, density=0.004) for _ in range(30)]
        >>> first, second = (torch.cat([pair[k][0] for pair in pairs]) for k in (0, 1))
        >>> flow = torchfbm.estimate_ensemble(first, second).flow
        >>> bool((flow - truth[0]).norm(dim=0).mean() < 0.1)
        True
    """
    setup = Setup(preset, reference, periodic, prior)
    firsts, seconds = Stack(frames0, "frames0"), Stack(frames1, "frames1")
    shape0, shape1 = ((len(stack), *stack.size) for stack in (firsts, seconds))
    if shape0 != shape1:
        raise ValueError(f"frames0 and frames1 must have the same shape, got {shape0} and {shape1}")
    pairs = Pairs(firsts, seconds, 0, setup, mask, walls, POOLED)
    report = progress or (lambda done: None)
    solver, done = passes(pairs.count, setup, uncertainty), 0
    summand = next(solver)
    while True:
        total: Sums = {}
        for shard in shards_of(pairs.count):
            part: Sums = {}
            for index in shard:
                task = pairs.task(index)
                with solving(firsts.device):
                    part = add(part, summand(task, index))
                report((done := done + 1) / (MOST_PASSES * pairs.count + 1))
            total = add(total, part)
        try:
            summand = solver.send(total)
        except StopIteration as end:
            result = end.value
            break
    report(1.0)
    return warn_of(result, stacklevel=2)
