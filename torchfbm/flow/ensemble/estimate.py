"""One flow from many pairs."""

from collections.abc import Callable
from typing import Any

from ...terms.summed import Sums, add
from ..footprint import POOLED
from ..readout import warn_of
from ..result import FlowEstimate
from ..stacks import Pairs, Setup, Stack
from ..task import solving
from .passes import MOST_PASSES, passes


def estimate_ensemble(
    frames0: Any,
    frames1: Any,
    *,
    preset: str = "accurate",
    mask: Any = None,
    walls: Any = None,
    uncertainty: bool = False,
    reference: str = "midpoint",
    periodic: bool = False,
    progress: Callable[[float], None] | None = None,
) -> FlowEstimate:
    """The one flow that best carries each of `frames0` to its partner in `frames1`.

    It is for a steady flow, and works where a pair alone has too few particles to be matched.

    Args:
        frames0, frames1: (N, H, W) each: tensors, arrays, lists, or anything else with a length
            and an index. They are read several times, one pair at a time.
        preset: "accurate" or "fast".
        mask: as in `estimate`: (H, W), or one for each pair.
        walls, uncertainty, reference, periodic, progress: as in `estimate`.
    """
    setup = Setup(preset, reference, periodic)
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
        for index in range(pairs.count):
            task = pairs.task(index)
            with solving(firsts.device):
                total = add(total, summand(task, index))
            report((done := done + 1) / (MOST_PASSES * pairs.count + 1))
        try:
            summand = solver.send(total)
        except StopIteration as end:
            result = end.value
            break
    report(1.0)
    return warn_of(result, stacklevel=2)
